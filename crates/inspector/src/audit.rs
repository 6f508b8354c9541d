//! Looks for what should be gone. It reads no checkpoint or count, and changes nothing.

mod cards;

use std::collections::BTreeMap;

use chrono::{DateTime, NaiveDateTime, Utc};
use lapse_events::SubjectKind;
use lapse_ledger::{Tx, erasures, requests};
use lapse_planner::model::Link;
use lapse_planner::sql::{Cond, ROW, Statement};
use lapse_planner::statements::{StepRows, count};
use lapse_planner::{CleanupOwner, Holds, Plan, Task};
use lapse_rulebook::{Error, Rulebook, Values};
use serde::Serialize;

const SUBJECTS_PER_QUERY: i64 = 2000;

#[derive(Debug, Serialize)]
pub struct Finding {
    pub kind: &'static str,
    pub place: String,
    pub count: i64,
    pub detail: String,
}

pub struct Options {
    /// Also counts rows that have become due since their job's last slot.
    pub is_strict: bool,
    /// About how many rows of each table are searched for card numbers.
    pub sample: usize,
}

pub async fn run(
    tx: &mut Tx,
    rulebook: &Rulebook,
    options: Options,
) -> Result<Vec<Finding>, Error> {
    tx.only_read().await?;
    let mut audit = Audit::new(tx, rulebook).await?;
    audit.periods(options.is_strict).await?;
    for kind in SubjectKind::ALL {
        audit.erasures(kind).await?;
    }
    audit.orphans().await?;
    audit.cards(options.sample).await?;
    Ok(audit.findings)
}

/// Looks only for the rows that their jobs should have taken by now.
pub async fn past_period(tx: &mut Tx, rulebook: &Rulebook) -> Result<Vec<Finding>, Error> {
    let mut audit = Audit::new(tx, rulebook).await?;
    audit.periods(false).await.map(|()| audit.findings)
}

/// The earliest clock in the dataset, leaving out rows that have had all that their period asks, or that it doesn't apply to.
pub async fn oldest(
    tx: &mut Tx,
    rulebook: &Rulebook,
    dataset: &str,
) -> Result<Option<DateTime<Utc>>, Error> {
    let model = rulebook.model_of([dataset])?;
    let Some(dataset) = model.named(dataset).map(|id| &model[id]) else { return Ok(None) };
    let clock = dataset.clock.value(ROW);
    let columns = Vec::from_iter(dataset.clock.columns());
    let order = if let [only] = columns[..] { ROW.column(only) } else { clock.clone() };
    let is_pending = Cond::all([
        dataset.clock.has_date(ROW),
        dataset.may_expire(ROW),
        Cond::all(dataset.delete_after.is_none().then(|| dataset.is_anonymized(ROW).not())),
    ]);
    let query = Statement::new(format!(
        "SELECT least(greatest({clock}, '0001-01-01'), '9999-01-01') FROM {} {ROW}\n\
         WHERE {is_pending} ORDER BY {order} LIMIT 1",
        dataset.table.sql()
    ));
    let found: Vec<Option<NaiveDateTime>> = Values::default().column(tx, &query).await?;
    Ok(found.into_iter().flatten().next().map(|time| time.and_utc()))
}

struct Audit<'a> {
    tx: &'a mut Tx,
    rulebook: &'a Rulebook,
    holds: Holds<'a>,
    now: DateTime<Utc>,
    findings: Vec<Finding>,
}

impl<'a> Audit<'a> {
    async fn new(tx: &'a mut Tx, rulebook: &'a Rulebook) -> Result<Self, Error> {
        let now = tx.now().await?;
        Ok(Self { holds: rulebook.holds(tx).await?, tx, rulebook, now, findings: Vec::new() })
    }

    fn note(&mut self, kind: &'static str, place: &str, count: i64, detail: impl Into<String>) {
        if count > 0 {
            self.findings.push(Finding { kind, place: place.into(), count, detail: detail.into() });
        }
    }

    /// For each dataset, the rows that the task would change.
    async fn left_by(
        &mut self,
        plan: &Plan<'_>,
        values: Values<'_>,
    ) -> Result<BTreeMap<String, i64>, Error> {
        let mut left = BTreeMap::new();
        for step in plan.steps() {
            let query = StepRows::new(plan, step, &self.holds).count();
            let count = values.count(self.tx, &query).await?;
            *left.entry(plan.dataset(step).to_owned()).or_default() += count;
        }
        Ok(left)
    }

    async fn periods(&mut self, is_strict: bool) -> Result<(), Error> {
        let rulebook = self.rulebook;
        let jobs = rulebook.policy.jobs.values();
        for name in rulebook.policy.datasets.keys() {
            for task in [Task::Anonymize(name.clone()), Task::Expire(name.clone())] {
                let own = jobs.clone().filter(|job| Task::of_job(job).contains(&task));
                let slot =
                    own.map(|job| job.schedule.latest_slot(self.now).unwrap_or(self.now)).max();
                let deletes = matches!(task, Task::Expire(_));
                let verb = if deletes { "deleted" } else { "anonymized" };
                let is_ordered = deletes && self.holds.has_delete_order(name);
                let Some(slot) = slot.or(is_ordered.then_some(self.now)) else { continue };
                let as_of = if is_strict { self.now } else { slot };
                let plan = Plan::new(rulebook.model()?, &task)?;
                let count = self.left_by(&plan, Values::new(as_of, &[])).await?.values().sum();
                let detail =
                    format!("rows that were due to be {verb} by {}", as_of.format("%F %T UTC"));
                self.note("past_period", name, count, detail);
            }
        }
        let slots = jobs.filter_map(|job| job.schedule.latest_slot(self.now));
        let as_of = slots.max().filter(|_| !is_strict).unwrap_or(self.now);
        let owner = if is_strict { CleanupOwner::Job } else { CleanupOwner::Audit };
        for dataset in self.holds.follow_ups(owner) {
            let plan = rulebook.follow_up(dataset, owner)?;
            let count = self.left_by(&plan, Values::new(as_of, &[])).await?.values().sum();
            let detail = "rows whose last owner has gone, or history of rows that have";
            self.note("past_period", plan.top(), count, detail);
        }
        Ok(())
    }

    async fn erasures(&mut self, kind: SubjectKind) -> Result<(), Error> {
        let Some(root) = self.rulebook.policy.root(kind) else { return Ok(()) };
        let mut plans =
            vec![Plan::new(self.rulebook.model()?, &Task::Sweep(root.dataset.clone()))?];
        for dataset in self.holds.follow_ups(CleanupOwner::Erasure(kind)) {
            plans.push(self.rulebook.follow_up(dataset, CleanupOwner::Erasure(kind))?);
        }
        let (mut after, mut left) = (String::new(), BTreeMap::<_, i64>::new());
        loop {
            let ids = erasures::next_erased(self.tx, kind, &after, SUBJECTS_PER_QUERY).await?;
            let Some(last) = ids.last() else { break };
            let fitting = self.rulebook.fitting(&root.dataset, &ids)?;
            for plan in &plans {
                for (dataset, count) in self.left_by(plan, Values::new(self.now, &fitting)).await? {
                    *left.entry(dataset).or_default() += count;
                }
            }
            after.clone_from(last);
        }
        for (dataset, count) in left {
            self.note("erased_subject", &dataset, count, format!("rows of erased {kind}s"));
        }
        for (place, detail) in requests::overdue(self.tx, kind, &root.deadline.to_string()).await? {
            self.note("overdue", &place, 1, detail);
        }
        Ok(())
    }

    /// Counts the rows whose parent is missing, for each link that has no foreign key and is not `optional`.
    async fn orphans(&mut self) -> Result<(), Error> {
        let model = self.rulebook.model()?;
        for link in model.links.iter().filter(|link| !link.is_enforced && !link.is_optional) {
            let has_parent = |link: &Link, row| model.any_parent(link, row, Cond::TRUE);
            let is_orphan = |link: &Link, row| link.is_set(row).and(has_parent(link, row).not());
            let query = count(&model[link.child], link.for_any(ROW, is_orphan));
            let count = Values::default().count(self.tx, &query).await?;
            self.note("orphan", &model.place_of(link), count, "rows whose parent is missing");
        }
        Ok(())
    }

    async fn cards(&mut self, sample: usize) -> Result<(), Error> {
        let values = Values::default().up_to(sample).one_off();
        for table in self.rulebook.catalog.tables.iter().filter(|table| table.may_select) {
            for column in table.columns.iter().filter(|column| column.holds_text()) {
                let texts: Vec<String> =
                    values.column(self.tx, &cards::sample(table, column)).await?;
                let count = texts.iter().filter(|text| cards::has_number(text)).count();
                let place = format!("{}.{}", table.label(), column.name);
                let detail = "sampled rows with what looks like a card number";
                self.note("card_number", &place, count as i64, detail);
            }
        }
        Ok(())
    }
}

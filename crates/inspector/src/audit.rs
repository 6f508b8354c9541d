//! Looks for what should be gone. It reads no checkpoint or count, and changes nothing.

mod cards;

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use lapse_events::SubjectKind;
use lapse_ledger::{Tx, erasures, requests};
use lapse_planner::statements::StepRows;
use lapse_planner::{Claimant, Holds, Plan, Task};
use lapse_rulebook::{Error, Rulebook, Values};
use serde::Serialize;
use sqlx::AssertSqlSafe;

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
    pub sample: i64,
}

pub async fn run(
    tx: &mut Tx,
    rulebook: &Rulebook,
    options: Options,
) -> Result<Vec<Finding>, Error> {
    tx.only_read().await?;
    let (now, holds) = (tx.now().await?, rulebook.holds(tx).await?);
    let mut audit = Audit { tx, rulebook, holds, now, findings: Vec::new() };
    audit.periods(options.is_strict).await?;
    for kind in SubjectKind::ALL {
        audit.erasures(kind).await?;
    }
    audit.orphans().await?;
    audit.cards(options.sample).await?;
    Ok(audit.findings)
}

/// Only the rows that their jobs should have taken by now.
pub async fn past_period(tx: &mut Tx, rulebook: &Rulebook) -> Result<Vec<Finding>, Error> {
    let (now, holds) = (tx.now().await?, rulebook.holds(tx).await?);
    let mut audit = Audit { tx, rulebook, holds, now, findings: Vec::new() };
    audit.periods(false).await.map(|()| audit.findings)
}

/// The earliest clock in the dataset, leaving out rows that have had all that their period asks.
pub async fn oldest(
    tx: &mut Tx,
    rulebook: &Rulebook,
    dataset: &str,
) -> Result<Option<DateTime<Utc>>, Error> {
    let Some(sql) = rulebook.model_of([dataset])?.oldest_sql(dataset) else { return Ok(None) };
    let query = sqlx::query_scalar::<_, Option<chrono::NaiveDateTime>>(AssertSqlSafe(sql));
    Ok(query.fetch_optional(&mut **tx).await?.flatten().map(|time| time.and_utc()))
}

struct Audit<'a> {
    tx: &'a mut Tx,
    rulebook: &'a Rulebook,
    holds: Holds<'a>,
    now: DateTime<Utc>,
    findings: Vec<Finding>,
}

impl Audit<'_> {
    fn note(&mut self, kind: &'static str, place: &str, count: i64, detail: impl Into<String>) {
        if count > 0 {
            let (place, detail) = (place.to_owned(), detail.into());
            self.findings.push(Finding { kind, place, count, detail });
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
            let count =
                values.count(self.tx, &StepRows::new(plan, step, &self.holds).count()).await?;
            *left.entry(plan.dataset(step).to_owned()).or_default() += count;
        }
        Ok(left)
    }

    async fn periods(&mut self, is_strict: bool) -> Result<(), Error> {
        let rulebook = self.rulebook;
        for name in rulebook.policy.datasets.keys() {
            for (task, verb) in [
                (Task::Anonymize(name.clone()), "anonymized"),
                (Task::Expire(name.clone()), "deleted"),
            ] {
                let jobs =
                    rulebook.policy.jobs.values().filter(|job| Task::of_job(job).contains(&task));
                let slot =
                    jobs.map(|job| job.schedule.latest_slot(self.now).unwrap_or(self.now)).max();
                let is_ordered =
                    matches!(task, Task::Expire(_)) && self.holds.has_delete_order(name);
                let Some(slot) = slot.or(is_ordered.then_some(self.now)) else { continue };
                let as_of = if is_strict { self.now } else { slot };
                let plan = Plan::new(rulebook.model()?, &task)?;
                let count = self.left_by(&plan, Values::new(as_of, &[])).await?.values().sum();
                let detail =
                    format!("rows that were due to be {verb} by {}", as_of.format("%F %T UTC"));
                self.note("past_period", name, count, detail);
            }
        }
        let slots =
            rulebook.policy.jobs.values().filter_map(|job| job.schedule.latest_slot(self.now));
        let as_of = slots.max().filter(|_| !is_strict).unwrap_or(self.now);
        let claimant = if is_strict { Claimant::Job } else { Claimant::Audit };
        for dataset in self.holds.follow_ups(claimant) {
            let plan = rulebook.follow_up(dataset, claimant)?;
            let count = self.left_by(&plan, Values::new(as_of, &[])).await?.values().sum();
            self.note(
                "past_period",
                plan.top(),
                count,
                "rows whose last owner has gone, or history of rows that have",
            );
        }
        Ok(())
    }

    async fn erasures(&mut self, kind: SubjectKind) -> Result<(), Error> {
        let Some(root) = self.rulebook.policy.root(kind) else { return Ok(()) };
        let mut plans =
            vec![Plan::new(self.rulebook.model()?, &Task::Sweep(root.dataset.clone()))?];
        for dataset in self.holds.follow_ups(Claimant::Erasure(kind)) {
            plans.push(self.rulebook.follow_up(dataset, Claimant::Erasure(kind))?);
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

    async fn orphans(&mut self) -> Result<(), Error> {
        for inspection in self.rulebook.model()?.orphans() {
            let count =
                sqlx::query_scalar(AssertSqlSafe(inspection.sql)).fetch_one(&mut **self.tx).await?;
            self.note("orphan", &inspection.place, count, "rows whose parent is missing");
        }
        Ok(())
    }

    async fn cards(&mut self, sample: i64) -> Result<(), Error> {
        for inspection in self.rulebook.catalog.samples() {
            let query =
                sqlx::query_scalar::<_, String>(AssertSqlSafe(inspection.sql)).persistent(false);
            let values = query.bind(sample).fetch_all(&mut **self.tx).await?;
            let count = values.iter().filter(|value| cards::has_number(value)).count();
            let detail = "sampled rows with what looks like a card number";
            self.note("card_number", &inspection.place, count as i64, detail);
        }
        Ok(())
    }
}

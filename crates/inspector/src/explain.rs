//! When one row will go, and by which rule or what keeps it.

mod conditions;

use chrono::{DateTime, TimeDelta, Timelike, Utc};
use lapse_events::SubjectKind;
use lapse_ledger::subjects::{State, SubjectId};
use lapse_ledger::{Tx, tally};
use lapse_planner::model::{DatasetId, OrphanKind};
use lapse_planner::rules::{Cause, kept_alive};
use lapse_planner::sql::{Cond, Param, ROW, Statement};
use lapse_planner::{Holds, Model, Task};
use lapse_policy::{Job, Retention};
use lapse_rulebook::{Error, Rulebook, Values};
use serde::Serialize;
use sqlx::FromRow;
use sqlx::postgres::PgRow;

use self::conditions::{expiring_above, goes, subjects};

/// Past the longest period that a policy can have.
const FAR_AHEAD: TimeDelta = TimeDelta::days(1001 * 366);

#[derive(Debug, Default, Serialize)]
pub struct Explanation {
    /// Earliest first.
    pub rules: Vec<Rule>,
    /// What keeps the row, now or for good.
    pub kept_by: Vec<String>,
    /// Whether a hold, an order or a flag stops every rule for now.
    pub is_held: bool,
}

#[derive(Debug, Serialize)]
pub struct Rule {
    /// `deleted`, `anonymized` or `unlinked`.
    pub fate: &'static str,
    pub due_at: DateTime<Utc>,
    pub rule: String,
    /// The first job to run after `due_at`, and its slot.
    pub job: Option<(String, DateTime<Utc>)>,
}

struct Explainer<'a> {
    tx: &'a mut Tx,
    rulebook: &'a Rulebook,
    model: &'a Model,
    holds: &'a Holds<'a>,
    dataset: DatasetId,
    row_id: &'a str,
    now: DateTime<Utc>,
    found: Explanation,
}

/// `id` is canonical, and names a row.
pub async fn row(
    tx: &mut Tx,
    rulebook: &Rulebook,
    name: &str,
    id: &str,
) -> Result<Explanation, Error> {
    tx.only_read().await?;
    let now = tx.now().await?;
    let holds = &rulebook.holds(tx).await?;
    let model = rulebook.model_near(name)?;
    let dataset =
        model.named(name).ok_or_else(|| Error::Drift(format!("it has no dataset `{name}`")))?;
    let found = Explanation::default();
    let mut explainer = Explainer { tx, rulebook, model, holds, dataset, row_id: id, now, found };
    explainer.protections().await?;
    explainer.owners().await?;
    explainer.periods().await?;
    for kind in SubjectKind::ALL {
        explainer.erasure(kind).await?;
    }
    explainer.found.rules.sort_by_key(|rule| rule.due_at);
    Ok(explainer.found)
}

impl Explainer<'_> {
    /// Selects these columns of the row. It gives nothing if the dataset's rows have no ids.
    async fn select<Row: for<'r> FromRow<'r, PgRow>>(
        &mut self,
        columns: &str,
        values: Values<'_>,
    ) -> Result<Vec<Row>, Error> {
        let dataset = &self.model[self.dataset];
        let Some(id) = dataset.id_value(ROW) else { return Ok(Vec::new()) };
        let (table, is_the_row) = (dataset.table.sql(), id.is_among(Param::RowId));
        let sql = format!("SELECT {columns} FROM {table} {ROW} WHERE {is_the_row}");
        let values = Values { row_id: Some(self.row_id), ..values };
        Ok(values.all(self.tx, &Statement::new(sql)).await?)
    }

    async fn meets(&mut self, test: &Cond, values: Values<'_>) -> Result<bool, Error> {
        Ok(self.select(&test.is_true(), values).await?.pop() == Some((true,)))
    }

    async fn is(&mut self, test: Cond) -> Result<bool, Error> {
        self.meets(&test, Values::at(self.now)).await
    }

    /// The first second at which the row passes the test, found by halving.
    async fn first(&mut self, test: Cond) -> Result<Option<DateTime<Utc>>, Error> {
        let start = self.now.with_nanosecond(0).unwrap_or(self.now);
        let (mut no, mut yes) = (start - FAR_AHEAD, start + FAR_AHEAD);
        if !self.meets(&test, Values::at(yes)).await? {
            return Ok(None);
        }
        while yes - no > TimeDelta::seconds(1) {
            let middle = no + TimeDelta::seconds((yes - no).num_seconds() / 2);
            let is_met = self.meets(&test, Values::at(middle)).await?;
            *if is_met { &mut yes } else { &mut no } = middle;
        }
        Ok(Some(yes))
    }

    /// The first of the chosen jobs to run after this time, with its slot.
    fn next_job(
        &self,
        after: DateTime<Utc>,
        is_chosen: impl Fn(&Job) -> bool,
    ) -> Option<(String, DateTime<Utc>)> {
        let jobs = self.rulebook.policy.jobs.iter().filter(|(_, job)| is_chosen(job));
        let slots = jobs.filter_map(|(name, job)| Some((job.schedule.next_slot(after)?, name)));
        slots.min().map(|(slot, name)| (name.clone(), slot))
    }

    fn note(&mut self, fate: &'static str, due_at: DateTime<Utc>, rule: String, task: &Task) {
        let after = due_at.max(self.now) - TimeDelta::seconds(i64::from(due_at > self.now));
        let runs = |task: &Task| self.next_job(after, |job| Task::of_job(job).contains(task));
        let by_order =
            || runs(&Task::Erase(SubjectKind::Account)).filter(|_| matches!(task, Task::Expire(_)));
        let job = runs(task).or_else(by_order);
        self.found.rules.push(Rule { fate, due_at, rule, job });
    }

    fn keep(&mut self, reason: &str) {
        self.found.kept_by.push(reason.to_owned());
    }

    async fn protections(&mut self) -> Result<(), Error> {
        let Self { holds, dataset: id, .. } = *self;
        self.found.is_held = self.is(holds.cover_or_pin(id, ROW)).await?;
        if !self.found.is_held {
            return Ok(());
        }
        if !self.is(holds.cover(id, ROW)).await? {
            self.keep("a held row that refers to it");
        }
        let keepers = format!("DISTINCT unnest(array_remove({}, NULL))", holds.keepers(id, ROW));
        let mut names: Vec<(String,)> = self.select(&keepers, Values::at(self.now)).await?;
        names.sort();
        names.iter().for_each(|(name,)| self.keep(name));
        Ok(())
    }

    async fn owners(&mut self) -> Result<(), Error> {
        let Self { model, holds, dataset: id, .. } = *self;
        if !model.is_owned(id) || model[id].id_key().is_none() {
            return Ok(());
        }
        let is_orphan = Cond::any(model.is_orphan(OrphanKind::Parent(id), ROW, &Cond::TRUE));
        if self.is(model.has_child(&model.claims_on(id), ROW)).await? {
            self.keep("the rows that point at it: it goes after the last of them");
        } else if !self.is(is_orphan).await? {
            self.keep("no row owns it, so it goes with none");
        } else if let Some(free) = self.first(holds.periods.may_touch(id, ROW)).await? {
            let due_at = free.max(self.now);
            let rule = "the last row that owned it has gone".to_owned();
            let job = self.next_job(due_at, |_| true);
            self.found.rules.push(Rule { fate: "deleted", due_at, rule, job });
        }
        Ok(())
    }

    async fn periods(&mut self) -> Result<(), Error> {
        let Self { model, holds: Holds { periods, .. }, dataset: id, .. } = *self;
        let name = &model[id].name;
        let dataset = &self.rulebook.policy.datasets[name];
        let start = dataset.start_of_periods();
        let terms = dataset.terms_of_periods();
        let is_ordered = periods.is_past_order(id, ROW);
        for top in expiring_above(model, id) {
            let Some(due_at) = self.first(goes(periods, top, Cause::Age, id)).await? else {
                continue;
            };
            let own_due = if top == id { self.first(periods.is_due(id, ROW)).await? } else { None };
            let rule = match own_due {
                Some(own) if own < due_at => "its last child is due by then".to_owned(),
                Some(own) if self.meets(&is_ordered, Values::at(own)).await? => {
                    "a court order".to_owned()
                }
                Some(_) => format!("`delete_after`: {}{terms}", describe(&dataset.delete_after)),
                None => format!("it goes with its row of `{}`", model[top].name),
            };
            self.note("deleted", due_at, rule, &Task::Expire(model[top].name.clone()));
        }
        let is_anonymized = self.is(model[id].is_anonymized(ROW)).await?;
        let due_at = self.first(periods.is_due_for_anonymizing(id, ROW)).await?;
        if let Some(due_at) = due_at.filter(|_| !is_anonymized) {
            let rule = format!("`anonymize_after`: {}{terms}", describe(&dataset.anonymize_after));
            self.note("anonymized", due_at, rule, &Task::Anonymize(name.to_owned()));
        }

        let has_period = dataset.delete_after.is_some() || dataset.anonymize_after.is_some();
        let has_clock = model[id].clock.has_date(ROW);
        let far = Values::at(self.now + FAR_AHEAD);
        if dataset.immutable {
            self.keep("it is immutable, so only its own jobs touch it");
        }
        if !dataset.clock.0.is_empty() && !self.is(has_clock).await? {
            self.keep("its clock is NULL or stands for \"not set\", so no period has begun");
        }
        if let Some(condition) = dataset.condition()
            && !self.is(model[id].may_expire(ROW)).await?
        {
            self.keep(&format!("it doesn't meet `expire_if`: {condition}"));
        }
        if dataset.delete_only_anonymized && !is_anonymized {
            self.keep("it is deleted only once it has been anonymized");
        }
        if has_period && self.meets(&kept_alive(periods, id).test(ROW), far).await? {
            self.keep("a child that is never due");
        }
        if let Some(floor) = dataset.keep_at_least
            && let Some(end) = self.first(periods.may_touch(id, ROW)).await?
            && end > self.now
        {
            self.keep(&format!("its floor of {floor}{start}, until {}", end.format("%F %T UTC")));
        }
        Ok(())
    }

    async fn erasure(&mut self, kind: SubjectKind) -> Result<(), Error> {
        let Self { model, holds: Holds { periods, .. }, dataset: id, .. } = *self;
        let Some(root) = model.root(kind) else { return Ok(()) };
        let root_name = &model[root].name;
        let all = subjects(periods, root, kind, id);
        let (all,): (Vec<_>,) =
            self.select(&all, Values::new(self.now, &[])).await?.pop().unwrap_or_default();
        for subject in all.into_iter().map(|id| SubjectId { kind, id }) {
            let Some(tally) = tally::of_subject(self.tx, &subject, root_name).await? else {
                continue;
            };
            let ids = subject.ids();
            let has_heir = tally.state == State::Erased
                && !tally.has_shell
                && !self.rulebook.existing(self.tx, root_name, ids).await?.is_empty();
            let Some(due_at) = tally.erase_after.filter(|_| !has_heir) else { continue };
            let rule = format!("the erasure of {kind} {}", subject.id);
            let loses_link =
                model.links_of(id).any(|link| link.parent == root && !link.on_delete.owns());
            let values = Values::new(due_at.max(self.now), ids);
            if id == root && tally.has_shell {
                self.keep("it is a shell, and goes after the last row that refers to it");
            } else if self.meets(&goes(periods, root, Cause::Erasure(kind), id), values).await? {
                let rule = rule + ", or else anonymized if a kept row refers to it";
                self.note("deleted", due_at, rule, &Task::Erase(kind));
            } else if loses_link && self.meets(&periods.may_touch(id, ROW), values).await? {
                self.note("unlinked", due_at, rule, &Task::Erase(kind));
            } else {
                self.keep(&format!("{rule} leaves it"));
            }
        }
        Ok(())
    }
}

fn describe(retention: &Option<Retention>) -> String {
    match retention {
        Some(Retention::Setting(name)) => format!("its workspace's setting `{name}`"),
        Some(Retention::Fixed(Some(period))) => period.to_string(),
        _ => "never".to_owned(),
    }
}

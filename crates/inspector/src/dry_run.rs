//! What a job or an erasure would do, without doing it.

mod cascade;
mod parents;
mod protected;
mod queries;

use std::collections::{BTreeMap, HashMap, HashSet};

use chrono::{DateTime, Utc};
use lapse_events::SubjectKind;
use lapse_events::outgoing::Counts;
use lapse_ledger::Tx;
use lapse_ledger::erasures::{self, Selection};
use lapse_planner::model::{DatasetId, LinkId};
use lapse_planner::statements::{Change, StepRows};
use lapse_planner::{Action, CleanupOwner, Holds, Param, Plan, Step, Task};
use lapse_rulebook::{Error, RowAddress, Rulebook, Values};
use lapse_witness::KeepReason;
use serde::Serialize;

use self::queries::{RowFate, lost_links};

#[derive(Debug, Default, Serialize)]
pub struct Forecast {
    #[serde(flatten)]
    pub counts: Counts,
    /// Numbers of rows by reason.
    pub kept: BTreeMap<KeepReason, i64>,
}

const ROWS_PER_QUERY: usize = 10_000;

/// A parent that would lose rows which point at it.
#[derive(Default)]
struct Owned {
    /// The rows that would stop pointing at it, each with its link.
    lost: HashSet<(LinkId, RowAddress)>,
    has_lost_owner: bool,
}

pub struct DryRun<'a> {
    tx: &'a mut Tx,
    rulebook: &'a Rulebook,
    holds: Holds<'a>,
    now: DateTime<Utc>,
    /// What earlier tasks would have deleted: whole sets of due rows, and single rows.
    purged: Vec<DatasetId>,
    deleted: HashSet<RowAddress>,
    shells: HashSet<RowAddress>,
    /// Rows that stay, each with an owned parent that it would no longer point at.
    cut: HashSet<(RowAddress, RowAddress)>,
    owned: HashMap<RowAddress, Owned>,
    /// The owned parents that have lost a row since they were last looked at, by dataset.
    in_question: BTreeMap<DatasetId, HashSet<RowAddress>>,
    pub datasets: BTreeMap<String, Forecast>,
}

impl<'a> DryRun<'a> {
    pub async fn new(
        tx: &'a mut Tx,
        rulebook: &'a Rulebook,
        now: DateTime<Utc>,
    ) -> Result<Self, Error> {
        tx.only_read().await?;
        Self::within(tx, rulebook, now).await
    }

    /// Starts a dry run in a transaction that has limits of its own.
    pub async fn within(
        tx: &'a mut Tx,
        rulebook: &'a Rulebook,
        now: DateTime<Utc>,
    ) -> Result<Self, Error> {
        Ok(Self {
            holds: rulebook.holds(tx).await?,
            tx,
            rulebook,
            now,
            purged: Vec::new(),
            deleted: HashSet::new(),
            shells: HashSet::new(),
            cut: HashSet::new(),
            owned: HashMap::new(),
            in_question: BTreeMap::new(),
            datasets: BTreeMap::new(),
        })
    }

    /// What the job that erases accounts does for court orders.
    pub fn ordered_tasks(&self) -> Vec<Task> {
        let names = self.rulebook.unpurged().into_iter();
        names.filter(|name| self.holds.has_delete_order(name)).cloned().map(Task::Expire).collect()
    }

    /// The statements that change rows, in order, each under a comment.
    pub fn statements(&self, task: &Task) -> Result<Vec<String>, Error> {
        let plan = self.rulebook.plan(task)?;
        let statement = |(plan, step): (&Plan, &Step)| {
            let sql = Change::new(plan, step, &self.holds).of_batch().numbered(Param::ALL);
            format!("-- {:?} in {:?}\n{sql};", step.action(), plan.dataset(step))
        };
        let plans = plan.follow_ups();
        let plans = [&plan].into_iter().chain(&plans);
        let steps = plans.flat_map(|plan| plan.steps().iter().map(move |step| (plan, step)));
        Ok(steps.filter(|(plan, step)| plan.objection(step).is_none()).map(statement).collect())
    }

    pub async fn erase(&mut self, kind: SubjectKind, ids: &[String]) -> Result<(), Error> {
        self.cascade(&self.rulebook.plan(&Task::Erase(kind))?, ids).await
    }

    pub async fn task(&mut self, task: &Task) -> Result<(), Error> {
        let plan = self.rulebook.plan(task)?;
        match plan.subjects() {
            _ if plan.steps().is_empty() => Ok(()),
            Some(kind) => self.subjects(&plan, kind).await,
            None => self.by_age(&plan).await,
        }
    }

    /// Takes the orphan candidates that earlier work has had to leave, as every job does last.
    pub async fn orphan_candidates(&mut self) -> Result<(), Error> {
        for dataset in self.holds.follow_ups(CleanupOwner::Job) {
            self.cascade(&self.rulebook.follow_up(dataset, CleanupOwner::Job)?, &[]).await?;
        }
        Ok(())
    }

    async fn subjects(&mut self, plan: &Plan<'_>, kind: SubjectKind) -> Result<(), Error> {
        if !self.tx.has_ledger() {
            // With no ledger, nobody can have asked for an erasure.
            return Ok(());
        }
        let spares_erased = self.rulebook.has_new_links();
        let selection = Selection { kind, as_of: self.now, only_interrupted: false, spares_erased };
        let (mut after, limit) = (String::new(), plan.subjects_per_chunk());
        loop {
            let candidates = match plan.is_sweep() {
                true => erasures::next_to_sweep(self.tx, selection, None, &after, limit).await?,
                false => erasures::next(self.tx, selection, &after, limit).await?,
            };
            let ids = Vec::from_iter(candidates.into_iter().map(|(id, _)| id));
            let Some(last) = ids.last() else { return Ok(()) };
            after.clone_from(last);
            // An erased id that has a row again is a new owner's.
            let dataset = &self.rulebook.root(kind)?.dataset;
            let rows = self.rulebook.subject_rows(self.tx, kind, &ids).await?;
            let mut ids = self.rulebook.fitting(dataset, &ids)?;
            ids.retain(|id| !rows.iter().any(|row| row.is_heir && row.id == *id));
            self.cascade(plan, &ids).await?;
        }
    }

    async fn by_age(&mut self, plan: &Plan<'_>) -> Result<(), Error> {
        let values = Values::new(self.now, &[]);
        let (held, alive) = values.one(self.tx, &queries::spared(plan, &self.holds)).await?;
        self.keep(plan.top(), KeepReason::Hold, held);
        self.keep(plan.top(), KeepReason::YoungChild, alive);
        if plan.has_expiring_parents() {
            return self.cascade(plan, &[]).await;
        }
        // The later steps, which revoke an inactive account's credentials, find rows only after the first.
        let step = &plan.steps()[0];
        let query = StepRows::new(plan, step, &self.holds).count();
        let rows = values.count(self.tx, &query).await?;
        self.count(plan.top(), step.action(), rows);
        let deletes = step.action() == Action::Delete;
        let fate = if deletes { RowFate::Deleted } else { RowFate::Anonymized };
        if !lost_links(plan, step.dataset, fate).is_empty() {
            let query = StepRows::new(plan, step, &self.holds).addresses();
            let rows = values.all(self.tx, &query).await?;
            self.let_go(plan, Values::at(self.now), step.dataset, fate, &rows).await?;
        }
        if deletes {
            self.purged.push(step.dataset);
        }
        self.take_parents(CleanupOwner::Job, &[]).await
    }

    fn count(&mut self, dataset: &str, action: Action, rows: i64) {
        if rows > 0 {
            self.datasets.entry(dataset.to_owned()).or_default().counts += action.counts(rows);
        }
    }

    fn keep(&mut self, dataset: &str, reason: KeepReason, rows: i64) {
        if rows > 0 {
            let forecast = self.datasets.entry(dataset.to_owned()).or_default();
            *forecast.kept.entry(reason).or_default() += rows;
        }
    }
}

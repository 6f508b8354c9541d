//! The ordered steps of one task.

use lapse_events::SubjectKind;
use lapse_policy::{Job, KeyPath, OnDelete, Problem};

use crate::assignment::{Assignment, Value, merge};
use crate::catalog::Column;
use crate::demand::{Demand, Effect};
use crate::model::{DatasetId, LinkId, Model};
use crate::order::children_first;
use crate::rules::{Cause, Doom, Periods};

#[derive(Clone, Debug, PartialEq)]
pub enum Task {
    /// Anonymize a dataset's rows past `anonymize_after`.
    Anonymize(String),
    /// Delete a dataset's rows past `delete_after`, with what is below them.
    Expire(String),
    Erase(SubjectKind),
    /// Delete the credentials of an account or workspace.
    Revoke(SubjectKind),
    /// Erase what subjects past their grace have in a dataset. Their own dataset stands for all.
    Sweep(String),
    /// The same for all that no foreign key stops from being written after an erasure.
    SweepLate(SubjectKind),
    Request(Demand),
    /// Make a dataset's hold flags agree with the ledger.
    Flag(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Delete,
    Anonymize,
    Detach,
    /// These three destroy nothing.
    Disable,
    Flag,
    Unflag,
}

/// One kind of change to one dataset. Every step can be repeated.
#[derive(Debug)]
pub struct Step {
    pub(crate) dataset: DatasetId,
    pub(crate) rows: Rows,
    pub(crate) action: Action,
    pub(crate) assignments: Vec<Assignment>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Rows {
    /// Past `delete_after`, in a dataset that nothing links to.
    Due,
    DueForAnonymizing,
    /// Reached by the deletion, with no child left.
    Doomed,
    /// Reached by the deletion, but still linked to by a row that stays.
    Shells,
    /// Linked by this `anonymize` or `detach` link to a row that the deletion reaches.
    Losing(LinkId),
    /// Named by a request that rewrites them.
    Named,
    /// Under a legal hold, with no flag.
    Unflagged,
    /// Flagged by Lapse, and no longer under a legal hold.
    Released,
}

pub struct Plan<'a> {
    pub(crate) model: &'a Model,
    pub(crate) doom: Doom<'a>,
    steps: Vec<Step>,
    clears_columns: bool,
}

impl Task {
    /// In the order that they run. A checkpoint counts places in this list.
    pub fn of_job(job: &Job) -> Vec<Self> {
        let anonymize = job.anonymize.iter().cloned().map(Self::Anonymize);
        let delete = job.delete.iter().cloned().map(Self::Expire);
        let erase = job.erase.map(|erase| Self::Erase(erase.kind()));
        let sweep = job.sweep.iter().cloned().map(Self::Sweep);
        let late = job.erase.map(|erase| Self::SweepLate(erase.kind()));
        anonymize.chain(delete).chain(erase).chain(sweep).chain(late).collect()
    }
}

impl Step {
    pub fn action(&self) -> Action {
        self.action
    }
}

impl<'a> Plan<'a> {
    /// Fails with the first error that concerns a dataset of the task.
    pub fn new(model: &'a Model, task: &Task) -> Result<Self, Box<Problem>> {
        let plan = Self::unchecked(model, task)
            .ok_or_else(|| Problem::error(KeyPath::default(), "the policy has no such dataset"))?;
        if let Some(fault) = model.fault_for(plan.doom.top, plan.is_revocation()) {
            return Err(fault.clone().into());
        }
        let mut is_changed = vec![false; model.datasets.len()];
        plan.steps.iter().for_each(|step| is_changed[step.dataset.0] = true);
        let concerns = |problem: &&Problem| {
            let dataset = problem.dataset().and_then(|name| model.named(name));
            dataset.is_some_and(|id| is_changed[id.0] || plan.reads(id))
        };
        match model.problems.iter().filter(|problem| problem.is_error()).find(concerns) {
            Some(problem) => Err(problem.clone().into()),
            None => Ok(plan),
        }
    }

    pub(crate) fn unchecked(model: &'a Model, task: &Task) -> Option<Self> {
        let (top, cause) = match task {
            Task::Anonymize(name) => (model.named(name)?, Cause::Inactivity),
            Task::Expire(name) => (model.named(name)?, Cause::Expiry),
            Task::Erase(kind) => (model.root(*kind)?, Cause::Erasure(*kind)),
            Task::Revoke(kind) => (model.root(*kind)?, Cause::Revocation(*kind)),
            Task::Sweep(name) => {
                let swept = model.named(name)?;
                let sweeps = |kind| Some((model.root(kind)?, kind));
                let (root, kind) =
                    SubjectKind::ALL.into_iter().filter_map(sweeps).find(|(root, kind)| {
                        model[swept]
                            .kind
                            .map_or(model.reach(*root, Some(*kind))[swept.0], |own| own == *kind)
                    })?;
                (root, Cause::Sweep(kind))
            }
            Task::SweepLate(kind) => (model.root(*kind)?, Cause::Sweep(*kind)),
            Task::Request(Demand { dataset, aim, effect }) => {
                let ends_access = match effect {
                    Effect::Delete => model[*dataset].is_credential,
                    other => *other == Effect::DisableMember,
                };
                (*dataset, Cause::Request { aim: *aim, ends_access })
            }
            Task::Flag(name) => (model.named(name)?, Cause::Flagging),
        };
        let doom = Doom::new(model, top, cause);
        let mut plan = Self { model, doom, steps: Vec::new(), clears_columns: false };
        match task {
            Task::Anonymize(_) => {
                plan.push(
                    top,
                    Rows::DueForAnonymizing,
                    Action::Anonymize,
                    model[top].rewrite.clone(),
                );
                if model[top].kind == Some(SubjectKind::Account) {
                    plan.cascade(top);
                }
            }
            Task::Expire(_) if model[top].children.is_empty() => {
                plan.push(top, Rows::Due, Action::Delete, Vec::new());
            }
            Task::Sweep(name) => plan.cascade(model.named(name)?),
            Task::Request(Demand { effect, .. }) => plan.request(effect),
            Task::SweepLate(_) => plan.late_rows(),
            Task::Flag(_) => plan.flags(),
            _ => plan.cascade(top),
        }
        Some(plan)
    }

    pub fn steps(&self) -> &[Step] {
        &self.steps
    }

    pub fn dataset(&self, step: &Step) -> &str {
        &self.model[step.dataset].name
    }

    /// Whether the plan touches nothing that a hold could cover, and so need not wait for one.
    pub fn is_revocation(&self) -> bool {
        matches!(self.doom.cause, Cause::Revocation(_) | Cause::Request { ends_access: true, .. })
    }

    pub fn is_sweep(&self) -> bool {
        matches!(self.doom.cause, Cause::Sweep(_))
    }

    /// Whether it only sets and clears hold flags.
    pub fn is_flagging(&self) -> bool {
        self.doom.cause == Cause::Flagging
    }

    /// The kind of subject that the steps work below, one chunk at a time.
    pub fn subjects(&self) -> Option<SubjectKind> {
        self.doom.cause.subjects()
    }

    /// For a request: a dataset in which what it reaches can't be told from what was written since.
    pub fn undated(&self) -> Option<&str> {
        let is_undated = |step: &&Step| match step.rows {
            Rows::Losing(_) => false,
            // A row's creation says nothing of when a column got its value.
            Rows::Named if self.clears_columns => true,
            _ => !self.model[step.dataset].created.is_set(),
        };
        self.steps.iter().find(is_undated).map(|step| self.dataset(step))
    }

    /// Whether the steps work below one chunk of expired rows at a time.
    pub fn has_expiring_parents(&self) -> bool {
        self.doom.cause == Cause::Expiry && !self.model[self.doom.top].children.is_empty()
    }

    /// Whether the step's rows must be locked before its conditions are tested. Otherwise a child
    /// inserted meanwhile would go unseen, and a cascade in the database could take it.
    pub fn locks_first(&self, step: &Step) -> bool {
        !self.model[step.dataset].children.is_empty() && !self.is_flagging()
    }

    /// How many links lead into the step's dataset from others.
    pub fn child_links(&self, step: &Step) -> usize {
        self.model[step.dataset]
            .children
            .iter()
            .filter(|link| self.model[**link].child != step.dataset)
            .count()
    }

    /// The step's table with its partitions, and the foreign keys into them that the plan knows.
    pub fn known_foreign_keys(&self, step: &Step) -> (Vec<u32>, &[u32]) {
        let dataset = &self.model[step.dataset];
        ([&[dataset.table.oid], &dataset.table.partitions[..]].concat(), &dataset.referenced_by)
    }

    /// Whether the step deletes from a table with triggers or rules of the application's.
    pub fn sets_off_hooks(&self, step: &Step) -> bool {
        step.action == Action::Delete && !self.model[step.dataset].table.delete_hooks.is_empty()
    }

    fn reads(&self, dataset: DatasetId) -> bool {
        let cascades = !self.doom.cause.takes_only_credentials() && !self.is_flagging();
        cascades && self.doom.reaches(dataset)
    }

    fn push(
        &mut self,
        dataset: DatasetId,
        rows: Rows,
        action: Action,
        assignments: Vec<Assignment>,
    ) {
        self.steps.push(Step { dataset, rows, action, assignments });
    }

    /// The steps for `from` and what is below it.
    fn cascade(&mut self, from: DatasetId) {
        let model = self.model;
        let only_credentials = self.doom.cause.takes_only_credentials();
        let (is_below, periods) =
            (model.reach(from, self.subjects()), Periods::with_any_choice(model));
        let has_rows = self.doom.may_take(&periods);
        let takes = |id: &DatasetId| {
            is_below[id.0] && (model[*id].is_credential || !only_credentials) && has_rows[id.0]
        };
        for id in children_first(model, model.ids().filter(takes).collect()) {
            for &link in model[id].children.iter().filter(|_| !only_credentials) {
                self.unlink(link, model[link].on_delete, Rows::Losing(link));
            }
            self.push(id, Rows::Doomed, Action::Delete, Vec::new());
            let rewrite = model.shell_rewrite(id);
            if !rewrite.is_empty() && !model[id].children.is_empty() {
                self.push(id, Rows::Shells, Action::Anonymize, rewrite);
            }
        }
    }

    fn unlink(&mut self, link: LinkId, how: OnDelete, rows: Rows) {
        let child = self.model[link].child;
        let (action, mut assignments) = match how {
            _ if self.model[child].immutable => return,
            OnDelete::Delete | OnDelete::Keep => return,
            OnDelete::Anonymize => (Action::Anonymize, self.model[child].rewrite.clone()),
            OnDelete::Detach => (Action::Detach, Vec::new()),
        };
        self.model.clearing(link).into_iter().for_each(|clear| merge(&mut assignments, clear));
        self.push(child, rows, action, assignments);
    }

    /// Only a link with no foreign key lets a row name a subject whose own row has gone.
    fn late_rows(&mut self) {
        let (model, top) = (self.model, self.doom.top);
        let is_open = |link: LinkId| {
            model[link].parent == top && model[link].holds_id && !model[link].is_enforced
        };
        let mut is_below = vec![false; model.datasets.len()];
        for &link in model[top]
            .children
            .iter()
            .filter(|link| is_open(**link) && model.cascades(**link, self.doom.cause.subjects()))
        {
            let reached = model.reach(model[link].child, self.subjects());
            is_below.iter_mut().zip(reached).for_each(|(below, reached)| *below |= reached);
        }
        self.cascade(top);
        self.steps.retain(|step| match step.rows {
            Rows::Losing(link) => is_open(link) || is_below[model[link].parent.0],
            _ => is_below[step.dataset.0],
        });
    }

    fn request(&mut self, effect: &Effect) {
        let (model, top) = (self.model, self.doom.top);
        match effect {
            Effect::Delete => self.cascade(top),
            Effect::Clear(columns) => {
                let rules =
                    model[top].clear.iter().filter(|rule| columns.contains(&rule.column.name));
                self.push(top, Rows::Named, Action::Anonymize, rules.cloned().collect());
                self.clears_columns = true;
            }
            Effect::Unlink(link, how) => self.unlink(*link, *how, Rows::Named),
            Effect::DisableMember => {
                let rules = model.members.iter().flat_map(|members| members.disable.clone());
                self.push(top, Rows::Named, Action::Disable, rules.collect());
            }
        }
    }

    /// Without a key, Lapse couldn't tell its own flags from the application's later.
    fn flags(&mut self) {
        let (top, dataset) = (self.doom.top, &self.model[self.doom.top]);
        let flag = dataset.hold_flag.as_ref().and_then(|name| dataset.table.column(name));
        let can_set = |flag: &&Column| dataset.table.may_update && !flag.generated;
        let Some(flag) = flag.filter(can_set).filter(|_| !dataset.key.is_empty()) else { return };
        for (rows, action, value) in
            [(Rows::Released, Action::Unflag, false), (Rows::Unflagged, Action::Flag, true)]
        {
            let value = Value::Constant(value.to_string());
            self.push(top, rows, action, vec![Assignment { column: flag.clone(), value }]);
        }
    }
}

//! A task, and the ordered steps that carry it out.

mod builder;
mod demand;
mod drift;
mod order;
mod step;
mod task;

use lapse_events::SubjectKind;
use lapse_policy::{Concern, KeyPath, Problem};

use self::demand::Effect;
use crate::model::{Assignment, DatasetId, Model};
use crate::rules::{Cause, CleanupOwner, Deletion};
pub use demand::Demand;
pub use step::{Action, Rows, Step};
pub use task::Task;

pub struct Plan<'a> {
    pub model: &'a Model,
    pub deletion: Deletion<'a>,
    steps: Vec<Step>,
    clears_columns: bool,
}

impl<'a> Plan<'a> {
    /// Fails with the first error that concerns a dataset of the task.
    pub fn new(model: &'a Model, task: &Task) -> Result<Self, Box<Problem>> {
        Self::unchecked(model, task).ok_or_else(no_dataset)?.checked(false)
    }

    /// For an erasure, which takes all that the policy knows even after a migration has added a foreign key. A row that
    /// such a key refers to stays, as a shell if it can.
    pub fn around_unknown_keys(model: &'a Model, task: &Task) -> Result<Self, Box<Problem>> {
        Self::unchecked(model, task).ok_or_else(no_dataset)?.checked(true)
    }

    /// The plan for the orphan candidates in one of the datasets that [`crate::Holds::follow_ups`] gives. Fails with
    /// the first error that concerns it.
    pub fn follow_up(
        model: &'a Model,
        dataset: usize,
        owner: CleanupOwner,
    ) -> Result<Self, Box<Problem>> {
        let top = model.ids().nth(dataset).ok_or_else(no_dataset)?;
        Self::of_orphans(model, top, owner).checked(false)
    }

    pub(crate) fn of_orphans(model: &'a Model, top: DatasetId, owner: CleanupOwner) -> Self {
        let deletion = Deletion::of_orphans(model, top, owner);
        Self { model, steps: builder::follow_up(model, &deletion), deletion, clears_columns: false }
    }

    /// The follow-up plans for the parents that this plan's rows may own.
    pub fn follow_ups(&self) -> Vec<Self> {
        let (model, deletion) = (self.model, &self.deletion);
        let reached = model.full_reach(deletion.top, deletion.cause.subjects());
        let owner = self.subjects().map_or(CleanupOwner::Job, CleanupOwner::Erasure);
        let has_owner =
            |id: &DatasetId| model[*id].declared_owners.iter().any(|owner| reached[owner.0]);
        model.owned().filter(has_owner).map(|id| Self::of_orphans(model, id, owner)).collect()
    }

    fn checked(self, passes_unknown_keys: bool) -> Result<Self, Box<Problem>> {
        let model = self.model;
        if let Some(fault) = model.fault_for(self.deletion.top, self.is_revocation()) {
            return Err(fault.clone().into());
        }
        let changes = |id| self.steps.iter().flat_map(Step::parts).any(|step| step.dataset == id);
        let concerns = |problem: &&Problem| {
            let dataset = problem.dataset().and_then(|name| model.named(name));
            let is_passed = |id| {
                passes_unknown_keys
                    && problem.concern() == Concern::Unlinked
                    && self.can_spare_unknown_children(id)
            };
            let is_timeless = |id| problem.concern() == Concern::Clock && !self.goes_by_clock(id);
            dataset.is_some_and(|id| {
                (changes(id) || self.reads(id)) && !is_passed(id) && !is_timeless(id)
            })
        };
        match model.problems.iter().filter(|problem| problem.is_error()).find(concerns) {
            Some(problem) => Err(problem.clone().into()),
            None => Ok(self),
        }
    }

    /// Ending access doesn't ask how old a row is, and an erasure asks only about floors.
    fn goes_by_clock(&self, id: DatasetId) -> bool {
        let is_unfloored_erasure = self.subjects().is_some() && self.model[id].floor.is_none();
        !(self.is_revocation() || self.is_flagging() || is_unfloored_erasure)
    }

    /// A cycle's statement doesn't look for such children, and a rewrite could cut them off.
    fn can_spare_unknown_children(&self, id: DatasetId) -> bool {
        let keys = &self.model[id].unknown_keys;
        let is_referred =
            |rule: &Assignment| keys.iter().any(|(_, key)| key.refers_to(&rule.column.name));
        let mut own = self.steps.iter().flat_map(Step::parts).filter(|step| step.dataset == id);
        own.all(|step| step.rows != Rows::Cycle && !step.assignments.iter().any(is_referred))
    }

    pub(crate) fn unchecked(model: &'a Model, task: &Task) -> Option<Self> {
        let deletion = builder::deletion(model, task)?;
        let clears_columns = matches!(task, Task::Request(Demand { effect: Effect::Clear(_), .. }));
        let steps = builder::steps(model, &deletion, task)?;
        Some(Self { model, steps, deletion, clears_columns })
    }

    pub fn steps(&self) -> &[Step] {
        &self.steps
    }

    pub fn dataset(&self, step: &Step) -> &str {
        &self.model[step.dataset].name
    }

    /// The step's table, as a person would write it in SQL.
    pub fn table(&self, step: &Step) -> String {
        self.model[step.dataset].table.label()
    }

    /// The kind of subject whose own rows the step deletes.
    pub fn ends(&self, step: &Step) -> Option<SubjectKind> {
        self.model[step.dataset].kind.filter(|_| step.action == Action::Delete)
    }

    /// Whether the plan touches nothing that a hold could cover, and so need not wait for one.
    pub fn is_revocation(&self) -> bool {
        let cause = self.deletion.cause;
        matches!(cause, Cause::Revocation(_) | Cause::Request { ends_access: true, .. })
    }

    /// Whether it starts at memberships that are rows of their own, and have nothing below them.
    pub fn takes_only_memberships(&self) -> bool {
        let top = self.deletion.top;
        let members = self.model.members.as_ref().filter(|own| own.account_link.is_some());
        members.is_some_and(|own| own.dataset == top) && self.model[top].children.is_empty()
    }

    pub fn is_sweep(&self) -> bool {
        matches!(self.deletion.cause, Cause::Sweep(_))
    }

    pub fn is_follow_up(&self) -> bool {
        matches!(self.deletion.cause, Cause::Orphans(_))
    }

    /// Set for a step that changes nothing: why the work can't go on if it finds a row.
    pub fn objection(&self, step: &Step) -> Option<String> {
        let Rows::Strays(link) = step.rows else { return None };
        Some(format!(
            "no link's `when` covers some rows of `{}`, whose parent is due: see `lapse check`",
            self.model.place_of(&self.model[link])
        ))
    }

    /// Whether it only sets and clears hold flags.
    pub fn is_flagging(&self) -> bool {
        self.deletion.cause == Cause::Flagging
    }

    /// The kind of subject that the steps work below, one chunk at a time.
    pub fn subjects(&self) -> Option<SubjectKind> {
        match self.deletion.cause {
            Cause::Orphans(owner) => owner?.subjects(),
            cause => cause.subjects(),
        }
    }

    pub fn subjects_per_chunk(&self) -> i64 {
        // Whether a row belongs to another workspace must not depend on who shares the chunk.
        let goes_alone = self.subjects() == Some(SubjectKind::Workspace)
            && (!self.is_sweep() || self.deletion.may_reach_other_workspace());
        if goes_alone { 1 } else { 1000 }
    }

    /// For a request: a dataset in which what it reaches can't be told from what was written since.
    pub fn undated(&self) -> Option<&str> {
        let is_undated = |step: &&Step| match step.rows {
            Rows::Losing(_) | Rows::Strays(_) => false,
            // A row's creation says nothing of when a column got its value.
            Rows::Named if self.clears_columns => true,
            _ => !self.model[step.dataset].created.is_set(),
        };
        self.steps.iter().find(is_undated).map(|step| self.dataset(step))
    }

    /// Whether the steps work below one chunk of expired rows at a time.
    pub fn has_expiring_parents(&self) -> bool {
        self.deletion.cause == Cause::Expiry && !self.model[self.deletion.top].children.is_empty()
    }

    /// Whether the step's rows must be locked before its conditions are tested. Otherwise a child
    /// inserted meanwhile would go unseen, and a cascade in the database could take it.
    pub fn locks_first(&self, step: &Step) -> bool {
        self.model[step.dataset].may_have_children() && !self.is_flagging()
    }

    /// How many links lead into the step's dataset from others.
    pub fn child_links(&self, step: &Step) -> usize {
        self.model.links_into(step.dataset).filter(|link| link.child != step.dataset).count()
    }

    /// Whether the step deletes rows that nothing links to, so that none has to be locked first.
    pub(crate) fn takes_sets(&self, step: &Step) -> bool {
        step.action == Action::Delete && !self.locks_first(step) && !self.sets_off_hooks(step)
    }

    /// Whether the step deletes rows that nothing links to, and can choose them by the pages that they are on.
    pub fn takes_pages(&self, step: &Step) -> bool {
        self.takes_sets(step) && !self.has_expiring_parents()
    }

    /// How large the step's table was when it was last vacuumed or analyzed.
    pub fn pages(&self, step: &Step) -> u32 {
        self.model[step.dataset].table.pages
    }

    /// Whether several subjects are worked on at once, so that each changed row has to report its owner.
    pub(crate) fn tells_owners(&self) -> bool {
        self.subjects() == Some(SubjectKind::Account) || self.is_sweep()
    }

    /// The dataset at which the task starts.
    pub fn top(&self) -> &str {
        &self.model[self.deletion.top].name
    }

    /// The step's table with its partitions, and the foreign keys into them that the plan knows.
    pub fn known_foreign_keys(&self, step: &Step) -> (Vec<u32>, Vec<u32>) {
        let dataset = &self.model[step.dataset];
        (dataset.table.with_partitions(), dataset.referenced_by.iter().map(|key| key.oid).collect())
    }

    /// Whether the step deletes from a table with triggers or rules of the application's.
    pub fn sets_off_hooks(&self, step: &Step) -> bool {
        step.action == Action::Delete && !self.model[step.dataset].table.delete_hooks.is_empty()
    }

    fn reads(&self, dataset: DatasetId) -> bool {
        let cascades = !self.deletion.cause.takes_only_credentials() && !self.is_flagging();
        cascades && self.deletion.reaches(dataset)
    }
}

fn no_dataset() -> Problem {
    Problem::error(KeyPath::default(), "the policy has no such dataset")
}

//! Works out a task's steps.

use std::collections::BTreeSet;

use lapse_events::SubjectKind;
use lapse_policy::OnDelete;

use super::demand::{Demand, Effect};
use super::order::{children_first, cycles};
use super::step::{Action, Rows, Step};
use super::task::Task;
use crate::catalog::Column;
use crate::model::{Assignment, DatasetId, LinkId, Model, OrphanKind, Value, merge};
use crate::rules::{Cause, Deletion, Periods};
use crate::sql::{Cond, ROW};

/// Where the task starts, and why rows go there. `None` if the model lacks that dataset.
pub(super) fn deletion<'a>(model: &'a Model, task: &Task) -> Option<Deletion<'a>> {
    let (top, cause) = match task {
        Task::Anonymize(name) => (model.named(name)?, Cause::Inactivity),
        Task::Expire(name) => (model.named(name)?, Cause::Expiry),
        Task::Erase(kind) => (model.root(*kind)?, Cause::Erasure(*kind)),
        Task::Revoke(kind) => (model.root(*kind)?, Cause::Revocation(*kind)),
        Task::Sweep(name) => {
            let swept = model.named(name)?;
            let takes = |root, kind| match model[swept].kind {
                Some(own) => own == kind,
                None => model.reach(root, Some(kind))[swept.0],
            };
            let sweeps =
                |kind: &SubjectKind| model.root(*kind).is_some_and(|root| takes(root, *kind));
            let kind = SubjectKind::ALL.into_iter().find(sweeps)?;
            (model.root(kind)?, Cause::Sweep(kind))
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
    Some(Deletion::new(model, top, cause))
}

pub(super) fn steps(model: &Model, deletion: &Deletion, task: &Task) -> Option<Vec<Step>> {
    let (top, mut builder) = (deletion.top, Builder { model, deletion, steps: Vec::new() });
    match task {
        Task::Anonymize(_) => {
            let rewrite = model[top].rewrite.clone();
            builder.push(top, Rows::DueForAnonymizing, Action::Anonymize, rewrite);
            if model[top].kind == Some(SubjectKind::Account) {
                builder.cascade(top);
            }
        }
        Task::Expire(_) if model[top].children.is_empty() => {
            builder.push(top, Rows::Expired, Action::Delete, Vec::new());
        }
        Task::Sweep(name) => builder.cascade(model.named(name)?),
        Task::Request(Demand { effect, .. }) => builder.request(effect),
        Task::SweepLate(_) => builder.late_rows(),
        Task::Flag(_) => builder.flags(),
        _ => builder.cascade(top),
    }
    Some(builder.steps)
}

pub(super) fn follow_up(model: &Model, deletion: &Deletion) -> Vec<Step> {
    let mut builder = Builder { model, deletion, steps: Vec::new() };
    builder.cascade(deletion.top);
    for orphan in model.orphan_kinds_in(deletion.top) {
        if let OrphanKind::History(link) = orphan
            && builder.steps.iter().all(|step| step.rows != Rows::Losing(link))
        {
            builder.unlink(link, model[link].on_delete, Rows::Losing(link));
        }
    }
    builder.steps
}

struct Builder<'a> {
    model: &'a Model,
    deletion: &'a Deletion<'a>,
    steps: Vec<Step>,
}

impl Builder<'_> {
    fn push(&mut self, dataset: DatasetId, rows: Rows, action: Action, rules: Vec<Assignment>) {
        self.steps.push(Step::new(dataset, rows, action, rules));
    }

    /// The steps for `from` and what is below it.
    fn cascade(&mut self, from: DatasetId) {
        let model = self.model;
        let only_credentials = self.deletion.cause.takes_only_credentials();
        let is_below = model.reach(from, self.deletion.cause.subjects());
        let has_rows = self.deletion.may_take(&Periods::with_any_choice(model));
        let takes = |id: &DatasetId| {
            is_below[id.0] && (model[*id].is_credential || !only_credentials) && has_rows[id.0]
        };
        let order = children_first(model, model.ids().filter(takes).collect());
        let cycles = cycles(model, &order);
        for (&id, cycle) in order.iter().zip(&cycles) {
            for &link in model[id].children.iter().filter(|_| !only_credentials) {
                self.unlink(link, model[link].on_delete, Rows::Losing(link));
            }
            self.push(id, Rows::Due, Action::Delete, Vec::new());
            // Rows in a cycle may still go together, once every dataset of the cycle has lost what it can.
            if cycle.last() == Some(&id) {
                self.cycles(cycle);
                cycle.iter().for_each(|id| self.shells(*id));
            }
        }
        // The steps for strays come last, so that all else is done when they stop the work.
        let links = order.iter().flat_map(|id| &model[*id].children);
        for &link in links.filter(|link| model[**link].is_for_strays() && !only_credentials) {
            self.push(model[link].child, Rows::Strays(link), Action::Detach, Vec::new());
        }
    }

    fn cycles(&mut self, cycle: &[DatasetId]) {
        let model = self.model;
        let links = cycle.iter().flat_map(|id| &model[*id].children);
        let links = links.filter(|link| self.deletion.cuts_with_cycle(**link));
        let losers = BTreeSet::from_iter(links.map(|link| model[*link].child));
        for &id in cycle.iter().filter(|_| cycle.len() > 1 || !losers.is_empty()) {
            let part = |id: &DatasetId, action| Step::new(*id, Rows::Cycle, action, Vec::new());
            let deleting = cycle.iter().map(|id| part(id, Action::Delete));
            let parts = deleting.chain(losers.iter().map(|id| part(id, Action::Detach))).collect();
            self.steps.push(Step { parts, ..part(&id, Action::Delete) });
        }
    }

    fn shells(&mut self, id: DatasetId) {
        let (model, mut rewrite) = (self.model, self.model.shell_rewrite(id));
        if self.deletion.cause.takes_only_credentials() {
            // Revoking can't wait for the children to go.
            rewrite.retain(|rule| model.links_cut_by(id, std::slice::from_ref(rule)).is_empty());
        }
        if !rewrite.is_empty() && model[id].may_have_children() {
            self.push(id, Rows::Shells, Action::Anonymize, rewrite);
        }
    }

    fn unlink(&mut self, link: LinkId, how: OnDelete, rows: Rows) {
        let child = self.model[link].child;
        let is_losing = matches!(rows, Rows::Losing(_));
        let (action, mut assignments) = match how {
            _ if self.model[child].immutable => return,
            OnDelete::Delete | OnDelete::Keep => return,
            OnDelete::Anonymize => (Action::Anonymize, self.model[child].rewrite.clone()),
            OnDelete::Detach => (Action::Detach, Vec::new()),
        };
        if is_losing && self.model.is_cut_with_parent(link) {
            if action == Action::Anonymize {
                self.push(child, rows, action, self.model.rewrite_but_links(child));
            }
            return;
        }
        self.model.clearing(link).into_iter().for_each(|clear| merge(&mut assignments, clear));
        self.push(child, rows, action, assignments);
        if is_losing && self.deletion.only_detaches(link, ROW) != Cond::FALSE {
            self.push(child, rows, Action::Detach, self.model.clearing(link));
        }
    }

    /// Only a link with no foreign key lets a row name a subject whose own row has gone.
    fn late_rows(&mut self) {
        let (model, top) = (self.model, self.deletion.top);
        let is_open = |link: LinkId| {
            model[link].parent == top && model[link].has_ids() && !model[link].is_enforced
        };
        let erasing = self.deletion.cause.subjects();
        let links = model[top].children.iter();
        let open = links.filter(|link| is_open(**link) && model.cascades(**link, erasing));
        let is_below =
            model.spread(open.map(|link| model[*link].child), |id| model.followers(id, erasing));
        self.cascade(top);
        self.steps.retain(|step| match step.rows {
            Rows::Losing(link) => is_open(link) || is_below[model[link].parent.0],
            _ => is_below[step.dataset.0],
        });
    }

    fn request(&mut self, effect: &Effect) {
        let (model, top) = (self.model, self.deletion.top);
        match effect {
            Effect::Delete => self.cascade(top),
            Effect::Clear(columns) => {
                let rules =
                    model[top].clear.iter().filter(|rule| columns.contains(&rule.column.name));
                self.push(top, Rows::Named, Action::Anonymize, rules.cloned().collect());
            }
            Effect::Unlink(link, how) => {
                let rewrite = model.rewrite_but_links(top);
                let may_stay = model.is_anchor(*link, ROW) != Cond::FALSE;
                self.unlink(*link, *how, Rows::Leaving(*link));
                // A row that has to keep its link still loses the rest.
                if may_stay && *how == OnDelete::Anonymize && !rewrite.is_empty() {
                    self.steps.insert(0, Step::new(top, Rows::Named, Action::Anonymize, rewrite));
                }
            }
            Effect::DisableMember => {
                let rules = model.members.iter().flat_map(|members| members.disable.clone());
                self.push(top, Rows::Named, Action::Disable, rules.collect());
            }
        }
    }

    /// Without a key, Lapse couldn't tell its own flags from the application's later.
    fn flags(&mut self) {
        let (top, dataset) = (self.deletion.top, &self.model[self.deletion.top]);
        let flag = dataset.hold_flag.as_ref().and_then(|name| dataset.table.column(name));
        let can_set = |flag: &&Column| dataset.table.may_update && !flag.generated;
        let Some(flag) = flag.filter(can_set).filter(|_| !dataset.key.is_empty()) else { return };
        let set =
            |to: &str| vec![Assignment { column: flag.clone(), value: Value::Constant(to.into()) }];
        self.push(top, Rows::Released, Action::Unflag, set("false"));
        self.push(top, Rows::Unflagged, Action::Flag, set("true"));
    }
}

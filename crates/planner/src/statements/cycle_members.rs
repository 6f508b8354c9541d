//! Whether a row could go together with the other rows of its cycle.

use lapse_policy::OnDelete;

use super::addresses::is_listed;
use super::rows::StepRows;
use crate::model::{DatasetId, LinkId};
use crate::plan::Action;
use crate::sql::{Cond, ROW};

impl StepRows<'_> {
    /// Whether the row can go if those of its children go too that are in the cycle's datasets.
    pub(super) fn can_go_with_cycle(&self, id: DatasetId, is_locked: bool) -> Cond {
        let Self { plan, holds, .. } = *self;
        let is_inside = |link: &&LinkId| self.follows(**link) || self.cuts(**link);
        let (inside, outside): (Vec<_>, Vec<_>) =
            plan.model[id].children.iter().partition(is_inside);
        let is_held = (!plan.deletion.cause.takes_only_credentials()).then(|| holds.cover(id, ROW));
        let cut = inside.iter().filter(|link| self.cuts(**link));
        let is_stuck = cut.map(|link| self.has_stuck_child(*link, is_locked));
        Cond::all([
            Cond::any(is_held).not(),
            plan.deletion.is_needed(&outside, ROW).not(),
            // A row with no child is left to the ordinary step, whose batches are bounded.
            plan.deletion.is_needed(&inside, ROW),
            Cond::any(is_stuck).not(),
        ])
    }

    pub(super) fn datasets(&self) -> impl Iterator<Item = DatasetId> {
        self.step.parts.iter().filter(|part| part.action == Action::Delete).map(|part| part.dataset)
    }

    pub(super) fn follows(&self, link: LinkId) -> bool {
        let link = &self.plan.model[link];
        link.on_delete.owns() && self.datasets().any(|id| id == link.child)
    }

    pub(super) fn cuts(&self, link: LinkId) -> bool {
        self.plan.deletion.cuts_with_cycle(link)
    }

    /// Whether a child can't lose this link yet.
    fn has_stuck_child(&self, id: LinkId, is_locked: bool) -> Cond {
        let Self { plan, holds, .. } = *self;
        let (model, link, child) = (plan.model, &plan.model[id], ROW.next());
        let strands = model.links_behind(id).into_iter().map(|behind| {
            let is_another = format!("({}) <> ({})", child.next().address(), ROW.address());
            model.any_child(&model[behind], child, Cond::Sql(is_another))
        });
        let is_rewritten = (link.on_delete == OnDelete::Anonymize)
            .then(|| model[link.child].has_written(&model.rewrite_but_links(link.child), child));
        let may_lose = Cond::all([
            Cond::all(is_locked.then(|| is_listed(child))),
            plan.deletion.may_lose(id, &holds.periods, child),
            holds.cover_or_pin(link.child, child).not(),
            Cond::any([Cond::all(is_rewritten), plan.deletion.only_detaches(id, child)]),
            Cond::any(strands).not(),
        ]);
        model.any_child(link, ROW, may_lose.not())
    }
}

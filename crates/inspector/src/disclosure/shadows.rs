//! What hidden rows do to the figures on a receipt: they are counted among others, and keep their parents as shells.

use std::collections::BTreeSet;

use lapse_planner::model::{DatasetId, Link, LinkId};
use lapse_planner::rules::{Periods, is_withheld};
use lapse_planner::sql::{Cond, ROW, Row};
use lapse_policy::OnDelete;
use lapse_witness::remnants::Audience;

use super::Disclosure;

/// A shell that is further than this from the record that keeps it goes unlisted.
const DEEPEST: usize = 3;

/// Each answer depends only on the policy, so that a gap on a page says nothing about its subject.
pub struct Shadows<'a> {
    disclosure: Disclosure<'a>,
    links: BTreeSet<LinkId>,
    /// For each dataset, whether a hidden row could keep one of its rows.
    is_pinned: Vec<bool>,
}

impl<'a> Shadows<'a> {
    pub fn new(disclosure: Disclosure<'a>) -> Self {
        let model = disclosure.model;
        let mut links = disclosure.withholding_links();
        links.retain(|link| disclosure.is_hidden(model[*link].parent));
        let mut this = Self { disclosure, links, is_pinned: Vec::new() };
        let may_stay = model.may_stay();
        let pins = |link: &&Link| {
            let is_kept = link.on_delete == OnDelete::Keep || model[link.child].is_retained();
            is_kept || link.on_delete.owns() && may_stay[link.child.0]
        };
        let keepers = model.ids().filter(|id| this.has_hidden_rows(*id));
        let pinned = keepers.flat_map(|id| model.links_of(id).filter(pins).map(|link| link.parent));
        let above =
            |id| model.links_of(id).filter(|link| link.on_delete.owns()).map(|link| link.parent);
        this.is_pinned = model.spread(Vec::from_iter(pinned), above);
        this
    }

    pub fn hides_any(&self) -> bool {
        self.disclosure.model.ids().any(|id| self.disclosure.is_hidden(id))
    }

    /// A dataset that has left the policy may have been confidential.
    pub fn may_name(&self, dataset: &str) -> bool {
        self.disclosure.model.named(dataset).is_some_and(|id| !self.disclosure.is_hidden(id))
    }

    /// Whether the number of its rows that were deleted, or else rewritten, is the same with and without hidden rows
    /// and holds.
    pub fn may_count(&self, dataset: &str, are_deleted: bool) -> bool {
        let (disclosure, model) = (&self.disclosure, self.disclosure.model);
        let Some(id) = model.named(dataset) else { return false };
        let any_parent =
            |test: &dyn Fn(DatasetId) -> bool| model.links_of(id).any(|link| test(link.parent));
        let records_them = disclosure.is_history(id)
            && any_parent(&|parent| self.is_pinned[parent.0] || model[parent].hold_flag.is_some())
            && model.links_of(id).any(|link| {
                link.is_conditional() || !model[link.parent].table.update_hooks.is_empty()
            });
        let mentions_them = !are_deleted && any_parent(&|parent| self.has_hidden_rows(parent));
        !(self.has_hidden_rows(id) || self.is_pinned[id.0] || records_them || mentions_them)
    }

    pub fn may_count_files(&self) -> bool {
        let model = self.disclosure.model;
        !model.ids().any(|id| model[id].has_objects() && self.has_hidden_rows(id))
    }

    fn has_hidden_rows(&self, id: DatasetId) -> bool {
        self.is_hidden(id, ROW) != Cond::FALSE
    }

    fn is_hidden(&self, id: DatasetId, row: Row) -> Cond {
        match self.disclosure.model[id].kind {
            Some(_) => Cond::FALSE,
            None if self.disclosure.is_hidden(id) => Cond::TRUE,
            None => is_withheld(self.disclosure.model, &self.links, id, row),
        }
    }

    fn has_open_keeper(&self, periods: &Periods, id: DatasetId, row: Row, depth: usize) -> Cond {
        let (model, below) = (self.disclosure.model, row.next());
        Cond::any(model.links_into(id).filter(|_| depth > 0).map(|link| {
            let stays = match link.on_delete == OnDelete::Delete && self.is_pinned[link.child.0] {
                false => Cond::TRUE,
                true => Cond::any([
                    periods.may_touch(link.child, below).not(),
                    self.has_open_keeper(periods, link.child, below, depth - 1),
                ]),
            };
            model.any_child(link, row, self.is_hidden(link.child, below).not().and(stays))
        }))
    }
}

impl Audience for Shadows<'_> {
    fn may_see(&self, id: DatasetId) -> Cond {
        self.is_hidden(id, ROW).not()
    }

    fn may_see_shell(&self, periods: &Periods, id: DatasetId) -> Cond {
        match self.is_pinned[id.0] {
            true => self.has_open_keeper(periods, id, ROW, DEEPEST),
            false => Cond::TRUE,
        }
    }
}

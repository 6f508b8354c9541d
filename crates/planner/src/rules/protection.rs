//! Is this row protected? It is *covered* if a hold, a hold flag or a court order reaches it from above,
//! and *pinned* if a covered row refers to it. Steps, inspections and the guard all ask here.

mod coverage;
mod keepers;
mod lasting;
pub(super) mod nearby;
mod unknown_owners;

use std::collections::BTreeSet;

pub use self::coverage::{Coverage, LineageTest};
use self::coverage::{Marks, State};
use super::cleanup_owner::CleanupOwner;
use super::earlier::Earlier;
use super::periods::Periods;
use super::targets::{HoldShape, ORDERS, Shapes, Targets, Terms};
use super::walk::Stages;
use crate::model::{DatasetId, Link, Model, OrphanKind};
use crate::sql::{Cond, ROW, Row, literal};

/// The holds and the terms that SQL is written for.
#[derive(Clone)]
pub struct Holds<'a> {
    model: &'a Model,
    shapes: Shapes,
    /// Whether hold flags count, and what a replaced policy still keeps.
    heeds_flags: bool,
    /// Where the orders of both kinds start.
    orders: Shapes,
    pub periods: Periods<'a>,
    /// The kinds of orphan candidate of which the ledger has some.
    pub orphan_kinds: Vec<OrphanKind>,
}

impl<'a> Holds<'a> {
    /// Fails with the name of a dataset that a hold needs and the model can't provide.
    pub fn new(model: &'a Model, shapes: &[HoldShape]) -> Result<Self, String> {
        let shapes = Shapes::resolve(model, shapes)?;
        Ok(Self { shapes, heeds_flags: true, ..Self::disregarded(model) })
    }

    /// Adds the settings and the court orders. Fails with the name of a dataset that an order needs and the model can't
    /// provide.
    pub fn under(mut self, terms: &Terms) -> Result<Self, String> {
        let Terms { settings, keep_orders, delete_orders } = terms;
        self.orders = Shapes::resolve(self.model, &[&keep_orders[..], delete_orders].concat())?;
        self.periods.shortened = Shapes::resolve(self.model, delete_orders)?;
        self.periods.chosen = settings.iter().cloned().collect();
        Ok(self)
    }

    /// Adds the policies that were replaced less than a day ago.
    pub fn after(mut self, earlier: &'a [Earlier]) -> Self {
        self.periods.earlier = earlier;
        self
    }

    /// `found` has the dataset and the link of each kind of entry in `lapse.loose_ends`.
    pub fn with_orphan_candidates(self, found: &[(String, String)]) -> Self {
        let orphan_kinds =
            found.iter().filter_map(|(dataset, link)| self.model.orphan_kind_named(dataset, link));
        Self { orphan_kinds: orphan_kinds.collect(), ..self }
    }

    /// The datasets in which there may be orphan candidates for this work, in order, each by its place in the policy.
    pub fn follow_ups(&self, owner: CleanupOwner) -> BTreeSet<usize> {
        let model = self.model;
        let shell_keeps = |id: &DatasetId| {
            owner.subjects().is_some()
                && model.owning_links(*id).iter().any(|link| model.shell_may_keep(*link))
        };
        let noted = self.orphan_kinds.iter().map(|orphan| model.dataset_of(*orphan));
        noted.chain(model.owned().filter(shell_keeps)).map(|id| id.0).collect()
    }

    /// As if nothing were held, flagged, chosen or ordered.
    pub fn disregarded(model: &'a Model) -> Self {
        let (shapes, orders) = (Shapes::default(), Shapes::default());
        let periods = Periods::of_policy(model);
        Self { model, shapes, heeds_flags: false, orders, periods, orphan_kinds: Vec::new() }
    }

    /// Keeps the periods, and protects nothing. Whatever is then found to be due, only a hold is keeping.
    pub fn lifted(self) -> Self {
        let Self { model, periods, orphan_kinds, .. } = self;
        Self { periods, orphan_kinds, ..Self::disregarded(model) }
    }

    /// Whether some court order makes rows of this dataset due.
    pub fn has_delete_order(&self, dataset: &str) -> bool {
        let is_ordered = |id| self.periods.is_past_order(id, ROW) != Cond::FALSE;
        self.model.named(dataset).is_some_and(is_ordered)
    }

    /// Protects only the rows that the application has flagged.
    pub(crate) fn of_flags(model: &'a Model) -> Self {
        Self { heeds_flags: true, ..Self::disregarded(model) }
    }

    pub fn cover(&self, dataset: DatasetId, row: Row) -> Cond {
        self.everything().map_or(Cond::FALSE, |all| all.covered(dataset).test(row))
    }

    /// Alternatives that select the covered rows.
    pub(crate) fn covered_rows(&self, dataset: DatasetId) -> Vec<Cond> {
        self.everything().map_or(Vec::new(), |all| all.covered(dataset).selections(ROW))
    }

    pub fn cover_or_pin(&self, dataset: DatasetId, row: Row) -> Cond {
        self.everything().map_or(Cond::FALSE, |all| all.covered_or_pinned(dataset).test(row))
    }

    /// Whether a row that meets `among` is covered or, with `pins`, pinned.
    pub(crate) fn protect_among(&self, dataset: DatasetId, pins: bool, among: &Cond) -> Cond {
        let search = if pins { Coverage::covered_or_pinned } else { Coverage::covered };
        self.everything().map_or(Cond::FALSE, |all| search(all, dataset).test_among(ROW, among))
    }

    /// The search for protection in stages. Each question is a dataset, with whether pinned rows count. `None` if nothing is
    /// protected. Fails with the name of a dataset that the model doesn't know.
    pub fn in_stages(
        &self,
        questions: &[(&str, bool)],
    ) -> Result<Option<Stages<'_, Coverage<'_>>>, String> {
        let start = |&(name, pins): &(&str, bool)| {
            let dataset = self.model.named(name).ok_or(name)?;
            Ok(match pins {
                true => State::Protected { dataset, came_by: None },
                false => State::Held { dataset, came_by: None, by_owners: true },
            })
        };
        let starts = questions.iter().map(start).collect::<Result<Vec<_>, String>>()?;
        let all = self.everything().map(|all| Coverage { is_remembered: true, ..all });
        Ok(all.map(|all| Stages::new(self.model, all, &starts)))
    }

    /// The search for every kind of protection. It is `None` if there is none, which saves searching a large schema.
    fn everything(&self) -> Option<Coverage<'_>> {
        let has_flags = || {
            self.model.datasets.iter().any(|dataset| dataset.hold_flag.is_some())
                || self.periods.earlier.iter().any(Earlier::keeps_any)
        };
        let by_ledger = Coverage::new(self.model, &self.shapes, Targets::Held(Cond::TRUE));
        let marked = Coverage { marks: Some(self), ..by_ledger };
        match self.shapes.is_empty() && self.orders.is_empty() {
            true => (self.heeds_flags && has_flags()).then_some(marked),
            false => Some(marked.by_lineage(&self.orphan_kinds, LineageTest::IsHeld)),
        }
    }

    /// What the legal holds cover, without the blockers that act like them.
    pub(crate) fn legal(&self) -> Coverage<'_> {
        let is_legal = Cond::Sql("t.hold_id IS NOT NULL".to_owned());
        Coverage::new(self.model, &self.shapes, Targets::Held(is_legal))
    }

    /// Whether the application has flagged the row. A flag that Lapse set only mirrors the ledger, and so doesn't
    /// count.
    fn is_flagged(&self, id: DatasetId, row: Row) -> Cond {
        let dataset = &self.model[id];
        let Some(flag) = &dataset.hold_flag else { return Cond::FALSE };
        let is_lapses = dataset.key_text(row).map(|key| {
            let names = format!("f.dataset = {} AND f.row_id = {key}", literal(&dataset.name));
            Cond::exists("lapse.flags", Row::Named("f"), Cond::Sql(names))
        });
        Cond::Sql(row.column(flag)).and(Cond::any(is_lapses).not())
    }

    fn is_kept_by_earlier_policy(&self, id: DatasetId, row: Row) -> Cond {
        Cond::any(self.periods.earlier.iter().map(|earlier| earlier.keeps(self.model, id, row)))
    }

    /// The search for the orders whose period the row is younger than. A row with no age of its own goes by a parent
    /// in the same scope, and with no such parent it is kept until the order is withdrawn.
    fn running_orders(&self, id: DatasetId, row: Row, state: State) -> Option<Coverage<'_>> {
        // An account's age says nothing about the age of its rows.
        let is_apart = matches!(state, State::Above { .. }) && self.model[id].kind.is_some();
        if self.orders.is_empty() || is_apart {
            return None;
        }
        let (model, dataset) = (self.model, &self.model[id]);
        let is_dated = |link: &&Link| {
            let parent = &model[link.parent];
            let is_certain = link.pairs.iter().all(|pair| pair.child.always_has_value());
            link.on_delete.owns() && is_certain && parent.kind.is_none() && parent.age().is_set()
        };
        let parents = model.links_of(id).filter(is_dated).filter(|_| !dataset.age().is_set());
        let goes_by_parent = Cond::any(parents.map(|link| {
            let scope = Coverage::new(model, &self.orders, Targets::Outer);
            let scope = scope.covering(link.parent, model.goes_by_owners(link));
            model.any_parent(link, row, scope.test(row.next()))
        }));
        let applies = Cond::any([
            Cond::Sql("t.kind = 'keep_at_least'".to_owned()).and(goes_by_parent.not()),
            Cond::Sql(format!("coalesce(t.narrowed_to, t.dataset) = {}", literal(&dataset.name))),
        ]);
        let is_running = applies.and(dataset.age().elapsed_by(row, "t.period").not());
        let targets = Targets::Probed(ORDERS, is_running);
        Some(Coverage::new(model, &self.orders, targets))
    }
}

impl Marks for Holds<'_> {
    fn marks(&self, id: DatasetId, row: Row, state: State) -> Vec<Cond> {
        let flag = self.heeds_flags.then(|| {
            Cond::any([self.is_flagged(id, row), self.is_kept_by_earlier_policy(id, row)])
        });
        let orders = self.running_orders(id, row, state);
        let ordered = orders.map(|orders| orders.covering(id, state.goes_by_owners()).test(row));
        flag.into_iter().chain(ordered).collect()
    }
}

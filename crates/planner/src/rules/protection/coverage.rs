//! The search, along links, for the rows that some scopes reach.

use lapse_events::SubjectKind;

use crate::model::{DatasetId, IdValue, Link, LinkId, Model, ORPHAN, OrphanKind};
use crate::rules::cleanup_owner::CleanupOwner;
use crate::rules::targets::{HOLDS, Shapes, Targets};
use crate::rules::walk::{Hop, Rule, Walk};
use crate::sql::{Cond, Ids, Row, literal};

pub struct Coverage<'a> {
    pub(super) model: &'a Model,
    pub(super) shapes: &'a Shapes,
    pub(super) targets: Targets,
    /// Set if hold flags and court orders count too.
    pub(super) marks: Option<&'a dyn Marks>,
    /// Set if orphan candidates count by their lineage. All owned parents then do, and the kinds of history that are
    /// listed.
    pub(super) lineage_test: Option<(&'a [OrphanKind], LineageTest)>,
    /// Whether the caller remembers the rows that it has asked about. The search may then go back to a parent, since
    /// that makes for fewer states.
    pub(super) is_remembered: bool,
}

pub(super) trait Marks: Sync {
    /// What protects a row besides a hold or, in [`State::Above`], the rows below it too.
    fn marks(&self, id: DatasetId, row: Row, state: State) -> Vec<Cond>;
}

/// What puts an orphan candidate in scope, going by the lineage of the row that left it.
#[derive(Clone, Copy)]
pub enum LineageTest {
    IsHeld,
    IsOf(SubjectKind),
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum State {
    /// Is this row held, or pinned from below? `came_by` leads to a parent that has been tested.
    Protected { dataset: DatasetId, came_by: Option<LinkId> },
    /// Is this row held?
    Held { dataset: DatasetId, came_by: Option<LinkId>, by_owners: bool },
    /// Does a hold on this row, or above it, reach down? Only holds that are narrowed as given count. A hold on an
    /// owner of this row counts too, but reaches only this row's own parts.
    Above { dataset: DatasetId, narrowed_to: Option<DatasetId>, id_tested: bool, by_owners: bool },
}

impl State {
    /// The search from a row of which nothing has been tested yet.
    pub(super) fn above(dataset: DatasetId, narrowed_to: Option<DatasetId>) -> Self {
        Self::Above { dataset, narrowed_to, id_tested: false, by_owners: true }
    }

    pub(super) fn goes_by_owners(self) -> bool {
        !matches!(self, Self::Above { by_owners: false, .. } | Self::Held { by_owners: false, .. })
    }
}

/// One upward search from a row.
pub(super) struct Search {
    pub(super) dataset: DatasetId,
    pub(super) narrowed_to: Option<DatasetId>,
    id_tested: bool,
    links: Vec<LinkId>,
}

impl Search {
    /// The ids in the row at which one of these scopes could start, each with its dataset.
    pub(super) fn ids(&self, coverage: &Coverage, row: Row) -> Vec<(IdValue, DatasetId)> {
        let Coverage { model, shapes, .. } = *coverage;
        let own = model[self.dataset].id_value(row).filter(|_| !self.id_tested);
        let links = self.links.iter().map(|link| &model[*link]);
        let held = links.filter_map(|link| Some((link.parent_id(row)?, link.parent)));
        let ids = own.map(|id| (id, self.dataset)).into_iter().chain(held);
        ids.filter(|(_, start)| shapes.has(model, *start, self.narrowed_to)).collect()
    }
}

impl<'a> Coverage<'a> {
    pub fn new(model: &'a Model, shapes: &'a Shapes, targets: Targets) -> Self {
        Self { model, shapes, targets, marks: None, lineage_test: None, is_remembered: false }
    }

    pub fn by_lineage(self, orphan_kinds: &'a [OrphanKind], lineage_test: LineageTest) -> Self {
        Self { lineage_test: Some((orphan_kinds, lineage_test)), ..self }
    }

    /// Whether the row is an orphan candidate, left by one that was in scope.
    pub(super) fn in_scope_by_lineage(&self, search: &Search, row: Row) -> Vec<Cond> {
        let (model, Some((found, lineage_test))) = (self.model, self.lineage_test) else {
            return Vec::new();
        };
        let name = |id: DatasetId| format!(" || lapse.name({}, '')", literal(&model[id].name));
        let names =
            String::from_iter([search.dataset].into_iter().chain(search.narrowed_to).map(name));
        let is_held =
            |lineage: &str| Cond::Sql(format!("lapse.is_held({lineage}{names}, {ORPHAN}.age)"));
        let test = match lineage_test {
            LineageTest::IsOf(kind) => CleanupOwner::Erasure(kind).claims(model),
            LineageTest::IsHeld => is_held(&format!("{ORPHAN}.lineage")),
        };
        let counts = |it: &OrphanKind| matches!(it, OrphanKind::Parent(_)) || found.contains(it);
        let orphan_kinds = model.orphan_kinds_in(search.dataset).into_iter().filter(counts);
        let noted = orphan_kinds.flat_map(|orphan| model.is_orphan(orphan, row, &test));
        let lost = search.links.iter().filter(|link| model.can_lose_owner(**link)).map(|link| {
            match lineage_test {
                LineageTest::IsHeld => model.may_be_held_without_parent(*link, row, is_held),
                LineageTest::IsOf(kind) => model.was_owned_by_given(*link, row, kind),
            }
        });
        noted.chain(lost).collect()
    }

    /// Whether a scope starts at this id of the dataset `start`.
    fn starts_at(&self, id: IdValue, start: DatasetId, narrowed_to: Option<DatasetId>) -> Cond {
        let shape = Cond::Sql(Shapes::sql(self.model, start, narrowed_to));
        let is_listed = |table, shape: Cond, filter: &Cond| {
            Cond::exists(table, Row::Named("t"), shape.and(id.is("t.row_id")).and(filter.clone()))
        };
        match &self.targets {
            Targets::Given => id.is_among(Ids),
            Targets::Outer => shape.and(id.is("t.row_id")),
            Targets::Held(filter) => {
                let (ids, rows) = (id.cast("t.row_id"), shape.and(filter.clone()));
                id.test(&format!("IN (SELECT {ids} FROM {HOLDS} t WHERE {rows})"))
            }
            Targets::Probed(table, filter) => is_listed(table, shape, filter),
            Targets::Widened(table, filter) => {
                let any_shape = format!("t.dataset = {}", literal(&self.model[start].name));
                is_listed(table, Cond::Sql(any_shape), filter)
            }
            Targets::Near { table, as_set } => {
                let narrows =
                    if narrowed_to.is_some() { " AND t.narrowed_to IS NOT NULL" } else { "" };
                let rows = format!("t.dataset = {}{narrows}", literal(&self.model[start].name));
                match as_set {
                    true => id.test(&format!(
                        "IN (SELECT {} FROM {table} t WHERE {rows})",
                        id.cast("t.row_id")
                    )),
                    false => is_listed(table, Cond::Sql(rows), &Cond::TRUE),
                }
            }
        }
    }

    pub fn covered(self, dataset: DatasetId) -> Walk<'a, Self> {
        self.covering(dataset, true)
    }

    pub(super) fn covering(self, dataset: DatasetId, by_owners: bool) -> Walk<'a, Self> {
        Walk::new(self.model, self, State::Held { dataset, came_by: None, by_owners })
    }

    pub(crate) fn covered_or_pinned(self, dataset: DatasetId) -> Walk<'a, Self> {
        Walk::new(self.model, self, State::Protected { dataset, came_by: None })
    }

    /// The rows through which a scope reaches further down, credentials too.
    pub fn passed_through(self, dataset: DatasetId) -> Walk<'a, Self> {
        Walk::new(self.model, self, State::above(dataset, None))
    }

    pub(super) fn searches(&self, state: State) -> Vec<Search> {
        let dataset = self.dataset(state);
        let links = |keep: &dyn Fn(LinkId) -> bool| {
            self.model[dataset].links.iter().copied().filter(|link| keep(*link)).collect()
        };
        let mut searches = vec![match state {
            State::Above { narrowed_to, id_tested, .. } => {
                let links = links(&|link| self.model[link].on_delete.owns());
                Search { dataset, narrowed_to, id_tested, links }
            }
            _ if self.model[dataset].is_credential => return Vec::new(),
            State::Held { came_by, .. } | State::Protected { came_by, .. } => {
                let links = links(&|link| Some(link) != came_by);
                Search { dataset, narrowed_to: None, id_tested: false, links }
            }
        }];
        if searches[0].narrowed_to.is_some() || !self.shapes.narrows_to(self.model, dataset) {
            return searches;
        }
        match (&self.targets, state) {
            // One narrowed search stands for them all. It only adds the links that the other doesn't follow.
            (Targets::Near { .. }, State::Above { .. }) => {
                let links = links(&|link| !self.model[link].on_delete.owns());
                searches.push(Search {
                    dataset,
                    narrowed_to: Some(DatasetId(0)),
                    id_tested: true,
                    links,
                });
            }
            (Targets::Near { .. } | Targets::Widened(..), _) => {}
            _ => {
                let links = links(&|_| true);
                searches.push(Search {
                    dataset,
                    narrowed_to: Some(dataset),
                    id_tested: false,
                    links,
                });
            }
        }
        searches
    }
}

impl Rule for Coverage<'_> {
    type State = State;

    fn dataset(&self, state: State) -> DatasetId {
        let (State::Protected { dataset, .. }
        | State::Held { dataset, .. }
        | State::Above { dataset, .. }) = state;
        dataset
    }

    fn goals(&self, state: State, row: Row) -> Vec<Cond> {
        let mut goals = Vec::new();
        for search in self.searches(state) {
            if state.goes_by_owners() {
                goals.extend(self.in_scope_by_lineage(&search, row));
            }
            if let Some(holds) = self.marks.filter(|_| search.narrowed_to.is_none()) {
                goals.extend(holds.marks(search.dataset, row, state));
            }
            let names = |(id, start)| self.starts_at(id, start, search.narrowed_to);
            goals.extend(search.ids(self, row).into_iter().map(names));
        }
        goals
    }

    fn hops(&self, state: State) -> Vec<(Hop, State)> {
        let mut hops = Vec::new();
        for Search { dataset, narrowed_to, links, .. } in self.searches(state) {
            hops.extend(links.into_iter().map(|id| {
                let Link { parent: dataset, holds_id: id_tested, .. } = self.model[id];
                let by_owners = self.model.goes_by_owners(&self.model[id]);
                (Hop::ToParent(id), State::Above { dataset, narrowed_to, id_tested, by_owners })
            }));
            let owning = self.model.owning_links(dataset).into_iter();
            for id in owning.filter(|_| state.goes_by_owners()) {
                hops.push((Hop::ToChild(id), State::above(self.model[id].child, narrowed_to)));
            }
        }
        if let State::Protected { dataset: parent, .. } = state {
            let pinning = self.model[parent].children.iter().filter(|id| self.model[**id].pins);
            hops.extend(pinning.map(|&id| {
                // A credential is not searched upward, so its children have to do that.
                let goes_back = self.model[parent].is_credential
                    || self.is_remembered && self.model.has_one_parent(id);
                let came_by = Some(id).filter(|_| !goes_back);
                let dataset = self.model[id].child;
                let child = match self.model[id].on_delete.owns() {
                    true => State::Protected { dataset, came_by },
                    false => State::Held { dataset, came_by, by_owners: true },
                };
                (Hop::ToChild(id), child)
            }));
        }
        hops
    }
}

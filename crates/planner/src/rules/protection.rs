//! Is this row protected? It is *covered* if a hold, a hold flag or a court order reaches it from above,
//! and *pinned* if a covered row refers to it. Steps, inspections and the guard all ask here.

mod keepers;
pub(super) mod lasting;

use std::collections::BTreeSet;

use lapse_events::SubjectKind;

use super::claimant::Claimant;
use super::periods::Periods;
use super::targets::{HoldShape, ORDERS, Shapes, Targets, Terms};
use super::walk::{Hop, Rule, Stages, Walk};
use crate::model::{DatasetId, END, End, IdValue, Link, LinkId, Model};
use crate::sql::{Cond, ROW, Row, literal};

/// The holds and the terms that SQL is written for.
#[derive(Clone)]
pub struct Holds<'a> {
    model: &'a Model,
    shapes: Shapes,
    heeds_flags: bool,
    /// Where the orders of both kinds start.
    orders: Shapes,
    pub(crate) periods: Periods<'a>,
    /// The kinds of loose end of which the ledger has some.
    pub(crate) ends: Vec<End>,
}

impl<'a> Holds<'a> {
    /// Fails with the name of a dataset that a hold needs and the model can't provide.
    pub fn new(model: &'a Model, shapes: &[HoldShape]) -> Result<Self, String> {
        Ok(Self {
            shapes: Shapes::resolve(model, shapes)?,
            heeds_flags: true,
            ..Self::disregarded(model)
        })
    }

    /// Fails as [`Self::new`] does.
    pub fn under(mut self, terms: &Terms) -> Result<Self, String> {
        let Terms { settings, keep_orders, delete_orders } = terms;
        self.orders = Shapes::resolve(self.model, &[&keep_orders[..], delete_orders].concat())?;
        self.periods.shortened = Shapes::resolve(self.model, delete_orders)?;
        self.periods.chosen = settings.iter().cloned().collect();
        Ok(self)
    }

    /// `found` has the dataset and the link of each kind of entry in `lapse.loose_ends`.
    pub fn with_loose_ends(self, found: &[(String, String)]) -> Self {
        let ends = found.iter().filter_map(|(dataset, link)| self.model.end_named(dataset, link));
        Self { ends: ends.collect(), ..self }
    }

    /// The datasets in which there may be loose ends for this claimant, in order, each by its place in the policy.
    pub fn follow_ups(&self, claimant: Claimant) -> BTreeSet<usize> {
        let model = self.model;
        let ties_shell = |id: &DatasetId| {
            claimant.subjects().is_some()
                && model.owning_links(*id).iter().any(|link| model.may_tie_shell(*link))
        };
        self.ends
            .iter()
            .map(|end| model.dataset_of(*end))
            .chain(model.owned().filter(ties_shell))
            .map(|id| id.0)
            .collect()
    }

    /// As if nothing were held, flagged, chosen or ordered.
    pub fn disregarded(model: &'a Model) -> Self {
        let (shapes, orders, ends) = Default::default();
        Self { model, ends, shapes, heeds_flags: false, orders, periods: Periods::of_policy(model) }
    }

    /// The same periods with nothing protected. What is left over then, only a hold is keeping.
    pub fn lifted(self) -> Self {
        Self { periods: self.periods, ends: self.ends, ..Self::disregarded(self.model) }
    }

    /// Whether some court order makes rows of this dataset due.
    pub fn has_delete_order(&self, dataset: &str) -> bool {
        let is_ordered = |id| self.periods.is_past_order(id, ROW) != Cond::FALSE;
        self.model.named(dataset).is_some_and(is_ordered)
    }

    /// Only the application's flags.
    pub(crate) fn of_flags(model: &'a Model) -> Self {
        Self { heeds_flags: true, ..Self::disregarded(model) }
    }

    pub(crate) fn cover(&self, dataset: DatasetId, row: Row) -> Cond {
        self.everything().map_or(Cond::FALSE, |all| all.covered(dataset).test(row))
    }

    pub(crate) fn cover_or_pin(&self, dataset: DatasetId, row: Row) -> Cond {
        self.everything().map_or(Cond::FALSE, |all| all.covered_or_pinned(dataset).test(row))
    }

    /// Either of those, for one of the rows that meet `among`.
    pub(crate) fn protect_among(&self, dataset: DatasetId, pins: bool, among: &Cond) -> Cond {
        let search = if pins { Coverage::covered_or_pinned } else { Coverage::covered };
        self.everything().map_or(Cond::FALSE, |all| search(all, dataset).test_among(ROW, among))
    }

    /// Either of those in stages, for some datasets, each with whether pins count. Gives the first stage of each too.
    pub(crate) fn in_stages(
        &self,
        asked: &[(DatasetId, bool)],
    ) -> Option<(Stages<'_, Coverage<'_>>, Vec<Option<usize>>)> {
        let start = |&(dataset, pins): &(DatasetId, bool)| match pins {
            true => State::Protected { dataset, came_by: None },
            false => State::Held { dataset, came_by: None, by_owners: true },
        };
        let starts = Vec::from_iter(asked.iter().map(start));
        let all = Coverage { is_remembered: true, ..self.everything()? };
        let stages = Stages::new(self.model, all, &starts);
        let first = starts.into_iter().map(|start| stages.of(start)).collect();
        Some((stages, first))
    }

    /// `None` saves searching a large schema for what can't be there.
    fn everything(&self) -> Option<Coverage<'_>> {
        let has_flags = || self.model.datasets.iter().any(|dataset| dataset.hold_flag.is_some());
        let by_ledger = Coverage::new(self.model, &self.shapes, Targets::Held(Cond::TRUE));
        let marked = Coverage { marks: Some(self), ..by_ledger };
        match self.shapes.is_empty() && self.orders.is_empty() {
            true => (self.heeds_flags && has_flags()).then_some(marked),
            false => Some(marked.recalling(&self.ends, Recall::IsHeld)),
        }
    }

    /// What the legal holds cover, without the blockers that act like them.
    pub(crate) fn legal(&self) -> Coverage<'_> {
        let is_legal = Cond::Sql("t.hold_id IS NOT NULL".to_owned());
        Coverage::new(self.model, &self.shapes, Targets::Held(is_legal))
    }

    /// What protects a row besides a hold or, in [`State::Above`], the rows below it too.
    fn marks(&self, id: DatasetId, row: Row, state: State) -> Vec<Cond> {
        let flag = self.heeds_flags.then(|| self.is_flagged(id, row));
        let orders = self.running_orders(id, row, state);
        flag.into_iter()
            .chain(orders.map(|orders| orders.covering(id, state.goes_by_owners()).test(row)))
            .collect()
    }

    /// A flag that Lapse set only mirrors the ledger.
    fn is_flagged(&self, id: DatasetId, row: Row) -> Cond {
        let dataset = &self.model[id];
        let Some(flag) = &dataset.hold_flag else { return Cond::FALSE };
        let is_lapses = dataset.key_text(row).map(|key| {
            let names = format!("f.dataset = {} AND f.row_id = {key}", literal(&dataset.name));
            Cond::exists("lapse.flags", Row::Named("f"), Cond::Sql(names))
        });
        Cond::Sql(row.column(flag)).and(Cond::any(is_lapses).not())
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
            let is_certain = link.pairs.iter().all(|pair| dataset.always_has(&pair.child));
            link.on_delete.owns() && is_certain && parent.kind.is_none() && parent.age().is_set()
        };
        let parents = model.links_of(id).filter(is_dated).filter(|_| !dataset.age().is_set());
        let goes_by_parent = Cond::any(parents.map(|link| {
            let (scope, above) = (Coverage::new(model, &self.orders, Targets::Outer), row.next());
            let is_in_scope = link
                .joins(row, above)
                .and(scope.covering(link.parent, self.model.goes_by_owners(link)).test(above));
            Cond::exists(&model[link.parent].table.sql(), above, is_in_scope)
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

/// The search for what some scopes reach.
pub(crate) struct Coverage<'a> {
    model: &'a Model,
    shapes: &'a Shapes,
    targets: Targets,
    /// Whose flags and orders count too.
    marks: Option<&'a Holds<'a>>,
    /// With the history that counts, beside all owned parents.
    recall: Option<(&'a [End], Recall)>,
    /// Whether the caller asks about no row twice. Then fewer states save more than not going back to a parent does.
    is_remembered: bool,
}

/// What puts a loose end in scope, going by the lineage of the row that left it.
#[derive(Clone, Copy)]
pub(crate) enum Recall {
    IsHeld,
    IsOf(SubjectKind),
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum State {
    /// Is this row held, or pinned from below? `came_by` leads to a parent that has been tested.
    Protected { dataset: DatasetId, came_by: Option<LinkId> },
    /// Is this row held?
    Held { dataset: DatasetId, came_by: Option<LinkId>, by_owners: bool },
    /// Does a hold on this row, or above it, reach down? Only holds narrowed as given count. One on a row that owns
    /// this one does too, but only to this one's own parts.
    Above { dataset: DatasetId, narrowed_to: Option<DatasetId>, id_tested: bool, by_owners: bool },
}

impl State {
    fn goes_by_owners(self) -> bool {
        !matches!(self, Self::Above { by_owners: false, .. } | Self::Held { by_owners: false, .. })
    }
}

/// One upward search from a row.
struct Search {
    dataset: DatasetId,
    narrowed_to: Option<DatasetId>,
    id_tested: bool,
    links: Vec<LinkId>,
}

impl Search {
    /// The ids in the row at which a scope could start, each with its dataset.
    fn ids<'s>(
        &'s self,
        model: &'s Model,
        row: Row,
    ) -> impl Iterator<Item = (Option<IdValue>, DatasetId)> + 's {
        let own = (!self.id_tested).then(|| (model[self.dataset].id_value(row), self.dataset));
        own.into_iter().chain(
            self.links.iter().map(move |link| (model[*link].parent_id(row), model[*link].parent)),
        )
    }
}

impl<'a> Coverage<'a> {
    pub(crate) fn new(model: &'a Model, shapes: &'a Shapes, targets: Targets) -> Self {
        Self { model, shapes, targets, marks: None, recall: None, is_remembered: false }
    }

    pub(crate) fn recalling(self, ends: &'a [End], recall: Recall) -> Self {
        Self { recall: Some((ends, recall)), ..self }
    }

    /// Whether the row is a loose end, left by one that was in scope.
    fn recalls(&self, search: &Search, row: Row) -> Vec<Cond> {
        let (model, Some((found, recall))) = (self.model, self.recall) else { return Vec::new() };
        let name = |id: DatasetId| format!(" || lapse.name({}, '')", literal(&model[id].name));
        let test = match recall {
            Recall::IsOf(kind) => Claimant::Erasure(kind).claims(model),
            Recall::IsHeld => {
                let names = String::from_iter(
                    [search.dataset].into_iter().chain(search.narrowed_to).map(name),
                );
                Cond::Sql(format!("lapse.is_held({END}.lineage{names}, {END}.age)"))
            }
        };
        let ends = model
            .ends_in(search.dataset)
            .into_iter()
            .filter(|end| matches!(end, End::Parent(_)) || found.contains(end));
        ends.flat_map(|end| model.is_loose(end, row, &test)).collect()
    }

    pub(crate) fn covered(self, dataset: DatasetId) -> Walk<'a, Self> {
        self.covering(dataset, true)
    }

    fn covering(self, dataset: DatasetId, by_owners: bool) -> Walk<'a, Self> {
        Walk::new(self.model, self, State::Held { dataset, came_by: None, by_owners })
    }

    pub(crate) fn covered_or_pinned(self, dataset: DatasetId) -> Walk<'a, Self> {
        Walk::new(self.model, self, State::Protected { dataset, came_by: None })
    }

    /// The rows through which a scope reaches further down, credentials too.
    pub(crate) fn passed_through(self, dataset: DatasetId) -> Walk<'a, Self> {
        Walk::new(
            self.model,
            self,
            State::Above { dataset, narrowed_to: None, id_tested: false, by_owners: true },
        )
    }

    fn searches(&self, state: State) -> Vec<Search> {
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
        let is_narrowed_to = !matches!(self.targets, Targets::Widened(..))
            && self.shapes.narrows_to(self.model, dataset);
        if is_narrowed_to && searches[0].narrowed_to.is_none() {
            let links = links(&|_| true);
            searches.push(Search { dataset, narrowed_to: Some(dataset), id_tested: false, links });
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
                goals.extend(self.recalls(&search, row));
            }
            if let Some(holds) = self.marks.filter(|_| search.narrowed_to.is_none()) {
                goals.extend(holds.marks(search.dataset, row, state));
            }
            let names = |(id, start)| {
                self.targets.names((self.model, self.shapes), id, start, search.narrowed_to)
            };
            goals.extend(search.ids(self.model, row).map(names));
        }
        goals
    }

    fn hops(&self, state: State) -> Vec<(Hop, State)> {
        let mut hops = Vec::new();
        for Search { dataset, narrowed_to, links, .. } in self.searches(state) {
            hops.extend(links.into_iter().map(|id| {
                let Link { parent: dataset, holds_id: id_tested, .. } = self.model[id];
                (
                    Hop::ToParent(id),
                    State::Above {
                        dataset,
                        narrowed_to,
                        id_tested,
                        by_owners: self.model.goes_by_owners(&self.model[id]),
                    },
                )
            }));
            let owning =
                self.model.owning_links(dataset).into_iter().filter(|_| state.goes_by_owners());
            hops.extend(owning.map(|id| {
                (
                    Hop::ToChild(id),
                    State::Above {
                        dataset: self.model[id].child,
                        narrowed_to,
                        id_tested: false,
                        by_owners: true,
                    },
                )
            }));
        }
        if let State::Protected { dataset: parent, .. } = state {
            hops.extend(self.model[parent].children.iter().map(|&id| {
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

impl Model {
    /// Whether a hold or an order that starts in one dataset can cover any row of another.
    pub fn can_cover(&self, start: &str, dataset: &str) -> bool {
        let (Some(start), Some(dataset)) = (self.named(start), self.named(dataset)) else {
            return false;
        };
        let shapes = Shapes::Known([(start, None)].into());
        Coverage::new(self, &shapes, Targets::Given).covered(dataset).test(ROW) != Cond::FALSE
    }
}

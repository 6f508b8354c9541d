//! Which rows a scope covers, and which rows those pin.

use std::collections::BTreeSet;

use crate::key::{IDS, IdValue};
use crate::model::{DatasetId, LinkId, Model};
use crate::sql::{Cond, Row, literal};
use crate::walk::{Hop, Rule, Walk};

/// Where scopes start, with the dataset that narrows each. Their ids stay in the ledger; knowing
/// the shapes lets the SQL leave out every search that can't find one.
#[derive(Clone)]
pub(crate) enum Shapes {
    Known(BTreeSet<(DatasetId, Option<DatasetId>)>),
    /// For SQL that has to outlast the holds of this moment.
    Any,
}

impl Default for Shapes {
    fn default() -> Self {
        Self::Known(BTreeSet::new())
    }
}

impl Shapes {
    pub(crate) fn has(&self, model: &Model, start: DatasetId, narrowed: Option<DatasetId>) -> bool {
        match self {
            Self::Known(shapes) => shapes.contains(&(start, narrowed)),
            Self::Any if narrowed.is_some() => model[start].kind.is_some(),
            Self::Any => !model[start].is_credential,
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        matches!(self, Self::Known(shapes) if shapes.is_empty())
    }

    fn narrows_to(&self, model: &Model, dataset: DatasetId) -> bool {
        match self {
            Self::Known(shapes) => shapes.iter().any(|(_, narrowed)| *narrowed == Some(dataset)),
            Self::Any => !model[dataset].is_credential,
        }
    }

    /// Picks the shape's rows from a table of targets called `t`.
    pub(crate) fn sql(model: &Model, start: DatasetId, narrowed_to: Option<DatasetId>) -> String {
        let name = |id: DatasetId| literal(&model[id].name);
        let narrowed = narrowed_to.map_or("IS NULL".to_owned(), |id| format!("= {}", name(id)));
        format!("t.dataset = {} AND t.narrowed_to {narrowed}", name(start))
    }
}

/// The rows of the ledger, called `t`, that say where scopes start.
#[derive(Clone)]
pub(crate) enum Targets {
    /// Those of `hold_targets` that meet the condition, read once for many rows.
    Held(Cond),
    /// None: the scopes start at the ids in `$2`.
    Given,
    /// Those of this table that meet the condition, looked up for each row.
    Probed(&'static str, Cond),
    /// The same, however they are narrowed.
    Widened(&'static str, Cond),
}

/// What holds a row besides a scope. Its `bool` asks whether that reaches the rows below too.
pub(crate) type Marks<'a> = &'a dyn Fn(DatasetId, Row, bool) -> Vec<Cond>;

pub(crate) struct Coverage<'a> {
    pub(crate) model: &'a Model,
    pub(crate) shapes: &'a Shapes,
    pub(crate) targets: Targets,
    pub(crate) marks: Marks<'a>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum State {
    /// Is this row held, or pinned from below? `came_by` leads to a parent that has been tested.
    Protected { dataset: DatasetId, came_by: Option<LinkId> },
    /// Is this row held?
    Held { dataset: DatasetId, came_by: Option<LinkId> },
    /// Does a hold on this row, or above it, reach down? Only holds narrowed as given count.
    Owner { dataset: DatasetId, narrowed_to: Option<DatasetId>, id_tested: bool },
}

/// One upward search from a row.
struct Search {
    dataset: DatasetId,
    narrowed_to: Option<DatasetId>,
    id_tested: bool,
    links: Vec<LinkId>,
}

impl<'a> Coverage<'a> {
    pub(crate) fn new(model: &'a Model, shapes: &'a Shapes, targets: Targets) -> Self {
        Self { model, shapes, targets, marks: &|_, _, _| Vec::new() }
    }

    pub(crate) fn covered(self, dataset: DatasetId) -> Walk<'a, Self> {
        Walk::new(self.model, self, State::Held { dataset, came_by: None })
    }

    pub(crate) fn covered_or_pinned(self, dataset: DatasetId) -> Walk<'a, Self> {
        Walk::new(self.model, self, State::Protected { dataset, came_by: None })
    }

    /// The rows through which a scope reaches further down, credentials too.
    pub(crate) fn passed_through(self, dataset: DatasetId) -> Walk<'a, Self> {
        Walk::new(self.model, self, State::Owner { dataset, narrowed_to: None, id_tested: false })
    }

    fn searches(&self, state: State) -> Vec<Search> {
        let dataset = self.dataset(state);
        let links = |keep: &dyn Fn(LinkId) -> bool| {
            self.model[dataset].links.iter().copied().filter(|link| keep(*link)).collect()
        };
        let mut searches = vec![match state {
            State::Owner { narrowed_to, id_tested, .. } => {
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

    fn names(
        &self,
        id: Option<IdValue>,
        dataset: DatasetId,
        narrowed_to: Option<DatasetId>,
    ) -> Cond {
        let Some(id) = id.filter(|_| self.shapes.has(self.model, dataset, narrowed_to)) else {
            return Cond::FALSE;
        };
        let shape = Shapes::sql(self.model, dataset, narrowed_to);
        let (table, shape, filter) = match &self.targets {
            Targets::Given => return id.is_among(IDS),
            Targets::Held(filter) => {
                return id.test(&format!(
                    "IN (SELECT t.row_id::{} FROM lapse.hold_targets t WHERE {})",
                    id.type_name,
                    Cond::Sql(shape).and(filter.clone())
                ));
            }
            Targets::Probed(table, filter) => (table, shape, filter),
            Targets::Widened(table, filter) => {
                (table, format!("t.dataset = {}", literal(&self.model[dataset].name)), filter)
            }
        };
        let names = Cond::Sql(format!("{shape} AND t.row_id = {}", id.text));
        Cond::exists(table, Row::Named("t"), names.and(filter.clone()))
    }
}

impl Rule for Coverage<'_> {
    type State = State;

    fn dataset(&self, state: State) -> DatasetId {
        let (State::Protected { dataset, .. }
        | State::Held { dataset, .. }
        | State::Owner { dataset, .. }) = state;
        dataset
    }

    fn goals(&self, state: State, row: Row) -> Vec<Cond> {
        let mut goals = Vec::new();
        for Search { dataset, narrowed_to, id_tested, links } in self.searches(state) {
            if narrowed_to.is_none() {
                goals.extend((self.marks)(dataset, row, matches!(state, State::Owner { .. })));
            }
            if !id_tested {
                goals.push(self.names(self.model[dataset].id_value(row), dataset, narrowed_to));
            }
            let links = links.into_iter().map(|link| &self.model[link]);
            goals.extend(
                links.map(|link| self.names(link.parent_id(row), link.parent, narrowed_to)),
            );
        }
        goals
    }

    fn hops(&self, state: State) -> Vec<(Hop, State)> {
        let mut hops = Vec::new();
        for Search { narrowed_to, links, .. } in self.searches(state) {
            hops.extend(links.into_iter().map(|id| {
                let (dataset, id_tested) = (self.model[id].parent, self.model[id].holds_id);
                (Hop::ToParent(id), State::Owner { dataset, narrowed_to, id_tested })
            }));
        }
        if let State::Protected { dataset: parent, .. } = state {
            hops.extend(self.model[parent].children.iter().map(|&id| {
                // A credential is not searched upward, so its children have to do that.
                let came_by = Some(id).filter(|_| !self.model[parent].is_credential);
                let dataset = self.model[id].child;
                let child = match self.model[id].on_delete.owns() {
                    true => State::Protected { dataset, came_by },
                    false => State::Held { dataset, came_by },
                };
                (Hop::ToChild(id), child)
            }));
        }
        hops
    }
}

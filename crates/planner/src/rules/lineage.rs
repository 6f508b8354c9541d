//! Every place where a hold could start and cover a row, noted before the row goes.

use super::walk::{Hop, Rule, Walk};
use crate::model::{DatasetId, IdValue, LinkId, Model};
use crate::sql::{Cond, Row, literal};

/// A text array, as `lapse.is_held` takes it.
pub(crate) fn lineage(model: &Model, dataset: DatasetId, row: Row) -> String {
    gather(model, State { dataset, is_first: true, by_owners: true }, row)
}

/// The part of it that also reaches the rows below this one.
pub(super) fn passed_down(model: &Model, dataset: DatasetId, row: Row) -> String {
    gather(model, State { dataset, is_first: false, by_owners: true }, row)
}

fn gather(model: &Model, start: State, row: Row) -> String {
    format!("array_remove({}, NULL)", Walk::new(model, Lineage(model), start).gather(row))
}

struct Lineage<'a>(&'a Model);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct State {
    dataset: DatasetId,
    /// Whether this is the row itself.
    is_first: bool,
    /// Whether the rows that own this one count. They count for an owned parent and its own parts, and not for rows
    /// that share it.
    by_owners: bool,
}

impl Lineage<'_> {
    /// A hold reaches across an `anonymize` or `detach` link only as its last step.
    fn links(&self, state: State) -> impl Iterator<Item = LinkId> {
        let links = self.0[state.dataset].links.iter().copied();
        links.filter(move |link| state.is_first || self.0[*link].on_delete.owns())
    }
}

impl Rule for Lineage<'_> {
    type State = State;

    fn dataset(&self, state: State) -> DatasetId {
        state.dataset
    }

    fn goals(&self, _state: State, _row: Row) -> Vec<Cond> {
        vec![Cond::TRUE]
    }

    fn names(&self, state: State, row: Row) -> Vec<String> {
        let model = self.0;
        let name =
            |id: DatasetId, text: &str| format!("lapse.name({}, {text})", literal(&model[id].name));
        let named = |id, value: Option<IdValue>| value.map(|value| name(id, &value.text));
        // Read from the link as well, since the parent may be gone.
        let links = self.links(state).map(|link| &model[link]);
        let parents = links.filter_map(|link| named(link.parent, link.parent_id(row)));
        let own = named(state.dataset, model[state.dataset].id_value(row));
        [name(state.dataset, "''")].into_iter().chain(own).chain(parents).collect()
    }

    fn lists_of_names(&self, state: State, row: Row) -> Vec<String> {
        let orphan_kinds =
            self.0.orphan_kinds_in(state.dataset).into_iter().filter(|_| state.by_owners);
        orphan_kinds.map(|orphan| self.0.former_lineage(orphan, row)).collect()
    }

    fn hops(&self, state: State) -> Vec<(Hop, State)> {
        let model = self.0;
        let next = |dataset, by_owners| State { dataset, is_first: false, by_owners };
        let up = self.links(state).map(|link| {
            (Hop::ToParent(link), next(model[link].parent, model.goes_by_owners(&model[link])))
        });
        let owning = model.owning_links(state.dataset).into_iter().filter(|_| state.by_owners);
        up.chain(owning.map(|link| (Hop::ToChild(link), next(model[link].child, true)))).collect()
    }
}

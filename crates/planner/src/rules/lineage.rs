//! Every place where a hold could start and cover a row, noted before the row goes.

use super::walk::{Hop, Rule, Walk};
use crate::model::{DatasetId, IdValue, LinkId, Model};
use crate::sql::{Cond, Row, literal};

/// A text array, as `lapse.is_held` takes it.
pub(crate) fn lineage(model: &Model, dataset: DatasetId, row: Row) -> String {
    format!("array_remove({}, NULL)", Walk::new(model, Lineage(model), (dataset, true)).gather(row))
}

struct Lineage<'a>(&'a Model);

impl Lineage<'_> {
    /// A hold reaches across an `anonymize` or `detach` link only as its last step.
    fn links(&self, (dataset, is_first): (DatasetId, bool)) -> impl Iterator<Item = LinkId> {
        let links = self.0[dataset].links.iter().copied();
        links.filter(move |link| is_first || self.0[*link].on_delete.owns())
    }
}

impl Rule for Lineage<'_> {
    /// With whether this is the row itself.
    type State = (DatasetId, bool);

    fn dataset(&self, state: Self::State) -> DatasetId {
        state.0
    }

    fn goals(&self, _state: Self::State, _row: Row) -> Vec<Cond> {
        vec![Cond::TRUE]
    }

    fn names(&self, state: Self::State, row: Row) -> Vec<String> {
        let model = self.0;
        let name =
            |id: DatasetId, text: &str| format!("lapse.name({}, {text})", literal(&model[id].name));
        let named = |id, value: Option<IdValue>| value.map(|value| name(id, &value.text));
        // Read from the link as well, since the parent may be gone.
        let parents = self
            .links(state)
            .filter_map(|link| named(model[link].parent, model[link].parent_id(row)));
        let own = named(state.0, model[state.0].id_value(row));
        [name(state.0, "''")].into_iter().chain(own).chain(parents).collect()
    }

    fn hops(&self, state: Self::State) -> Vec<(Hop, Self::State)> {
        self.links(state).map(|link| (Hop::ToParent(link), (self.0[link].parent, false))).collect()
    }
}

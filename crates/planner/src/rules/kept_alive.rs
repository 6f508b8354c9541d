//! Which expired rows stay whole because something below them is not due.

use lapse_policy::OnDelete;

use super::periods::Periods;
use super::walk::{Hop, Rule, Walk};
use crate::model::DatasetId;
use crate::sql::{Cond, Row};

pub(crate) fn kept_alive<'a>(periods: &'a Periods, top: DatasetId) -> Walk<'a, impl Rule> {
    Walk::new(periods.model, KeptAlive { periods, top }, None)
}

struct KeptAlive<'a> {
    periods: &'a Periods<'a>,
    top: DatasetId,
}

impl Rule for KeptAlive<'_> {
    /// `None` for the expired row, else the dataset of a row below it.
    type State = Option<DatasetId>;

    fn dataset(&self, state: Self::State) -> DatasetId {
        state.unwrap_or(self.top)
    }

    fn goals(&self, state: Self::State, row: Row) -> Vec<Cond> {
        let Some(id) = state else { return Vec::new() };
        let dataset = &self.periods.model[id];
        if dataset.kind.is_some() || (dataset.immutable && id != self.top) {
            return vec![Cond::TRUE];
        }
        let may_go = match dataset.delete_after.is_some() || id == self.top {
            true => self.periods.is_due(id, row),
            false => self.periods.may_touch(id, row),
        };
        vec![may_go.not()]
    }

    fn hops(&self, state: Self::State) -> Vec<(Hop, Self::State)> {
        let model = self.periods.model;
        let links = model[self.dataset(state)].children.iter();
        let links = links.filter(|link| model[**link].on_delete == OnDelete::Delete);
        links.map(|link| (Hop::ToChild(*link), Some(model[*link].child))).collect()
    }
}

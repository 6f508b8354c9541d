//! Which expired rows stay whole because something below them is not due.

use lapse_policy::OnDelete;

use super::Periods;
use crate::model::{DatasetId, Model};
use crate::sql::{Cond, Row};
use crate::walk::{Hop, Rule, Walk};

pub(crate) fn is_kept_alive(periods: &Periods, top: DatasetId, row: Row) -> Cond {
    let model = periods.model;
    Walk::new(model, Lifeline { model, periods, top }, None).test(row)
}

/// The same for one of the rows that meet `among`.
pub(crate) fn is_kept_alive_among(
    periods: &Periods,
    top: DatasetId,
    row: Row,
    among: &Cond,
) -> Cond {
    let model = periods.model;
    Walk::new(model, Lifeline { model, periods, top }, None).test_among(row, among)
}

struct Lifeline<'a> {
    model: &'a Model,
    periods: &'a Periods<'a>,
    top: DatasetId,
}

impl Rule for Lifeline<'_> {
    /// `None` for the expired row, else the dataset of a row below it.
    type State = Option<DatasetId>;

    fn dataset(&self, state: Self::State) -> DatasetId {
        state.unwrap_or(self.top)
    }

    fn goals(&self, state: Self::State, row: Row) -> Vec<Cond> {
        let Some(id) = state else { return Vec::new() };
        let dataset = &self.model[id];
        if dataset.kind.is_some() || (dataset.immutable && id != self.top) {
            return vec![Cond::TRUE];
        }
        let may_go = match dataset.delete_after.is_some() || id == self.top {
            true => self.periods.is_due(id, row),
            false => self.periods.yields(id, row),
        };
        vec![may_go.not()]
    }

    fn hops(&self, state: Self::State) -> Vec<(Hop, Self::State)> {
        let links = self.model[self.dataset(state)].children.iter();
        links
            .filter(|link| self.model[**link].on_delete == OnDelete::Delete)
            .map(|link| (Hop::ToChild(*link), Some(self.model[*link].child)))
            .collect()
    }
}

//! Rows that are withheld from the person concerned since they are part of a withheld row, or about one.

use std::collections::BTreeSet;

use super::walk::{Hop, Rule, Walk};
use crate::model::{DatasetId, LinkId, Model};
use crate::sql::{Cond, Row};

/// Whether one of these links is set in the row, or in a row that it is part of or about.
pub fn is_withheld(model: &Model, links: &BTreeSet<LinkId>, id: DatasetId, row: Row) -> Cond {
    Walk::new(model, Withholding { model, links }, id).test(row)
}

struct Withholding<'a> {
    model: &'a Model,
    links: &'a BTreeSet<LinkId>,
}

impl Rule for Withholding<'_> {
    type State = DatasetId;

    fn dataset(&self, id: DatasetId) -> DatasetId {
        id
    }

    /// The link is enough, since history outlives its row.
    fn goals(&self, id: DatasetId, row: Row) -> Vec<Cond> {
        let own = self.model[id].links.iter().filter(|link| self.links.contains(link));
        own.map(|link| self.model[*link].is_set(row)).collect()
    }

    fn hops(&self, id: DatasetId) -> Vec<(Hop, DatasetId)> {
        let model = self.model;
        let leads_on = |link: &LinkId| {
            let link = &model[*link];
            (link.on_delete.owns() || link.is_conditional()) && model[link.parent].kind.is_none()
        };
        let links = model[id].links.iter().copied().filter(leads_on);
        links.map(|link| (Hop::ToParent(link), model[link].parent)).collect()
    }
}

//! What protects one row, for the guard, whose SQL has to outlast the holds of this moment.

use super::nearby::Nearby;
use super::{Coverage, Holds, LineageTest};
use crate::model::{DatasetId, LinkId, Model};
use crate::rules::targets::{HOLDS, ORDERS, Shapes, Targets};
use crate::sql::{Cond, ROW, literal};

/// The exact search grows with the cube of the links above a dataset, since any of them may narrow a hold or date an order.
const MOST_LINKS_FOR_EXACT_SEARCH: usize = 40;

impl Nearby<'_> {
    /// Gives each reason's name, a table without whose rows it can't apply, and its test. Among too many links, a
    /// narrowed hold or an order counts as covering all that its subject has.
    pub(crate) fn protections(&self, id: DatasetId) -> Vec<(&str, Option<&str>, Cond)> {
        let model = self.model;
        let floor = ("floor", None, self.is_under_floor(id));
        if self.links_above(id) > MOST_LINKS_FOR_EXACT_SEARCH {
            let [scope, flag] = self.step_by_step(id, &format!("(SELECT {ROW}.*)"));
            return match model[id].is_credential {
                true => {
                    vec![floor, ("path", None, leads_down(model, id).and(Cond::any([scope, flag])))]
                }
                false => vec![
                    floor,
                    ("hold", Some(HOLDS), scope.clone()),
                    ("flag", None, flag),
                    ("order", Some(ORDERS), scope),
                ],
            };
        }
        let held = Coverage::new(model, &Shapes::Any, Targets::Probed(HOLDS, Cond::TRUE))
            .by_lineage(&[], LineageTest::IsHeld);
        let orders = Holds { orders: Shapes::Any, ..Holds::disregarded(model) };
        vec![
            floor,
            ("hold", Some(HOLDS), held.covered(id).test(ROW)),
            ("flag", None, Holds::of_flags(model).cover(id, ROW)),
            ("order", Some(ORDERS), orders.cover(id, ROW)),
            ("path", None, is_on_a_path(model, id)),
        ]
    }

    pub(crate) fn is_under_floor(&self, id: DatasetId) -> Cond {
        let dataset = &self.model[id];
        if dataset.immutable { Cond::TRUE } else { dataset.is_past_floor(ROW).not() }
    }
}

/// The datasets that a scope can reach by way of these, which are among them.
fn below(model: &Model, tops: Vec<DatasetId>) -> impl Iterator<Item = DatasetId> {
    let next = |id| {
        let owned = model.links_of(id).filter(|link| link.owns_parent).map(|link| link.parent);
        model.links_into(id).map(|link| link.child).chain(owned)
    };
    let reached = model.spread(tops, next);
    model.ids().filter(move |id| reached[id.0])
}

/// Whether the row has a child, or an owned parent, that a scope could cover.
fn leads_down(model: &Model, id: DatasetId) -> Cond {
    let leads_on =
        |link: &LinkId| below(model, vec![model[*link].child]).any(|id| !model[id].is_credential);
    let links = Vec::from_iter(model[id].children.iter().copied().filter(leads_on));
    let owning = model.links_of(id).filter(|link| link.owns_parent);
    Cond::any(owning.map(|link| link.is_set(ROW)).chain([model.has_child(&links, ROW)]))
}

/// Whether a scope reaches the row's children through it, though the row itself is not covered. With the row gone,
/// nothing could tell that they are protected.
fn is_on_a_path(model: &Model, id: DatasetId) -> Cond {
    let owned = model.links_of(id).filter(|link| link.owns_parent).map(|link| link.parent);
    let tops = model.links_into(id).map(|link| link.child).chain(owned).collect();
    let names = Vec::from_iter(below(model, tops).map(|id| literal(&model[id].name)));
    let narrowed = format!("t.narrowed_to IN ({})", names.join(", "));
    let any = Cond::Sql(format!("({narrowed} OR t.narrowed_to IS NULL)"));
    let flags = model[id].is_credential.then(|| Holds::of_flags(model));
    let passes = |table, filter| {
        let scopes = Coverage::new(model, &Shapes::Any, Targets::Widened(table, filter));
        let marks = flags.as_ref().map(|flags| flags as _);
        Coverage { marks, ..scopes }.passed_through(id).test(ROW)
    };
    let holds = if flags.is_some() { any.clone() } else { Cond::Sql(narrowed) };
    Cond::any([passes(HOLDS, holds), passes(ORDERS, any)]).and(leads_down(model, id))
}

//! What protects a row, for the guard, whose SQL has to outlast the holds of this moment.

use super::{Coverage, Holds, LineageTest};
use crate::model::{DatasetId, LinkId, Model};
use crate::rules::targets::{HOLDS, ORDERS, Shapes, Targets};
use crate::sql::{Cond, ROW, literal};

/// Gives each reason's name, a table without whose rows it can't apply, and its test.
pub(crate) fn lasting_protections(model: &Model, id: DatasetId) -> [(&str, Option<&str>, Cond); 5] {
    let floor = if model[id].immutable { Cond::TRUE } else { model[id].is_past_floor(ROW).not() };
    let held = Coverage::new(model, &Shapes::Any, Targets::Probed(HOLDS, Cond::TRUE))
        .by_lineage(&[], LineageTest::IsHeld);
    let orders = Holds { orders: Shapes::Any, ..Holds::disregarded(model) };
    [
        ("floor", None, floor),
        ("hold", Some(HOLDS), held.covered(id).test(ROW)),
        ("flag", None, Holds::of_flags(model).cover(id, ROW)),
        ("order", Some(ORDERS), orders.cover(id, ROW)),
        ("path", None, is_on_a_path(model, id)),
    ]
}

/// Whether a scope reaches the row's children through it, though the row itself is not covered. With the row gone,
/// their own triggers couldn't see that they are protected.
fn is_on_a_path(model: &Model, id: DatasetId) -> Cond {
    let owning = |id| model.links_of(id).filter(|link| link.owns_parent);
    let below = |tops: Vec<DatasetId>| {
        let next = |id| {
            model.links_into(id).map(|link| link.child).chain(owning(id).map(|link| link.parent))
        };
        let reached = model.spread(tops, next);
        model.ids().filter(move |id| reached[id.0]).map(|id| &model[id])
    };
    let leads_on =
        |link: &LinkId| below(vec![model[*link].child]).any(|dataset| !dataset.is_credential);
    let links: Vec<_> = model[id].children.iter().copied().filter(leads_on).collect();
    let tops =
        links.iter().map(|link| model[*link].child).chain(owning(id).map(|link| link.parent));
    let names: Vec<_> = below(tops.collect()).map(|dataset| literal(&dataset.name)).collect();
    let leads_down =
        Cond::any(owning(id).map(|link| link.is_set(ROW)).chain([model.has_child(&links, ROW)]));
    let narrowed = format!("t.narrowed_to IN ({})", names.join(", "));
    let any = Cond::Sql(format!("({narrowed} OR t.narrowed_to IS NULL)"));
    let flags = model[id].is_credential.then(|| Holds::of_flags(model));
    let passes = |table, filter| {
        let scopes = Coverage::new(model, &Shapes::Any, Targets::Widened(table, filter));
        let marks = flags.as_ref().map(|flags| flags as _);
        Coverage { marks, ..scopes }.passed_through(id).test(ROW)
    };
    let holds = if flags.is_some() { any.clone() } else { Cond::Sql(narrowed) };
    Cond::any([passes(HOLDS, holds), passes(ORDERS, any)]).and(leads_down)
}

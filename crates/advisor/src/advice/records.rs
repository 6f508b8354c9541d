//! Where an erasure could harm records that the policy keeps.

use lapse_events::SubjectKind;
use lapse_planner::catalog::Catalog;
use lapse_planner::model::{Dataset, DatasetId, Link, Model, Span};
use lapse_policy::quoting::columns;
use lapse_policy::{Concern, KeyPath, OnDelete, Problem};

use crate::guesses::has_records;

/// Warns of a foreign key that cascades into kept rows. Only the application can set it off, since Lapse deletes no row
/// that still has a child.
pub(super) fn cascade(
    model: &Model,
    link: &Link,
    at: KeyPath,
    catalog: &Catalog,
) -> Option<Problem> {
    let (child, parent) = (&model[link.child], &model[link.parent]);
    let is_kept =
        child.is_retained() || (link.on_delete == OnDelete::Keep && parent.kind.is_some());
    let mut keys = catalog.keys_between(&child.table, &parent.table);
    let key = keys.find(|key| is_kept && key.cascades && key.has_column(link.columns()[0]))?;
    let effect = format!("into kept rows, if the application deletes from `{}`", parent.name);
    let problem = Problem::warning(at, format!("the foreign key {} cascades {effect}", key.name));
    let problem = problem.one_of(format!("foreign keys cascade {effect}"), &key.name);
    let fix = "make it ON DELETE RESTRICT, or set `guard = true`";
    Some(problem.about(Concern::Cascade, model.place_of(link)).fix(fix))
}

/// Warns of rows that would go before the record that they are part of, as an invoice's lines do if they link to the
/// account by `delete` or have a shorter period.
pub(super) fn lost_lines(model: &Model, id: DatasetId) -> Option<Problem> {
    let dataset = &model[id];
    if dataset.is_retained() || dataset.kind.is_some() {
        return None;
    }
    let (name, at) = (&dataset.name, KeyPath::dataset(&dataset.name));
    let outlives = |parent: &&Dataset| match (&dataset.delete_after, parent.floor) {
        (Some(Span::Fixed(Some(period))), Some(floor)) => period.is_always_shorter_than(floor),
        (Some(Span::Setting(_, setting)), Some(floor)) => setting.min.is_always_shorter_than(floor),
        _ => false,
    };
    let owning = model.links_of(id).filter(|link| link.on_delete.owns());
    let warning = |key: &str, message: String, fix: &str| {
        let problem = Problem::warning(at.join(key), message).about(Concern::Lines, name);
        Some(problem.fix(format!("if they are part of the record, {fix}")))
    };
    if let Some(parent) = owning.clone().map(|link| &model[link.parent]).find(outlives) {
        let parent = &parent.name;
        let message =
            format!("rows of `{name}` expire while their rows of `{parent}` must still be kept");
        return warning("delete_after", message, "give them its `keep_at_least`");
    }
    SubjectKind::ALL.into_iter().find_map(|kind| {
        let reached = model.reach(model.root(kind)?, Some(kind));
        let mut deleting = model.links_of(id).filter(|link| link.on_delete == OnDelete::Delete);
        let way =
            deleting.find(|link| reached[link.parent.0] && !is_record(model, link.parent, kind))?;
        let whole = owning.clone().find(|link| is_record(model, link.parent, kind))?;
        let kept =
            format!("the erasure of {kind}s keeps their rows of `{}`", model[whole.parent].name);
        let fix = format!("make the link by {} \"keep\" or \"detach\"", columns(&way.columns()));
        warning("links", format!("{kept}, but deletes the rows of `{name}` below those"), &fix)
    })
}

/// Whether a subject's own rows there outlive its erasure.
fn is_record(model: &Model, id: DatasetId, kind: SubjectKind) -> bool {
    let (dataset, links) = (&model[id], model[id].owner_links(kind));
    let is_kept = links.iter().all(|link| model[*link].on_delete == OnDelete::Keep);
    let is_owned_and_kept = !links.is_empty() && (is_kept || dataset.is_retained());
    // A post that loses its author is no record, and others' replies are no part of it.
    let is_detached = links.is_empty()
        && has_records(&dataset.table)
        && model.links_of(id).any(|link| model[link.parent].kind == Some(kind));
    dataset.kind.is_none() && (is_owned_and_kept || is_detached)
}

//! Where an erasure could harm records that the policy keeps.

use lapse_events::SubjectKind;
use lapse_policy::quoting::columns;
use lapse_policy::{Concern, KeyPath, OnDelete, Problem};

use crate::model::{DatasetId, Link, Model};
use crate::schema::Catalog;

/// Lapse never sets such a cascade off, since it deletes no row that still has a child.
pub(super) fn cascade(
    model: &Model,
    link: &Link,
    at: KeyPath,
    catalog: &Catalog,
) -> Option<Problem> {
    let (child, parent) = (&model[link.child], &model[link.parent]);
    let is_kept = child.immutable
        || child.floor.is_some()
        || (link.on_delete == OnDelete::Keep && parent.kind.is_some());
    let mut keys = catalog.foreign_keys.iter().filter(|key| is_kept && key.cascades);
    let key = keys.find(|key| {
        (key.child, key.parent) == (child.table.oid, parent.table.oid)
            && key.pairs.iter().any(|(own, _)| *own == link.pairs[0].child.name)
    })?;
    let effect = format!("into kept rows, if the application deletes from `{}`", parent.name);
    let problem = Problem::warning(at, format!("the foreign key {} cascades {effect}", key.name));
    let problem = problem.one_of(format!("foreign keys cascade {effect}"), &key.name);
    Some(
        problem
            .about(Concern::Cascade, model.place_of(link))
            .fix("make it ON DELETE RESTRICT, or set `guard = true`"),
    )
}

/// Like an invoice's lines, if they also link to the account by `delete`.
pub(super) fn lost_lines(model: &Model, id: DatasetId) -> Option<Problem> {
    let dataset = &model[id];
    if dataset.immutable || dataset.floor.is_some() || dataset.kind.is_some() {
        return None;
    }
    SubjectKind::ALL.into_iter().find_map(|kind| {
        let reached = model.reach(model.root(kind)?, Some(kind));
        let way = model.links_of(id).find(|link| link.on_delete == OnDelete::Delete && reached[link.parent.0] && !is_record(model, link.parent, kind))?;
        let whole = model.links_of(id).find(|link| link.on_delete.owns() && is_record(model, link.parent, kind))?;
        let (name, parent) = (&dataset.name, &model[whole.parent].name);
        let message = format!("the erasure of {kind}s keeps their rows of `{parent}`, but deletes the rows of `{name}` below those");
        let fix = format!("if they are part of the record, make the link by {} \"keep\" or \"detach\"", columns(&way.columns()));
        Some(Problem::warning(KeyPath::dataset(name).join("links"), message).about(Concern::Lines, name).fix(fix))
    })
}

/// Whether a subject's own rows there outlive its erasure.
fn is_record(model: &Model, id: DatasetId, kind: SubjectKind) -> bool {
    let (dataset, links) = (&model[id], model[id].owner_links(kind));
    let is_kept = links.iter().all(|link| model[*link].on_delete == OnDelete::Keep);
    dataset.kind.is_none()
        && !links.is_empty()
        && (is_kept || dataset.immutable || dataset.floor.is_some())
}

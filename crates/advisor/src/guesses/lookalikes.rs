//! The columns that look like links and are none.

use lapse_events::SubjectKind;
use lapse_planner::catalog::{Column, Kind, Table};
use lapse_planner::model::{DatasetId, Model};

use super::roles::{id_stem, names_a_person};
use super::words::is_name_of;

/// The table's columns that look like the id of a subject of this kind, or a list of them, and that no link reads.
pub fn unlinked_ids<'t>(
    model: &Model,
    kind: SubjectKind,
    table: &'t Table,
) -> impl Iterator<Item = &'t Column> {
    let root = model.root(kind).map(|id| &model[id]);
    let links =
        Vec::from_iter(model.links.iter().filter(|link| model[link.child].table.oid == table.oid));
    table.columns.iter().filter(move |column| {
        let Some((root, [key])) = root.map(|root| (root, &root.key[..])) else {
            return false;
        };
        let element = column.element().unwrap_or_else(|| (*column).clone());
        let could_hold = match (element.kind(), key.kind()) {
            (own, key) if own.is_number() => key.is_number(),
            (Kind::Uuid, key) => !key.is_number(),
            // A text called `author` is more likely a name than a number written out.
            (own, key) => {
                (own.is_text() || element.is_json())
                    && (!key.is_number() || id_stem(&column.name).is_some())
            }
        };
        let is_its_key = table.oid == root.table.oid && column.name == key.name;
        let is_named_so = match kind {
            SubjectKind::Account => names_a_person(&column.name, &root.table),
            SubjectKind::Workspace => {
                id_stem(&column.name).is_some_and(|stem| is_name_of(&stem, &root.table))
            }
        };
        could_hold
            && !is_its_key
            && is_named_so
            && !links.iter().any(|link| link.has_column(&column.name))
    })
}

/// The dataset's columns that are named like the ids of rows which accounts may own, and that no link reads.
pub fn unlinked_parents(model: &Model, id: DatasetId) -> impl Iterator<Item = &Column> {
    let (dataset, others) = (&model[id], model.ids().filter(move |other| *other != id));
    let may_be_owned = |other: &DatasetId| {
        let has_unread_owner =
            unlinked_ids(model, SubjectKind::Account, &model[*other].table).next().is_some();
        model[*other].kind.is_none()
            && (model[*other].has_owner(SubjectKind::Account) || has_unread_owner)
    };
    let owned = Vec::from_iter(others.filter(may_be_owned));
    dataset.table.columns.iter().filter(move |column| {
        let names_one =
            |stem: Vec<String>| owned.iter().any(|own| is_name_of(&stem, &model[*own].table));
        id_stem(&column.name).is_some_and(names_one)
            && !model.links_of(id).any(|link| link.has_column(&column.name))
    })
}

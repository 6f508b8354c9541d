//! The columns that look like links and are none.

use lapse_events::SubjectKind;
use lapse_planner::catalog::{Column, Kind, Table};
use lapse_planner::model::Model;

use super::roles::{id_stem, names_a_person};

/// The table's columns that look like an account's id, or a list of them, and that no link reads.
pub fn unlinked_ids<'t>(model: &Model, table: &'t Table) -> impl Iterator<Item = &'t Column> {
    let accounts = model.root(SubjectKind::Account).map(|id| &model[id]);
    let links =
        Vec::from_iter(model.links.iter().filter(|link| model[link.child].table.oid == table.oid));
    table.columns.iter().filter(move |column| {
        let Some((accounts, [key])) = accounts.map(|accounts| (accounts, &accounts.key[..])) else {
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
        let is_its_key = table.oid == accounts.table.oid && column.name == key.name;
        could_hold
            && !is_its_key
            && names_a_person(&column.name, &accounts.table)
            && !links.iter().any(|link| link.has_column(&column.name))
    })
}

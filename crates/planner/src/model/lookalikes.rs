//! The columns that look like links and are none.

use lapse_events::SubjectKind;

use super::graph::Model;
use crate::schema::guesses::{id_stem, names_a_person};
use crate::schema::{Column, Kind, Table};

impl Model {
    /// Those that look like an account's id, or several.
    pub(crate) fn unlinked_ids<'t>(&self, table: &'t Table) -> impl Iterator<Item = &'t Column> {
        let accounts = self.root(SubjectKind::Account).map(|id| &self[id]);
        let links = Vec::from_iter(
            self.links.iter().filter(|link| self[link.child].table.oid == table.oid),
        );
        table.columns.iter().filter(move |column| {
            let Some((accounts, [key])) = accounts.map(|accounts| (accounts, &accounts.key[..]))
            else {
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
                && !links.iter().any(|link| link.columns().contains(&&*column.name))
        })
    }
}

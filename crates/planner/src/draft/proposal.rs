//! What the draft will say. Tables are known by their place in `tables`.

use lapse_policy::OnDelete;

use crate::model::Key;
use crate::schema::{Catalog, Table};

pub(super) struct Draft<'a> {
    pub(super) catalog: &'a Catalog,
    pub(super) tables: Vec<&'a Table>,
    pub(super) names: Vec<String>,
    pub(super) account: Root,
    pub(super) workspace: Option<Root>,
    pub(super) links: Vec<Vec<Link>>,
}

#[derive(Clone, Copy)]
pub(super) struct Root {
    pub(super) table: usize,
    pub(super) is_guess: bool,
}

pub(super) struct Link {
    pub(super) columns: Vec<String>,
    pub(super) parent: usize,
    pub(super) on_delete: OnDelete,
    /// Whether it comes from a name and not from a foreign key.
    pub(super) is_proposed: bool,
    /// Why `on_delete` is what it is, unless nothing ever deletes the parent.
    pub(super) reason: Option<&'static str>,
    pub(super) cascades: bool,
    pub(super) sets_null: bool,
}

/// The primary key, or else a unique column, that an event could name a row by.
pub(super) fn id_column(table: &Table) -> Option<&String> {
    [&table.primary_key].into_iter().chain(&table.unique).find_map(|names| match &names[..] {
        [name] => Key::new(String::new(), std::slice::from_ref(table.column(name)?)).map(|_| name),
        _ => None,
    })
}

impl Draft<'_> {
    pub(super) fn roots(&self) -> impl Iterator<Item = usize> {
        [self.account].into_iter().chain(self.workspace).map(|root| root.table)
    }
}

//! Disabling an account or workspace, and undoing that. `$ids` holds the ids.

use lapse_events::SubjectKind;

use crate::catalog::{Catalog, Column, Table};
use crate::model::{Key, Model, set_clause};
use crate::sql::{Destructive, Earlier, Footprint, Ids, ROW, Statement, Written, ident, joined};

/// Both statements give the values of `columns` as one text array, and then the id.
pub struct Disabling {
    pub columns: Vec<String>,
    pub read: Statement,
    pub write: Destructive,
}

impl Model {
    /// `None` where the policy has no `disable`.
    pub fn disabling(&self, kind: SubjectKind) -> Option<Disabling> {
        let dataset = Some(&self[self.root(kind)?]).filter(|root| !root.disable.is_empty())?;
        let columns: Vec<_> = dataset.disable.iter().map(|rule| rule.column.name.clone()).collect();
        let values = joined(columns.iter().map(|name| ROW.column(name) + "::text"), ", ");
        let (table, id) = (dataset.table.sql(), dataset.id_value(ROW)?);
        let values = format!("ARRAY[{values}], {}", id.as_given());
        let is_subject = id.is_among(Ids);
        let set = set_clause(&dataset.disable);
        let read =
            format!("SELECT {values} FROM {table} {ROW} WHERE {is_subject} FOR NO KEY UPDATE");
        let write = format!("UPDATE {table} {ROW} SET {set} WHERE {is_subject} RETURNING {values}");
        let names = Vec::from_iter(columns.iter().map(String::as_str));
        let footprint = Footprint::of_update(&dataset.table, &dataset.referenced_by, &names);
        let write = Destructive::unfenced(Statement(write), footprint);
        Some(Disabling { columns, read: Statement(read), write })
    }
}

/// Gives each column its value from `$earlier`, unless the application has since changed it from the one in `$written`.
pub fn restore(catalog: &Catalog, table: &Table, key: &Key, columns: &[&Column]) -> Destructive {
    let restore = |(column, position): (&&Column, usize)| {
        let current = ROW.column(&column.name);
        format!(
            "{} = CASE WHEN {current}::text IS NOT DISTINCT FROM {Written}[{position}] \
             THEN {Earlier}[{position}]::{} ELSE {current} END",
            ident(&column.name),
            column.declared_type
        )
    };
    let set: Vec<_> = columns.iter().zip(1..).map(restore).collect();
    let is_subject = key.of_row(ROW).is_among(Ids);
    let update = format!("UPDATE {} {ROW} SET {} WHERE {is_subject}", key.table, set.join(", "));
    let names = Vec::from_iter(columns.iter().map(|column| column.name.as_str()));
    Destructive::unfenced(
        Statement(update),
        Footprint::of_update(table, &catalog.foreign_keys, &names),
    )
}

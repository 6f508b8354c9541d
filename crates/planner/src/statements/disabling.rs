//! Disabling an account or workspace, and undoing that. `$ids` holds the ids.

use lapse_events::SubjectKind;

use crate::catalog::{Catalog, Column, Table};
use crate::model::{Key, Model, SecretDigest, set_clause};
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
        let root = self.root(kind)?;
        let dataset = Some(&self[root]).filter(|root| !root.disable.is_empty())?;
        let columns: Vec<_> = dataset.disable.iter().map(|rule| rule.column.name.clone()).collect();
        let values = joined(columns.iter().map(|name| ROW.column(name) + "::text"), ", ");
        let (table, id) = (dataset.table.sql(), dataset.id_value(ROW)?);
        let values = format!("ARRAY[{values}], {}", id.as_given());
        let is_subject = id.is_among(Ids);
        let set = set_clause(&dataset.disable);
        let read =
            format!("SELECT {values} FROM {table} {ROW} WHERE {is_subject} FOR NO KEY UPDATE");
        let (mut returned, mut notes, mut names) =
            (values.clone(), String::new(), "lapse_values, lapse_id".to_owned());
        // A subquery of RETURNING still sees the row as it was.
        for (index, (column, secret)) in self.secrets(root).into_iter().enumerate() {
            let is_same = dataset.id_key()?.names(ROW.next(), &id.text);
            let digest = format!(
                "(SELECT {} FROM {table} {} WHERE {is_same})",
                secret.recalled(column, ROW.next()),
                ROW.next()
            );
            returned += &format!(
                ", ARRAY[{}, {digest}, {}]",
                secret.place(column, ROW),
                SecretDigest::written(column, ROW)
            );
            names += &format!(", cut_{index}");
            notes += &format!(
                ",\nlapse_note_{index} AS (INSERT INTO lapse.cut_links SELECT cut[1], cut[2], cut[3], cut[4], cut[5]\n\
                 FROM lapse_disabled, LATERAL (SELECT cut_{index}) own (cut) WHERE cut[4] IS NOT NULL\n\
                 ON CONFLICT (dataset, column_name, row_id) DO UPDATE SET digest = excluded.digest, written = excluded.written)"
            );
        }
        let mut write =
            format!("UPDATE {table} {ROW} SET {set} WHERE {is_subject} RETURNING {returned}");
        if !notes.is_empty() {
            write = format!(
                "WITH lapse_disabled ({names}) AS ({write}){notes}\nSELECT lapse_values, lapse_id FROM lapse_disabled"
            );
        }
        let names = Vec::from_iter(columns.iter().map(String::as_str));
        let footprint = Footprint::of_update(&dataset.table, &dataset.referenced_by, &names);
        let write = Destructive::unfenced(Statement(write), footprint);
        Some(Disabling { columns, read: Statement(read), write })
    }

    /// For subjects whose rows stay, once nothing needs the digests of what `disable` has overwritten.
    pub fn forget_disabled_values(&self, kind: SubjectKind) -> Vec<Statement> {
        let Some((root, id)) =
            self.root(kind).and_then(|root| Some((root, self[root].id_value(ROW)?)))
        else {
            return Vec::new();
        };
        let forget = |(column, secret): (&Column, &SecretDigest)| {
            let rows = self[root].select(&secret.place(column, ROW), &id.is_among(Ids));
            Statement(format!(
                "DELETE FROM lapse.cut_links WHERE (dataset, column_name, row_id) IN ({rows})"
            ))
        };
        self.secrets(root).into_iter().map(forget).collect()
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

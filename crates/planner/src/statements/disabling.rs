//! Disabling an account or workspace, and undoing that. `$2` holds the ids.

use lapse_events::SubjectKind;

use crate::model::{Key, Model, set_clause};
use crate::schema::Column;
use crate::sql::{Ids, Now, ROW, Statement, ident};

/// Both statements take now as `$1`, and give the values of `columns` as one text array, and then the id.
pub struct Disabling {
    pub columns: Vec<String>,
    pub read_sql: String,
    pub write_sql: String,
}

impl Model {
    /// `None` where the policy has no `disable`.
    pub fn disabling(&self, kind: SubjectKind) -> Option<Disabling> {
        let dataset = Some(&self[self.root(kind)?]).filter(|root| !root.disable.is_empty())?;
        let columns: Vec<_> = dataset.disable.iter().map(|rule| rule.column.name.clone()).collect();
        let values: Vec<_> =
            columns.iter().map(|name| format!("{}::text", ROW.column(name))).collect();
        let (table, id) = (dataset.table.sql(), dataset.id_value(ROW)?);
        let (values, is_subject) =
            (format!("ARRAY[{}], {}", values.join(", "), id.as_given()), id.is_among(Ids));
        let set = set_clause(&dataset.disable);
        let read =
            format!("SELECT {values} FROM {table} {ROW} WHERE {is_subject} FOR NO KEY UPDATE");
        let write = format!("UPDATE {table} {ROW} SET {set} WHERE {is_subject} RETURNING {values}");
        let [read_sql, write_sql] = [read, write].map(|sql| Statement(sql).numbered(&[Now, Ids]));
        Some(Disabling { columns, read_sql, write_sql })
    }
}

/// Gives each column its earlier value from `$1`, unless the application has since changed it from
/// what Lapse wrote, which is in `$3`.
pub fn restore_sql(key: &Key, columns: &[&Column]) -> String {
    let restore = |(column, position): (&&Column, usize)| {
        let current = ROW.column(&column.name);
        format!(
            "{} = CASE WHEN {current}::text IS NOT DISTINCT FROM $3[{position}] \
             THEN $1[{position}]::{} ELSE {current} END",
            ident(&column.name),
            column.declared_type
        )
    };
    let set: Vec<_> = columns.iter().zip(1..).map(restore).collect();
    let is_subject = key.of_row(ROW).is_among("$2::text[]");
    format!("UPDATE {} {ROW} SET {} WHERE {is_subject}", key.table, set.join(", "))
}

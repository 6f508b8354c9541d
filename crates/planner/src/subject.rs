//! Disabling an account or workspace, and undoing that. `$2` holds the id.

use lapse_events::SubjectKind;

use crate::assignment::set_clause;
use crate::catalog::Column;
use crate::key::{IDS, Key};
use crate::model::Model;
use crate::sql::{Row, ident};

const ROW: Row = Row::TARGET;

/// Both statements take now as `$1`, and give the values of `columns` as one text array.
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
        let values = format!("ARRAY[{}]", values.join(", "));
        let (table, is_subject) = (dataset.table.sql(), dataset.id_value(ROW)?.is_among(IDS));
        let set = set_clause(&dataset.disable);
        Some(Disabling {
            columns,
            read_sql: format!(
                "SELECT {values} FROM {table} {ROW} WHERE {is_subject} FOR NO KEY UPDATE"
            ),
            write_sql: format!(
                "UPDATE {table} {ROW} SET {set} WHERE {is_subject} RETURNING {values}"
            ),
        })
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
    format!(
        "UPDATE {} {ROW} SET {} WHERE {}",
        key.table,
        set.join(", "),
        key.of_row(ROW).is_among(IDS)
    )
}

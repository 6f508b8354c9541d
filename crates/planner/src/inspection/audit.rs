//! The queries of an audit that no plan provides.

use crate::model::{Link, Model};
use crate::schema::{Catalog, Column};
use crate::sql::{Cond, ROW, literal};

pub struct Inspection {
    /// Like `dataset.column`.
    pub place: String,
    pub sql: String,
}

impl Model {
    /// Selects the earliest clock in UTC. Where rows are only ever anonymized, those that are don't count.
    pub fn oldest_sql(&self, dataset: &str) -> Option<String> {
        let dataset = &self[self.named(dataset)?];
        let (clock, columns) = (dataset.clock.value(ROW), Vec::from_iter(dataset.clock.columns()));
        let order = if let [only] = columns[..] { ROW.column(only) } else { clock.clone() };
        let is_pending =
            Cond::all(dataset.delete_after.is_none().then(|| dataset.is_anonymized(ROW).not()));
        Some(format!(
            "SELECT least(greatest({clock}, '0001-01-01'), '9999-01-01') FROM {} {ROW}\n\
             WHERE {order} IS NOT NULL AND {is_pending} ORDER BY {order} LIMIT 1",
            dataset.table.sql()
        ))
    }

    /// For each link that no foreign key enforces, and that is not `optional`: counts the rows whose parent is missing.
    pub fn orphans(&self) -> Vec<Inspection> {
        let unenforced = self.links.iter().filter(|link| !link.is_enforced && !link.is_optional);
        unenforced
            .map(|link| {
                let (child, parent) = (&self[link.child], &self[link.parent]);
                let is_orphan = |link: &Link, row| {
                    link.is_set(row).and(
                        Cond::exists(&parent.table.sql(), ROW.next(), link.joins(row, ROW.next()))
                            .not(),
                    )
                };

                Inspection {
                    place: format!("{}.{}", child.name, link.columns().join("+")),
                    sql: format!(
                        "SELECT count(*) FROM {} {ROW} WHERE {}",
                        child.table.sql(),
                        link.for_any(ROW, is_orphan)
                    ),
                }
            })
            .collect()
    }
}

impl Catalog {
    /// For each text or JSON column of any table: selects those values, among about `$1` rows from
    /// all over the table, that have a long run of digits.
    pub fn samples(&self) -> Vec<Inspection> {
        let is_text = |column: &&Column| {
            column.kind().is_text() || column.is_text_array() || column.is_json()
        };
        let readable = self.tables.iter().filter(|table| table.may_select);
        let columns = readable.flat_map(|table| {
            table.columns.iter().filter(is_text).map(move |column| (table, column))
        });
        columns
            .map(|(table, column)| Inspection {
                place: format!("{}.{}", table.label(), column.name),
                sql: format!(
                    "SELECT value FROM (\n\
                     SELECT left({}::text, 100000) FROM {} {ROW} TABLESAMPLE SYSTEM (\n\
                     (SELECT least(100, 100.0 * $1 / greatest(reltuples, 1)) FROM pg_class WHERE oid = {}::regclass))\n\
                     LIMIT 2 * $1) sample (value) WHERE value ~ '([0-9][ -]?){{14}}'",
                    ROW.column(&column.name),
                    table.sql(),
                    literal(&table.sql())
                ),
            })
            .collect()
    }
}

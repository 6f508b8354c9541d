//! Where a guard's function finds the rows that it is asked about.

use crate::catalog::Column;
use crate::model::Dataset;
use crate::sql::{ROW, Row, ident, joined, literal};

/// What an UPDATE has made of [`ROW`].
pub(super) const NEW: Row = Row::Named("changed");

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Source {
    /// The transition tables.
    Statement,
    Row,
    /// The table that is about to be truncated.
    Table,
}

impl Source {
    /// The rows as they were, for a query that PL/pgSQL plans once.
    pub(super) fn old(self, dataset: &Dataset) -> String {
        match self {
            Self::Row => with_virtual_columns(dataset, "(SELECT OLD.*)"),
            _ => self.executed_old(dataset),
        }
    }

    /// The same for [`Self::execute`].
    pub(super) fn executed_old(self, dataset: &Dataset) -> String {
        let table = dataset.table.sql();
        match self {
            Self::Statement => with_virtual_columns(dataset, "lapse_old"),
            Self::Row => with_virtual_columns(dataset, "(SELECT ($1).*)"),
            Self::Table => {
                let is_truncated = format!("$1 IN (tableoid, {}::regclass)", literal(&table));
                format!("(SELECT * FROM {table} WHERE {is_truncated})")
            }
        }
    }

    /// A FROM clause for [`Self::execute`] that pairs each [`ROW`] with its [`NEW`]. A key may have changed, but
    /// PostgreSQL fills both transition tables in one order.
    pub(super) fn pairs(self, dataset: &Dataset) -> String {
        let new = if self == Self::Row { "(SELECT ($2).*)" } else { "lapse_new" };
        let [old, new] = [self.executed_old(dataset), with_virtual_columns(dataset, new)]
            .map(|rows| format!("(SELECT row_number() OVER () AS lapse_place, * FROM {rows} own)"));
        format!("{old} {ROW} JOIN {new} {NEW} USING (lapse_place)")
    }

    /// A statement that plans the query anew, for as many rows as there are this time.
    pub(super) fn execute(self, query: &str, into: &str) -> String {
        let using = match self {
            Self::Statement => "",
            Self::Row => " USING OLD, NEW",
            Self::Table => " USING TG_RELID",
        };
        format!("EXECUTE {} INTO {into}{using};\n", literal(query))
    }
}

/// A trigger sees no value in a virtual column.
fn with_virtual_columns(dataset: &Dataset, rows: &str) -> String {
    let columns = &dataset.table.columns;
    if columns.iter().all(|column| column.virtual_expression.is_none()) {
        return rows.to_owned();
    }
    let value = |column: &Column| match &column.virtual_expression {
        Some(expression) => format!("{expression} AS {}", ident(&column.name)),
        None => ident(&column.name),
    };
    format!("(SELECT {} FROM {rows} own)", joined(columns.iter().map(value), ", "))
}

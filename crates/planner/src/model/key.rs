//! The ids by which events and the ledger name rows.

use std::fmt::Display;

use lapse_events::Id;

use crate::schema::{Column, Kind};
use crate::sql::{Cond, ROW, Row};

/// The one column by which events name a dataset's rows.
///
/// It binds apart from the rest of the policy, so a hold is recorded even while another table has
/// drifted.
#[derive(Clone, Debug)]
pub struct Key {
    pub(crate) table: String,
    pub(crate) column: Column,
}

impl Key {
    pub(crate) fn new(table: String, columns: &[Column]) -> Option<Self> {
        let usable = |kind: Kind| kind.is_number() || kind.is_text() || kind == Kind::Uuid;
        match columns {
            [column] if usable(column.kind()) => Some(Self { table, column: column.clone() }),
            _ => None,
        }
    }

    /// The table as written in SQL.
    pub fn table(&self) -> &str {
        &self.table
    }

    pub fn is_same_column(&self, other: &Self) -> bool {
        self.table == other.table && self.column.name == other.column.name
    }

    /// The one spelling of `id` that the ledger keeps, or what is wrong with it.
    pub fn canonical(&self, id: &Id) -> Result<String, String> {
        let text = id.as_str();
        let canonical = match self.column.kind() {
            Kind::Integer { bits } => {
                let limit = 1_i128 << (bits - 1);
                let number = text.parse::<i128>().ok().filter(|n| (-limit..limit).contains(n));
                number.map(|number| number.to_string())
            }
            Kind::Numeric => text.parse::<i128>().ok().map(|number| number.to_string()),
            Kind::Uuid => uuid::Uuid::try_parse(text).ok().map(|uuid| uuid.to_string()),
            Kind::CaselessText => Some(text.to_lowercase()),
            _ if self.column.base_type == "bpchar" => Some(text.trim_end_matches(' ').to_owned()),
            _ => Some(text.to_owned()),
        };
        let Column { name, declared_type, .. } = &self.column;
        canonical
            .ok_or_else(|| format!("not a valid {declared_type}, the type of the column `{name}`"))
    }

    /// Selects those of the ids in `$1` that name a row.
    pub fn existing_sql(&self) -> String {
        let Self { table, column } = self;
        format!(
            "SELECT given.id FROM unnest($1::text[]) given (id)\n\
             WHERE EXISTS (SELECT FROM {table} {ROW} WHERE {} = given.id::{})",
            ROW.column(&column.name),
            column.base_type
        )
    }

    pub(crate) fn of_row(&self, row: Row) -> IdValue {
        IdValue::new(row.column(&self.column.name), &self.column, &self.column)
    }
}

/// An expression that holds an id, with the type that ids are cast to for comparing with it.
pub(crate) struct IdValue {
    pub(crate) sql: String,
    pub(crate) type_name: String,
    /// The id as the ledger spells it.
    pub(crate) text: String,
    /// Where this fails, the expression holds no such id.
    pub(crate) applies: Cond,
}

impl IdValue {
    /// `sql` reads the column `holder`, which holds values of `key`.
    pub(crate) fn new(sql: String, holder: &Column, key: &Column) -> Self {
        let text = match (holder.kind(), key.kind()) {
            (_, Kind::CaselessText) => format!("lower({sql}::text)"),
            (Kind::Numeric, kind) if kind.is_number() => format!("trim_scale({sql})::text"),
            _ => format!("{sql}::text"),
        };
        Self { sql, type_name: key.base_type.clone(), text, applies: Cond::TRUE }
    }

    pub(crate) fn only_if(self, applies: Cond) -> Self {
        if applies == Cond::TRUE {
            return self;
        }
        Self { text: format!("CASE WHEN {applies} THEN {} END", self.text), applies, ..self }
    }

    /// `comparison` is like `= ANY(...)`.
    pub(crate) fn test(&self, comparison: &str) -> Cond {
        Cond::Sql(format!("{} {comparison}", self.sql)).and(self.applies.clone())
    }

    /// `ids` is an array of text.
    pub(crate) fn is_among(&self, ids: impl Display) -> Cond {
        self.test(&format!("= ANY({ids}::{}[])", self.type_name))
    }

    /// Set, and none of `ids`.
    pub(crate) fn is_outside(&self, ids: impl Display) -> Cond {
        self.test(&format!("<> ALL({ids}::{}[])", self.type_name))
    }
}

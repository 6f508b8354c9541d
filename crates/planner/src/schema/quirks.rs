//! What a [`Catalog`] doesn't say: where a table, a column or a key is not as plain as it looks.

use std::collections::BTreeMap;

use super::catalog::Catalog;

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Quirks {
    /// By the oid of the table, or of a partition's root.
    pub tables: BTreeMap<u32, Vec<Quirk>>,
    /// Foreign tables, and relations of a kind that this release doesn't know. Only their names are set.
    pub out_of_reach: Catalog,
    /// The role that read all this, and the schemas that it may not use. Only a full reading has them.
    pub role: String,
    pub closed_schemas: Vec<String>,
}

/// Names of relations are as written in SQL.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Quirk {
    /// A partition or an inheritance child that is a foreign table.
    ForeignPart(String),
    /// The access method of the table, or of a part, if it is not the heap.
    Stored(String),
    /// TimescaleDB compresses it.
    Compressed,
    /// Citus shards it.
    Distributed,
    /// A foreign key into it with PERIOD, which matches by overlap and not by equality.
    TemporalKey(String),
    /// Something of a kind that this release doesn't know.
    Unknown(String),
    /// The columns of a unique index with NULLS NOT DISTINCT, and whether it covers all rows.
    NullsCollide(Vec<String>, bool),
    /// A column whose NOT NULL is NOT VALID, so that old rows may lack a value.
    MayLackValue(String),
    /// A generated column, and its expression unless the partitions differ in that.
    Generated(String, Option<String>),
    /// A virtual column and its expression, which an index has to name instead.
    Virtual(String, String),
    /// A published table or part with no replica identity, which so takes no UPDATE or DELETE.
    Unidentified(String),
    /// A column, its collation as written in SQL, and whether that takes different texts for equal.
    Collated(String, String, bool),
    /// A trigger or rule of the application's on UPDATE, and the columns that it mentions.
    UpdateHook(String, Vec<String>),
    /// A foreign key into it with ON UPDATE CASCADE, SET NULL or SET DEFAULT.
    UpdateCascade(String),
    /// A table that inherits from it and from another.
    SharedPart(String),
    /// A CHECK constraint that a NULL could break, and its columns.
    MindsNull(String, Vec<String>),
}

impl Quirks {
    pub(crate) fn of(&self, table: u32) -> &[Quirk] {
        self.tables.get(&table).map_or(&[], Vec::as_slice)
    }
}

/// A column's collation, unless it is the default, and whether that takes different texts for equal.
pub(crate) fn collation<'q>(quirks: &'q [Quirk], column: &str) -> Option<(&'q str, bool)> {
    quirks.iter().find_map(|quirk| match quirk {
        Quirk::Collated(name, collation, is_loose) if name == column => {
            Some((&**collation, *is_loose))
        }
        _ => None,
    })
}

/// Whether a constraint or a unique index could refuse a NULL in the column.
pub(crate) fn minds_null(quirks: &[Quirk], column: &String) -> bool {
    quirks.iter().any(|quirk| match quirk {
        Quirk::MindsNull(_, columns) | Quirk::NullsCollide(columns, _) => columns.contains(column),
        _ => false,
    })
}

impl Quirk {
    /// Why no work may touch the table, and what to do about it. Batches name rows by their physical
    /// address, which in these tables is missing, or is shared by several rows.
    pub(crate) fn obstacle(&self) -> Option<(String, &'static str)> {
        const IGNORE: &str = "move its rows to a plain table, or list it under `ignore`";
        Some(match self {
            Self::ForeignPart(part) => (
                format!(
                    "has the foreign table {part} as a part, whose rows Lapse can't tell apart"
                ),
                "detach that part, and run another Lapse where its rows are",
            ),
            Self::Stored(method) => (format!("is stored by the access method {method}"), IGNORE),
            Self::Compressed => (
                "is compressed by TimescaleDB, which leaves its rows no address".to_owned(),
                "decompress it and turn compression off, or list it under `ignore`",
            ),
            Self::Distributed => ("is distributed by Citus".to_owned(), IGNORE),
            Self::TemporalKey(name) => (
                format!(
                    "is the target of the temporal foreign key {name}, whose PERIOD no link can follow"
                ),
                "use a foreign key without PERIOD, or list the table under `ignore`",
            ),
            Self::Unknown(what) => (
                format!("has {what}, of a kind that this Lapse doesn't know"),
                "upgrade Lapse, or list the table under `ignore`",
            ),
            Self::NullsCollide(..)
            | Self::MayLackValue(_)
            | Self::Generated(..)
            | Self::Virtual(..)
            | Self::Unidentified(_)
            | Self::Collated(..)
            | Self::UpdateHook(..)
            | Self::UpdateCascade(_)
            | Self::SharedPart(_)
            | Self::MindsNull(..) => return None,
        })
    }
}

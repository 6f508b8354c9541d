//! The ledger's format is the number of its last migration. A program works only with its own.

use std::cmp::Ordering;

use sqlx::migrate::Migrator;

pub(crate) static MIGRATIONS: Migrator = sqlx::migrate!("../../migrations");

/// This also locks the table until the transaction ends, which a migration waits for.
pub(crate) const READ: &str = "SELECT coalesce(max(version), 0) FROM lapse.migrations";

pub(crate) const NEWER: &str = "the ledger was written by a newer Lapse: upgrade this program";

pub(crate) fn current_format() -> i64 {
    MIGRATIONS.iter().map(|migration| migration.version).max().unwrap_or(0)
}

/// Why this program can't work with a ledger of that format, or with none.
pub(crate) fn mismatch(found: Option<i64>) -> Option<&'static str> {
    match found.map(|found| found.cmp(&current_format())) {
        None => Some("this database has no ledger: run `lapse setup --policy FILE`"),
        Some(Ordering::Less) => Some("the ledger is out of date: run `lapse setup`"),
        Some(Ordering::Greater) => Some(NEWER),
        Some(Ordering::Equal) => None,
    }
}

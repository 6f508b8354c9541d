//! Creates and upgrades the `lapse` schema.

use std::time::Duration;

use sqlx::migrate::{MigrateError, Migration, Migrator};

use crate::database::format::{self, MIGRATIONS, NEWER, current_format};
use crate::database::{DbError, Limits, Result, Tx};
use crate::protection::fence;

const WAIT_FOR_OTHERS: Limits = Limits::new(Duration::from_secs(25), Duration::from_secs(20));

fn migrator() -> Migrator {
    // They all run in the caller's transaction.
    let all = MIGRATIONS.iter().map(|own| Migration { no_tx: true, ..own.clone() });
    let mut migrator = Migrator::with_migrations(all.collect());
    // The application may use sqlx too, with a table of the default name.
    migrator.dangerous_set_table_name("lapse.migrations");
    // sqlx's lock belongs to the session, which a transaction pooler doesn't keep.
    migrator.set_locking(false);
    migrator
}

/// Gives the format that the ledger had before, which is 0 for a new one.
pub async fn run(tx: &mut Tx) -> Result<i64> {
    // The savepoint gives up the read's own lock. Two setups would otherwise wait for each other below.
    let found = tx.in_savepoint_within(WAIT_FOR_OTHERS, read_format).await??;
    if found.is_some_and(|found| found < current_format()) {
        // Each of a worker's transactions reads this table first, so none of them spans the change of format.
        tx.script("LOCK TABLE lapse.migrations").await?;
    }
    fence::exclusive(tx).await?;
    // IF NOT EXISTS would still need the right to create schemas.
    if tx.value("SELECT to_regnamespace('lapse') IS NULL", ()).await? {
        tx.script("CREATE SCHEMA lapse").await?;
    }
    let before = read_format(tx).await?;
    // A migration may have to rewrite a large table.
    tx.script("SET LOCAL statement_timeout = 0").await?;
    migrator().run(&mut **tx).await.map_err(|error| match error {
        MigrateError::Execute(error) | MigrateError::ExecuteMigration(error, _) => error.into(),
        MigrateError::VersionMissing(_) => DbError::other(NEWER),
        other => DbError::other(other.to_string()),
    })?;
    Ok(before.unwrap_or(0))
}

/// Whether `lapse setup` has ever run here. Any role may ask.
pub async fn has_run(tx: &mut Tx) -> Result<bool> {
    let sql = "SELECT EXISTS (SELECT FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace
                              WHERE (nspname, relname) = ('lapse', 'migrations'))";
    tx.value(sql, ()).await
}

async fn read_format(tx: &mut Tx) -> Result<Option<i64>> {
    if has_run(tx).await? { tx.value(format::READ, ()).await.map(Some) } else { Ok(None) }
}

/// Fails unless the ledger has exactly the format that this program knows. A newer one is like an outage: it is for a
/// newer program to deal with, and this one can only wait.
pub async fn require_current(tx: &mut Tx) -> Result<()> {
    match format::mismatch(read_format(tx).await?) {
        None => Ok(()),
        Some(NEWER) => Err(DbError::of_format(NEWER)),
        Some(mismatch) => Err(DbError::other(mismatch)),
    }
}

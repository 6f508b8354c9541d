//! Creates and upgrades the `lapse` schema.

use sqlx::migrate::{MigrateError, Migrator};

use crate::database::{DbError, MIGRATIONS, Result, Tx, current_format};

use crate::protection::fence;

fn migrator() -> Migrator {
    let mut migrator = Migrator::with_migrations(MIGRATIONS.iter().cloned().collect());
    // The application may use sqlx too, with a table of the default name.
    migrator.dangerous_set_table_name("lapse.migrations");
    // sqlx's lock belongs to the session, which a transaction pooler doesn't keep.
    migrator.set_locking(false);
    migrator
}

/// Gives the format that the ledger had before, which is 0 for a new one.
pub async fn run(tx: &mut Tx) -> Result<i64> {
    fence::exclusive(tx).await?;
    // IF NOT EXISTS would still need the right to create schemas.
    if tx.value("SELECT to_regnamespace('lapse') IS NULL", ()).await? {
        tx.script("CREATE SCHEMA lapse").await?;
    }
    let before = format(tx).await?;
    // A migration may have to rewrite a large table.
    tx.script("SET LOCAL statement_timeout = 0").await?;
    migrator().run(&mut **tx).await.map_err(|error| match error {
        MigrateError::Execute(error) | MigrateError::ExecuteMigration(error, _) => error.into(),
        MigrateError::VersionMissing(_) => DbError::other(NEWER),
        other => DbError::other(other.to_string()),
    })?;
    Ok(before.unwrap_or(0))
}

const NEWER: &str = "the ledger was written by a newer Lapse: upgrade this program";

/// Whether `lapse setup` has ever run here. Any role may ask.
pub async fn has_run(tx: &mut Tx) -> Result<bool> {
    let sql = "SELECT EXISTS (SELECT FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace
                              WHERE (nspname, relname) = ('lapse', 'migrations'))";
    tx.value(sql, ()).await
}

/// The number of the ledger's last migration.
async fn format(tx: &mut Tx) -> Result<Option<i64>> {
    match has_run(tx).await? {
        true => tx.value("SELECT coalesce(max(version), 0) FROM lapse.migrations", ()).await,
        false => Ok(None),
    }
}

/// Fails unless the ledger has exactly the format that this program knows.
pub async fn require_current(tx: &mut Tx) -> Result<()> {
    let Some(found) = format(tx).await? else {
        return Err(DbError::other("this database has no ledger: run `lapse setup --policy FILE`"));
    };
    match found.cmp(&current_format()) {
        std::cmp::Ordering::Less => {
            Err(DbError::other("the ledger is out of date: run `lapse setup`"))
        }
        std::cmp::Ordering::Greater => Err(DbError::other(NEWER)),
        std::cmp::Ordering::Equal => Ok(()),
    }
}

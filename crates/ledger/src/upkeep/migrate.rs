//! Creates and upgrades the `lapse` schema.

use sqlx::migrate::{MigrateError, Migrator};

use crate::database::{DbError, MIGRATIONS, Result, Tx};
use crate::evidence;
use crate::protection::fence;

fn migrator() -> Migrator {
    let mut migrator = Migrator::with_migrations(MIGRATIONS.iter().cloned().collect());
    // The application may use sqlx too, with a table of the default name.
    migrator.dangerous_set_table_name("lapse.migrations");
    // sqlx's lock belongs to the session, which a transaction pooler doesn't keep.
    migrator.set_locking(false);
    migrator
}

pub async fn run(tx: &mut Tx) -> Result<()> {
    fence::exclusive(tx).await?;
    let has_schema = "SELECT to_regnamespace('lapse') IS NOT NULL";
    // IF NOT EXISTS would still need the right to create schemas.
    if !sqlx::query_scalar::<_, bool>(has_schema).fetch_one(&mut **tx).await? {
        sqlx::query("CREATE SCHEMA lapse").execute(&mut **tx).await?;
    }
    let tables = "SELECT to_regclass('lapse.evidence') IS NOT NULL, to_regclass('lapse.bindings') IS NOT NULL";
    let (had_evidence, had_format_9) = sqlx::query_as(tables).fetch_one(&mut **tx).await?;
    // A migration may have to rewrite a large table.
    sqlx::query("SET LOCAL statement_timeout = 0").execute(&mut **tx).await?;
    migrator().run(&mut **tx).await.map_err(|error| match error {
        MigrateError::Execute(error) | MigrateError::ExecuteMigration(error, _) => error.into(),
        MigrateError::VersionMissing(_) => DbError::other(NEWER),
        other => DbError::other(other.to_string()),
    })?;
    match (had_evidence, had_format_9) {
        (false, _) => evidence::begin(tx).await,
        (true, false) => evidence::widen(tx).await,
        (true, true) => Ok(()),
    }
}

const NEWER: &str = "the ledger was written by a newer Lapse: upgrade this program";

/// Whether `lapse setup` has ever run here. Any role may ask.
pub async fn has_run(tx: &mut Tx) -> Result<bool> {
    let sql = "SELECT EXISTS (SELECT FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace
                              WHERE (nspname, relname) = ('lapse', 'migrations'))";
    Ok(sqlx::query_scalar(sql).fetch_one(&mut **tx).await?)
}

/// Fails unless the ledger has exactly the format that this program knows.
pub async fn require_current(tx: &mut Tx) -> Result<()> {
    if !has_run(tx).await? {
        return Err(DbError::other("this database has no ledger: run `lapse setup --policy FILE`"));
    }
    let found: Option<i64> = sqlx::query_scalar("SELECT max(version) FROM lapse.migrations")
        .fetch_one(&mut **tx)
        .await?;
    match found.cmp(&migrator().iter().map(|migration| migration.version).max()) {
        std::cmp::Ordering::Less => {
            Err(DbError::other("the ledger is out of date: run `lapse setup`"))
        }
        std::cmp::Ordering::Greater => Err(DbError::other(NEWER)),
        std::cmp::Ordering::Equal => Ok(()),
    }
}

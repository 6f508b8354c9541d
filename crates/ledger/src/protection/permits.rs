//! Tells the guard that a statement is Lapse's own. The row never commits, so no other session can use it.

use sqlx::{AssertSqlSafe, Row};
use uuid::Uuid;

use crate::database::{DbError, Fault, Result, Tx};

/// As in `lapse.permits`.
pub struct Terms<'a> {
    pub own: &'a [String],
    pub columns: Option<&'a [String]>,
    pub spares: bool,
    pub run: Option<Uuid>,
}

/// The variable only saves the application's statements the look-up.
pub async fn begin(tx: &mut Tx, Terms { own, columns, spares, run }: Terms<'_>) -> Result<()> {
    let sql = "INSERT INTO lapse.permits (transaction, own, columns, spares, run_id) VALUES (pg_current_xact_id(), $1, $2, $3, $4)
         RETURNING set_config('lapse.has_permit', 'on', true)";
    tx.run(sql, (own, columns, spares, run)).await
}

/// Runs the deferred triggers while the guard still watches, and releases the savepoint. Gives a dataset in which the
/// guard has spared rows.
pub async fn end(tx: &mut Tx, savepoint: Option<&str>) -> Result<Option<String>> {
    let end = "DELETE FROM lapse.permits WHERE transaction = pg_current_xact_id() RETURNING spared";
    let release = savepoint.map(|name| format!("RELEASE {name}")).unwrap_or_default();
    let sql = AssertSqlSafe(format!("SET CONSTRAINTS ALL IMMEDIATE; {end}; {release}"));
    let rows = sqlx::raw_sql(sql).fetch_all(&mut **tx).await?;
    Ok(rows.first().map(|row| row.try_get(0)).transpose()?.flatten())
}

/// Whether there is any hold, narrowed blocker or court order.
pub async fn has_scopes(tx: &mut Tx) -> Result<bool> {
    tx.value("SELECT datasets <> '{}' FROM lapse.scope_starts", ()).await
}

/// Creates a trigger, unless the database refuses or its table is busy. The application's writes queue behind the wait.
pub async fn try_to_install(tx: &mut Tx, trigger: &str) -> Result<bool> {
    let patience: String = tx.value("SELECT current_setting('lock_timeout')", ()).await?;
    let sql = format!(
        "SAVEPOINT install; SET LOCAL lock_timeout = '500ms'; {trigger}; SET LOCAL lock_timeout = '{patience}'; RELEASE install"
    );
    match tx.script(&sql).await {
        Err(DbError { fault: Fault::Other | Fault::Contention, .. }) => {
            tx.script("ROLLBACK TO install; RELEASE install").await.map(|()| false)
        }
        outcome => outcome.map(|()| true),
    }
}

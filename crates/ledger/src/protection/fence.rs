//! The lock that keeps a hold from committing while a batch runs.
//!
//! Taking it is a statement of its own. Under READ COMMITTED the next statement then has a snapshot
//! that includes whatever committed during the wait.

use crate::database::{DbError, Fault, LOCK_CLASS, Lock, Result, Tx};

/// For a batch, before it reads holds, requests or the policy version.
pub async fn shared(tx: &mut Tx) -> Result<()> {
    let query = sqlx::query("SELECT pg_advisory_xact_lock_shared($1, $2)");
    Ok(query.bind(LOCK_CLASS).bind(Lock::Fence as i32).execute(&mut **tx).await.map(drop)?)
}

/// For whatever changes what may be deleted. Waits for the batches in flight.
pub async fn exclusive(tx: &mut Tx) -> Result<()> {
    Lock::Fence.take(tx).await
}

/// Waits briefly for the application's transactions that have passed the guard, and keeps new ones
/// out until the commit. False if one stayed open: a hold doesn't wait on the application for long.
pub async fn outwait_application(tx: &mut Tx) -> Result<bool> {
    sqlx::raw_sql("SAVEPOINT guard; SET LOCAL lock_timeout = '1s'").execute(&mut **tx).await?;
    match Lock::Guard.take(tx).await {
        Err(DbError { fault: Fault::Contention, .. }) => {
            sqlx::raw_sql("ROLLBACK TO guard").execute(&mut **tx).await?;
            Ok(false)
        }
        outcome => outcome.map(|()| true),
    }
}

/// Lets the guard notice that an application's snapshot is older than this transaction's hold.
pub(crate) async fn stamp(tx: &mut Tx) -> Result<()> {
    let sql = "SELECT setval('lapse.last_hold', pg_current_xact_id()::text::bigint)";
    sqlx::query(sql).execute(&mut **tx).await?;
    Ok(())
}

/// Ends the sessions of Lapse's role that hold one of its locks, and have kept the server waiting for
/// 15 s. The idle time-out misses a client that stalls half way through a statement or its result.
pub async fn evict_frozen(tx: &mut Tx) -> Result<u64> {
    let query = sqlx::query(
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity a
         WHERE datname = current_database() AND usename = session_user AND wait_event_type = 'Client'
           AND CASE WHEN xact_start IS NOT NULL AND state_change < now() - interval '15 s' THEN EXISTS (
               SELECT FROM pg_locks WHERE pid = a.pid AND locktype = 'advisory' AND granted
                   AND classid = $1::integer::oid AND objid <> $2::integer::oid AND objsubid = 2) END",
    );
    Ok(query.bind(LOCK_CLASS).bind(Lock::Guard as i32).execute(&mut **tx).await?.rows_affected())
}

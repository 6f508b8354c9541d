//! The lock that keeps a hold from committing while a batch runs.
//!
//! Taking it is a statement of its own. Under READ COMMITTED the next statement then has a snapshot
//! that includes whatever committed during the wait.

use crate::{DbError, Fault, Result, Tx};

/// "laps" in ASCII. The two-key form can't collide with an application's one-key locks.
pub(crate) const LOCK_CLASS: i32 = 0x6c61_7073;
const FENCE: i32 = 1;
pub(crate) const RELAY: i32 = 2;
/// The guard's triggers take this one shared.
const GUARD: i32 = 3;
pub(crate) const SCHEDULER: i32 = 4;
pub(crate) const START_JOB: i32 = 5;
pub(crate) const CHAIN: i32 = 6;

/// For a batch, before it reads holds, requests or the policy version.
pub async fn shared(tx: &mut Tx) -> Result<()> {
    lock(tx, "SELECT pg_advisory_xact_lock_shared($1, $2)", FENCE).await
}

/// For whatever changes what may be deleted. Waits for the batches in flight.
pub async fn exclusive(tx: &mut Tx) -> Result<()> {
    lock(tx, "SELECT pg_advisory_xact_lock($1, $2)", FENCE).await
}

/// Waits briefly for the application's transactions that have passed the guard, and keeps new ones
/// out until the commit. False if one stayed open: a hold doesn't wait on the application for long.
pub async fn outwait_application(tx: &mut Tx) -> Result<bool> {
    sqlx::raw_sql("SAVEPOINT guard; SET LOCAL lock_timeout = '1s'").execute(&mut **tx).await?;
    match lock(tx, "SELECT pg_advisory_xact_lock($1, $2)", GUARD).await {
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
    Ok(query.bind(LOCK_CLASS).bind(GUARD).execute(&mut **tx).await?.rows_affected())
}

pub(crate) async fn lock(tx: &mut Tx, sql: &'static str, key: i32) -> Result<()> {
    sqlx::query(sql).bind(LOCK_CLASS).bind(key).execute(&mut **tx).await?;
    Ok(())
}

//! The lock that keeps a hold from committing while a batch runs.
//!
//! Taking it is a statement of its own. Under READ COMMITTED the next statement then has a snapshot
//! that includes whatever committed during the wait.

use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};

use super::barrier::Clearance;
use crate::database::{
    DbError, Fault, Fenced, LOCK_CLASS, Ledger, Lock, Patience, Result, Tx, sql,
};
use crate::work::waits::Wait;

/// The database's clock decides what is due, so the worker's has to bear it out.
const MOST_SKEW: TimeDelta = TimeDelta::minutes(10);

/// Whoever has the fence waits no longer than this for a lock, since holds wait behind it.
const MOST_LOCK_WAIT: Duration = Duration::from_secs(1);

/// Whether the database's clock and this machine's agree.
pub async fn clocks_agree(tx: &mut Tx) -> Result<bool> {
    tx.value("SELECT clock_timestamp()", ()).await.map(is_now)
}

fn is_now(time: DateTime<Utc>) -> bool {
    (time - Utc::now()).abs() <= MOST_SKEW
}

/// Takes the fence in shared mode, and only then reads the version of the policy, and what stops all deletion.
/// A run whose `as_of` is still to come began while the clock was wrong, and gets a new one with its next turn.
async fn begin(
    ledger: &Ledger,
    patience: Patience,
    as_of: Option<DateTime<Utc>>,
) -> Result<(Tx, Option<i32>, Option<Wait>)> {
    let mut tx = ledger.begin(patience).await?;
    let sql = "SELECT pg_advisory_xact_lock_shared($1, $2)";
    match tx.run(sql, (LOCK_CLASS, Lock::Fence as i32)).await {
        // Lapse itself has the fence, so this is no lock of the application's.
        Err(DbError { fault: Fault::Contention, .. }) => {
            return Ok((tx, None, Some(Wait::NextTurn)));
        }
        outcome => outcome?,
    }
    let sql = "SELECT max(version), CASE WHEN EXISTS (TABLE lapse.pause) THEN 'pause'
             WHEN EXISTS (SELECT FROM lapse.blockers WHERE closed_at IS NULL AND NOT is_narrowed) THEN 'blocker'
             WHEN (SELECT checked_in FROM lapse.journal) <> lapse.incarnation() THEN 'journal'
             WHEN $1 > lapse.now() + interval '10 minutes' THEN 'next_turn' END, clock_timestamp()
         FROM lapse.policies";
    let (version, obstacle, clock): (_, Option<Wait>, _) = tx.row(sql, (as_of,)).await?;
    Ok((tx, version, if is_now(clock) { obstacle } else { Some(Wait::Clock) }))
}

/// Begins a transaction that may delete under this version of the policy, or says what has to be waited for.
pub async fn enter(
    ledger: &Ledger,
    clearance: Clearance,
    policy_version: i32,
    as_of: DateTime<Utc>,
) -> Result<std::result::Result<Fenced, Wait>> {
    let (tx, version, obstacle) = begin(ledger, Patience::Short, Some(as_of)).await?;
    if version != Some(policy_version) || !clearance.is_fresh() {
        return Ok(Err(Wait::NextTurn));
    }
    Ok(obstacle.map_or(Ok(Fenced(tx)), Err))
}

/// Begins a transaction that deletes nothing, and during which no hold or policy commits. `None` if this version of
/// the policy is no longer in force, or the fence is taken.
pub async fn shared(
    ledger: &Ledger,
    patience: Patience,
    policy_version: i32,
) -> Result<Option<Tx>> {
    let (mut tx, version, _) = begin(ledger, patience, None).await?;
    if version != Some(policy_version) {
        return Ok(None);
    }
    tx.wait_for_locks_up_to(MOST_LOCK_WAIT).await.map(|()| Some(tx))
}

/// For whatever changes what may be deleted. Waits for the batches in flight.
pub async fn exclusive(tx: &mut Tx) -> Result<()> {
    Lock::Fence.take(tx).await
}

/// The transactions that have passed the guard, and are still open.
const PAST_THE_GUARD: &str = "SELECT virtualtransaction FROM pg_locks
    WHERE locktype = 'advisory' AND granted AND classid = $1::integer::oid AND objid = $2::integer::oid AND objsubid = 2
      AND pid <> pg_backend_pid() AND database = (SELECT oid FROM pg_database WHERE datname = current_database())";

/// Waits briefly for the application's transactions that have passed the guard, and keeps new ones out until the commit.
/// False if one stayed open. The application's deletions queue behind this wait, so no later hold waits for the same one.
pub async fn outwait_application(tx: &mut Tx) -> Result<bool> {
    let lock = (LOCK_CLASS, Lock::Guard as i32);
    let sql = sql!(
        "SELECT EXISTS (SELECT FROM lapse.long_transactions WHERE virtual_id IN ({PAST_THE_GUARD}))"
    );
    if tx.value(sql, lock).await? {
        return Ok(false);
    }
    tx.script("SAVEPOINT guard; SET LOCAL lock_timeout = '250ms'").await?;
    match Lock::Guard.take(tx).await {
        Err(DbError { fault: Fault::Contention, .. }) => tx.script("ROLLBACK TO guard").await?,
        outcome => return outcome.map(|()| true),
    }
    let sql = sql!(
        "WITH ended AS (DELETE FROM lapse.long_transactions) INSERT INTO lapse.long_transactions {PAST_THE_GUARD}"
    );
    tx.run(sql, lock).await.map(|()| false)
}

/// Lets the guard notice that an application's snapshot is older than this transaction's hold.
pub(crate) async fn stamp(tx: &mut Tx) -> Result<()> {
    let sql = "SELECT setval('lapse.last_hold', pg_current_xact_id()::text::bigint)";
    tx.run(sql, ()).await
}

/// Ends the sessions of Lapse's role that hold one of its locks, and have kept the server waiting for
/// 15 s. The idle time-out misses a client that stalls half way through a statement or its result.
pub async fn evict_frozen(tx: &mut Tx) -> Result<u64> {
    let sql = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity a
         WHERE datname = current_database() AND usename = session_user AND wait_event_type = 'Client'
           AND CASE WHEN xact_start IS NOT NULL AND state_change < now() - interval '15 s' THEN EXISTS (
               SELECT FROM pg_locks WHERE pid = a.pid AND locktype = 'advisory' AND granted
                   AND classid = $1::integer::oid AND objid <> $2::integer::oid AND objsubid = 2) END";
    tx.count(sql, (LOCK_CLASS, Lock::Guard as i32)).await
}

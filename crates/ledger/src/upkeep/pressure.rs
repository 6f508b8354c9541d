//! Signs that the database needs a rest.

use crate::database::{LOCK_CLASS, Ledger, Result};

#[derive(Clone, Copy, Debug, Default, sqlx::FromRow)]
pub struct Pressure {
    /// Of the replica that is furthest behind. `None` if there is one that this role may not see.
    pub replica_lag_bytes: Option<i64>,
    /// Whether another role's session waits for a lock, Lapse's own locks aside.
    pub has_lock_waits: bool,
}

pub async fn read(ledger: &Ledger) -> Result<Pressure> {
    let sql = format!(
        "SELECT (SELECT CASE WHEN count(state) = count(*)
                             THEN coalesce(max(pg_current_wal_lsn() - coalesce(replay_lsn, flush_lsn)), 0)::bigint END
                 FROM pg_stat_replication) AS replica_lag_bytes,
                EXISTS (SELECT FROM pg_locks JOIN pg_stat_activity USING (pid)
                        WHERE NOT granted AND datname = current_database() AND usename <> session_user
                          AND classid IS DISTINCT FROM {LOCK_CLASS}::oid) AS has_lock_waits"
    );
    ledger.poll(sql).await
}

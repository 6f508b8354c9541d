//! The warnings to inactive accounts, and the requests that Lapse makes itself once those have run out.

use chrono::{DateTime, Utc};
use sqlx::types::Json;

use crate::database::{Result, Tx, sql};
use crate::subjects::Disabled;

/// Of a request in `lapse.subject_events`.
pub(crate) const IS_FOR_INACTIVITY: &str = "(source = 'lapse' AND event_id LIKE 'inactive-%')";

/// Those of the accounts for which nobody has cancelled a deletion within this PostgreSQL interval.
pub async fn uncancelled(tx: &mut Tx, ids: &[String], period: &str) -> Result<Vec<String>> {
    let sql = "SELECT own FROM unnest($1::text[]) own WHERE NOT EXISTS (
             SELECT FROM lapse.subject_events WHERE (kind, id) = ('account', own) AND action <> 'request'
             AND source IS NOT NULL AND time > lapse.now() - $2::interval)";
    tx.values(sql, (ids, period)).await
}

/// Those of the ids that have been called erased.
pub async fn erased(tx: &mut Tx, ids: &[String]) -> Result<Vec<String>> {
    let sql = "SELECT id FROM lapse.subjects WHERE kind = 'account' AND id = ANY($1) AND state = 'erased'";
    tx.values(sql, (ids,)).await
}

/// Gives those that are active and had no warning yet, each with the end of its grace.
pub async fn warn(
    tx: &mut Tx,
    ids: &[String],
    grace: &str,
) -> Result<Vec<(String, DateTime<Utc>)>> {
    let sql = "INSERT INTO lapse.warnings SELECT own, lapse.now() + $2::interval FROM unnest($1::text[]) own
         WHERE NOT EXISTS (SELECT FROM lapse.subjects WHERE (kind, id) = ('account', own) AND state <> 'active')
         ON CONFLICT DO NOTHING RETURNING id, erase_after";
    tx.rows(sql, (ids, grace)).await
}

/// With no ids, it forgets every warning.
pub async fn forget_warnings(tx: &mut Tx, ids: Option<&[String]>) -> Result<()> {
    match ids {
        Some(ids) => tx.run("DELETE FROM lapse.warnings WHERE id = ANY($1)", (ids,)).await,
        None => tx.run("DELETE FROM lapse.warnings", ()).await,
    }
}

/// Those of the accounts whose grace had ended by `as_of`, each with that end.
pub async fn run_out(
    tx: &mut Tx,
    ids: &[String],
    as_of: DateTime<Utc>,
) -> Result<Vec<(String, DateTime<Utc>)>> {
    let sql = "SELECT id, erase_after FROM lapse.warnings WHERE id = ANY($1) AND erase_after <= $2 ORDER BY id";
    tx.rows(sql, (ids, as_of)).await
}

/// Turns the warnings of these locked accounts into requests.
pub async fn request(tx: &mut Tx, ids: &[String]) -> Result<()> {
    let sql = "WITH ended AS (DELETE FROM lapse.warnings WHERE id = ANY($1) RETURNING *)
         INSERT INTO lapse.subject_events (kind, id, source, event_id, action, time, erase_after)
         SELECT 'account', id, 'lapse', 'inactive-' || gen_random_uuid(), 'request', lapse.now(), erase_after FROM ended";
    tx.run(sql, (ids,)).await
}

/// Locks those of the accounts that such a request has scheduled, and takes it back. Each comes with its `disable` columns.
pub async fn withdraw(tx: &mut Tx, ids: &[String]) -> Result<Vec<(String, Json<Vec<Disabled>>)>> {
    let sql = sql!("WITH locked AS (
             SELECT id, disabled FROM lapse.subjects s WHERE kind = 'account' AND id = ANY($1) AND state = 'scheduled'
             AND EXISTS (SELECT FROM lapse.standing_requests e WHERE (e.kind, e.id) = (s.kind, s.id) AND {IS_FOR_INACTIVITY})
             ORDER BY id FOR NO KEY UPDATE),
         withdrawn AS (DELETE FROM lapse.subject_events WHERE kind = 'account' AND id IN (SELECT id FROM locked)
                       AND action = 'request' AND {IS_FOR_INACTIVITY})
         TABLE locked");
    tx.rows(sql, (ids,)).await
}

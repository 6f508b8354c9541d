//! The queue of objects whose rows have gone.

use std::time::Duration;

use chrono::{DateTime, Utc};

use serde::Serialize;
use sqlx::postgres::types::Oid;
use uuid::Uuid;

use super::runs::Work;
use super::waits::{Wake, wake};
use crate::database::{Fenced, Result, Tx, sql};
use crate::evidence;

/// An object stays while any entry for its key is held, since rows may have shared it.
pub(crate) const OBJECT_IS_HELD: &str = "EXISTS (SELECT FROM lapse.objects twin
    WHERE twin.key = o.key AND lapse.is_held(twin.lineage, twin.age))";

/// Each level of objects that lie below other objects takes a listing.
const MOST_USUAL_LISTINGS: i32 = 8;

const ENTRY: &str = "id, key, is_prefix, listed_to, large_object, folder IS NOT NULL AS is_listed, attempts > 0 AS has_failed, is_seen, listings";

#[derive(Clone, Debug, sqlx::FromRow)]
pub struct Entry {
    pub id: i64,
    pub key: String,
    pub is_prefix: bool,
    /// For a prefix: the store's marker for the rest of its listing.
    pub listed_to: Option<String>,
    /// Set if the object is in PostgreSQL, and not in the store.
    pub large_object: Option<Oid>,
    /// Whether it was found in a folder, and not in a row.
    pub is_listed: bool,
    pub has_failed: bool,
    /// Whether the store has shown the object to this worker or to an earlier one.
    pub is_seen: bool,
    /// How often its folder had been emptied before.
    pub listings: i32,
}

/// The next entries that no hold covers, and that are not waiting for a retry.
pub async fn next(tx: &mut Tx, after: i64, limit: i64) -> Result<Vec<Entry>> {
    let sql = sql!("SELECT {ENTRY} FROM lapse.objects o
         WHERE id > $1 AND retry_at <= clock_timestamp() AND NOT {OBJECT_IS_HELD} ORDER BY id LIMIT $2");
    tx.rows(sql, (after, limit)).await
}

/// Locks those that are still free to go.
pub async fn claim(tx: &mut Fenced, ids: &[i64]) -> Result<Vec<Entry>> {
    let sql = sql!(
        "SELECT {ENTRY} FROM lapse.objects o
         WHERE id = ANY($1) AND NOT {OBJECT_IS_HELD} ORDER BY id FOR UPDATE SKIP LOCKED"
    );
    tx.rows(sql, (ids,)).await
}

/// Those of these entries that are in the folder of a subject of this dataset, each with the subject.
pub async fn in_folders(tx: &mut Tx, dataset: &str, ids: &[i64]) -> Result<Vec<(i64, String)>> {
    let sql = "SELECT id, substr(lineage[1], length(lapse.name($1, '')) + 1) FROM lapse.objects
         WHERE id = ANY($2) AND lineage[2] = '*' AND starts_with(lineage[1], lapse.name($1, ''))";
    tx.rows(sql, (dataset, ids)).await
}

/// Drops entries whose objects have gone, or that another row still needs.
pub async fn forget(tx: &mut Tx, ids: &[i64]) -> Result<()> {
    tx.run("DELETE FROM lapse.objects WHERE id = ANY($1)", (ids,)).await
}

/// Waits twice as long after each failure, from a second up to five minutes.
pub async fn postpone(tx: &mut Tx, ids: &[i64], error: &str) -> Result<()> {
    let error = tx.storable(error).await?;
    let sql = "UPDATE lapse.objects SET attempts = attempts + 1, last_error = $2,
             retry_at = clock_timestamp() + make_interval(secs => least(2 ^ least(attempts, 9), 300))
         WHERE id IN (SELECT id FROM lapse.objects WHERE id = ANY($1) FOR UPDATE SKIP LOCKED)";
    tx.run(sql, (ids, error)).await
}

/// Gives listed keys entries of their own, unless another worker has just done so. `next` is the store's marker if
/// there are more. A later listing may still show what has just been removed, so its keys are looked for again.
pub async fn expand(
    tx: &mut Tx,
    prefix: &Entry,
    keys: &[String],
    next: Option<&str>,
) -> Result<()> {
    let sql = "WITH prefix AS (
                   UPDATE lapse.objects SET listed_to = $4
                   WHERE id = $1 AND listed_to IS NOT DISTINCT FROM $2 RETURNING key AS folder, owners, lineage, age, run_id, listings)
               INSERT INTO lapse.objects (key, folder, owners, lineage, age, run_id, listings, is_seen)
               SELECT listed, folder, owners, lineage, age, run_id, listings, listings = 0 FROM prefix, unnest($3::text[]) listed
               WHERE NOT EXISTS (SELECT FROM lapse.objects o WHERE key = listed AND NOT is_prefix
                                 AND o.lineage @> array_remove(prefix.lineage, '*') AND (prefix.lineage[2] = '*' OR o.folder = prefix.folder))";
    tx.run(sql, (prefix.id, &prefix.listed_to, keys, next)).await?;
    if next.is_some() { Ok(()) } else { forget(tx, &[prefix.id]).await }
}

/// A marker may have expired, so a listing that has failed starts over.
pub async fn restart_listing(tx: &mut Tx, prefix: i64) -> Result<()> {
    tx.run("UPDATE lapse.objects SET listed_to = NULL WHERE id = $1", (prefix,)).await
}

/// Queues the folders of these removed objects once more, since one object can hide another from a listing. A folder
/// that keeps filling up is tried ever less often, and shows as failing.
pub async fn list_again(tx: &mut Tx, removed: &[i64]) -> Result<()> {
    let sql = "INSERT INTO lapse.objects (key, is_prefix, owners, lineage, age, run_id, listings, attempts, last_error, retry_at)
               SELECT DISTINCT ON (folder, lineage) folder, true, owners, lineage, age, run_id, listings + 1, excess,
                      CASE WHEN excess > 0 THEN 'its folder has been emptied many times: something still writes to it' END,
                      clock_timestamp() + make_interval(secs => least(2 ^ least(excess, 9), 300) - 1)
               FROM lapse.objects gone, LATERAL (SELECT greatest(listings - $2, 0)) more (excess)
               WHERE id = ANY($1) AND folder <> '' AND key !~ '/$' AND NOT EXISTS (
                   SELECT FROM lapse.objects o WHERE (o.key, o.lineage) = (gone.folder, gone.lineage) AND o.is_prefix AND o.listed_to IS NULL)";
    tx.run(sql, (removed, MOST_USUAL_LISTINGS)).await
}

/// Notes that the store has these keys, for every entry that names one.
pub async fn mark_seen(tx: &mut Tx, keys: &[&str]) -> Result<()> {
    let sql = "UPDATE lapse.objects SET is_seen = true WHERE id IN (
                   SELECT id FROM lapse.objects WHERE key = ANY($1) AND NOT is_seen FOR UPDATE SKIP LOCKED)";
    tx.run(sql, (keys,)).await
}

/// How long until an entry that no hold covers is to be tried, if there is one.
pub async fn next_try(tx: &mut Tx) -> Result<Option<Duration>> {
    let sql = sql!("SELECT extract(epoch FROM greatest(min(retry_at), clock_timestamp()) - clock_timestamp())::float8
         FROM lapse.objects o WHERE NOT {OBJECT_IS_HELD} HAVING count(*) > 0");
    let seconds: Option<f64> = tx.values(sql, ()).await?.pop();
    Ok(seconds.map(|seconds| Duration::from_secs_f64(seconds.max(0.0))))
}

/// How many of a run's entries are left, and whether a hold keeps one of them.
pub async fn of_run(tx: &mut Tx, run: Uuid) -> Result<(i64, bool)> {
    let sql = sql!(
        "SELECT count(*), bool_or({OBJECT_IS_HELD}) IS TRUE FROM lapse.objects o WHERE run_id = $1"
    );
    tx.row(sql, (run,)).await
}

/// An entry as the commands show it: without its key.
#[derive(Debug, Serialize, sqlx::FromRow)]
pub struct Listed {
    pub id: i64,
    pub queued_at: DateTime<Utc>,
    pub is_prefix: bool,
    pub is_held: bool,
    pub attempts: i32,
    pub last_error: Option<String>,
}

/// Those that have failed most often first.
pub async fn list(tx: &mut Tx, limit: i64) -> Result<Vec<Listed>> {
    let sql = sql!(
        "SELECT *, {OBJECT_IS_HELD} AS is_held FROM lapse.objects o ORDER BY attempts DESC, id LIMIT $1"
    );
    tx.rows(sql, (limit,)).await
}

/// Gives up on an entry that has failed. False if there is no such entry.
pub async fn dismiss(tx: &mut Tx, id: i64, reason: &str) -> Result<bool> {
    let sql = "DELETE FROM lapse.objects WHERE id = $1 AND attempts > 0 RETURNING lineage";
    let lineage: Option<Vec<String>> = tx.values(sql, (id,)).await?.pop();
    let Some(lineage) = lineage else { return Ok(false) };
    let data = serde_json::json!({ "lineage": lineage, "reason": reason });
    evidence::note(tx, "object_dismissed", &id.to_string(), &data).await?;
    wake(tx, Wake::Work(&Work::Objects)).await.map(|()| true)
}

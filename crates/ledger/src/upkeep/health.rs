//! Whether work advances. This goes by progress alone, and so also notices a cause that nobody has thought of.

use std::time::Duration;

use serde::Serialize;
use sqlx::types::Json;
use uuid::Uuid;

use crate::database::{DbError, Result, Tx, sql};
use crate::outbox;
use crate::runs::{Wait, Work};

/// Several times as long as a turn, or any one statement.
const STALLED_AFTER: &str = "interval '2 minutes'";
/// How often each consumer reports.
pub const REPORT_EVERY: Duration = Duration::from_secs(5);
const MOST_LISTED: i64 = 1000;

#[derive(Debug, Default, Serialize)]
pub struct Health {
    /// Why the database takes no writes, if it takes none. The rest is then empty.
    pub write_error: Option<String>,
    /// The oldest first.
    pub stalled: Vec<Stall>,
    /// The routes on which a queue has refused messages, each with how many wait.
    pub refused: Vec<(String, i64)>,
    /// What the runs that wait for a lock have met.
    #[serde(skip)]
    pub locked: Vec<String>,
    /// The queues of which a consumer has reported lately.
    #[serde(skip)]
    reporting: Vec<String>,
}

/// A run, or else a message that a consumer has in hand.
#[derive(Debug, Serialize, sqlx::FromRow)]
pub struct Stall {
    pub queue: String,
    pub run_id: Option<Uuid>,
    pub work: Option<Json<Work>>,
    pub seconds: i64,
    pub waits_for: Option<Wait>,
    pub last_error: Option<String>,
}

impl Health {
    /// Whether the queue has consumers, and none has reported lately though it could have.
    pub fn is_silent(&self, queue: &str, consumers: u32) -> bool {
        consumers > 0 && self.write_error.is_none() && self.reporting.iter().all(|own| own != queue)
    }
}

pub async fn read(tx: &mut Tx) -> Result<Health> {
    if let Some(error) = probe_writes(tx).await? {
        return Ok(Health { write_error: Some(error.to_string()), ..Health::default() });
    }
    let locked = "SELECT DISTINCT last_error FROM lapse.runs
         WHERE state <> 'completed' AND waits_for = 'lock' AND last_error IS NOT NULL ORDER BY 1 LIMIT $1";
    let reporting = sql!(
        "SELECT DISTINCT queue FROM lapse.consumers WHERE seen_at > clock_timestamp() - {STALLED_AFTER}"
    );
    Ok(Health {
        write_error: None,
        stalled: stalled(tx).await?,
        refused: outbox::refused(tx).await?,
        locked: tx.values(locked, (MOST_LISTED,)).await?,
        reporting: tx.values(reporting, ()).await?,
    })
}

/// Gives the error if the database takes no write, as when it is read-only or full. It leaves nothing behind.
pub async fn probe_writes(tx: &mut Tx) -> Result<Option<DbError>> {
    let sql = "INSERT INTO lapse.write_probes VALUES (convert_to(repeat('x', current_setting('block_size')::integer * 7 / 8), 'UTF8'))";
    let outcome = tx.in_savepoint(async |tx| tx.run(sql, ()).await).await?;
    // PostgreSQL tells even a role that may not write that it is read-only.
    Ok(outcome.err().filter(|error| !error.is_forbidden()))
}

/// A run that has failed counts for as long as its request or its erasure is open.
async fn stalled(tx: &mut Tx) -> Result<Vec<Stall>> {
    let sql = sql!("SELECT queue, run_id, work, extract(epoch FROM age)::bigint AS seconds, waits_for, last_error FROM (
             SELECT worker, id, work, lapse.now() - due_since, waits_for, CASE state WHEN 'failed' THEN detail ELSE last_error END
             FROM lapse.runs r WHERE state <> 'completed' AND (state IN ('waiting', 'running') OR state = 'failed' AND (
                 EXISTS (SELECT FROM lapse.requests WHERE id = r.id AND state = 'open')
                 OR work->>'work' = 'erase' AND EXISTS (SELECT FROM lapse.subjects
                     WHERE kind = work->'subject'->>'kind' AND id = work->'subject'->>'id' AND state = 'erasing')))
             UNION ALL
             SELECT queue, NULL, NULL, seen_at - busy_since, NULL, last_error FROM lapse.consumers
             WHERE seen_at > clock_timestamp() - make_interval(secs => $2)
         ) due (queue, run_id, work, age, waits_for, last_error)
         WHERE age > {STALLED_AFTER} ORDER BY age DESC, run_id LIMIT $1");
    tx.rows(sql, (MOST_LISTED, REPORT_EVERY.as_secs_f64() * 6.0)).await
}

/// For a consumer. `oldest` is how long it has had its oldest message, with that message's last error.
pub async fn report(
    tx: &mut Tx,
    id: Uuid,
    queue: &str,
    takes_work: bool,
    oldest: Option<(Duration, Option<String>)>,
) -> Result<()> {
    let (age, error) = oldest.unzip();
    let error = match error.flatten() {
        Some(error) => Some(tx.storable(&error).await?),
        None => None,
    };
    let sql = "WITH gone AS (DELETE FROM lapse.consumers WHERE id IN (
             SELECT id FROM lapse.consumers WHERE id <> $1 AND seen_at < clock_timestamp() - interval '1 hour' FOR UPDATE SKIP LOCKED))
         INSERT INTO lapse.consumers VALUES ($1, $2, clock_timestamp(), clock_timestamp() - make_interval(secs => $3), $4, $5)
         ON CONFLICT (id) DO UPDATE SET seen_at = excluded.seen_at, busy_since = excluded.busy_since, last_error = $4, takes_work = $5";
    tx.run(sql, (id, queue, age.map(|age| age.as_secs_f64()), error, takes_work)).await
}

//! Which slot of each job the scheduler has dealt with.

use chrono::{DateTime, Utc};

use crate::database::{Lock, Result, Tx};

#[derive(Debug, sqlx::FromRow)]
pub struct JobSlot {
    pub job: String,
    pub slot: DateTime<Utc>,
    /// The last event sent, if no worker has taken it yet.
    pub in_flight: Option<String>,
    /// Whether that event has been on its way for long enough to be lost.
    pub may_be_lost: bool,
    pub is_running: bool,
}

/// One scheduler at a time gets these. A job that is new starts from the policy that brought it.
pub async fn lock(tx: &mut Tx, jobs: &[&str], source: &str) -> Result<Vec<JobSlot>> {
    Lock::Scheduler.take(tx).await?;
    let sql = "WITH dropped AS (DELETE FROM lapse.schedule WHERE job <> ALL($1))
         INSERT INTO lapse.schedule (job, slot)
         SELECT unnest($1), (SELECT created_at FROM lapse.policies ORDER BY version DESC LIMIT 1)
         ON CONFLICT DO NOTHING";
    tx.run(sql, (jobs,)).await?;
    let sql = "WITH arrived AS (
             UPDATE lapse.schedule s SET event_id = NULL FROM lapse.inbox i
             WHERE (i.source, i.event_id) = ($1, s.event_id) RETURNING job)
         SELECT job, slot, CASE WHEN job NOT IN (TABLE arrived) THEN event_id END AS in_flight,
                (sent_at < clock_timestamp() - interval '10 minutes') IS TRUE AS may_be_lost,
                EXISTS (SELECT FROM lapse.runs WHERE work->>'job' = job
                        AND state <> 'completed' AND state <> 'failed') AS is_running
         FROM lapse.schedule s ORDER BY job";
    tx.rows(sql, (source,)).await
}

pub async fn fired(tx: &mut Tx, job: &str, slot: DateTime<Utc>, event_id: &str) -> Result<()> {
    let sql = "UPDATE lapse.schedule SET slot = $2, event_id = $3, sent_at = clock_timestamp() WHERE job = $1";
    tx.run(sql, (job, slot, event_id)).await
}

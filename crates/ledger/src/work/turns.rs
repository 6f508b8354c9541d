//! One worker's turn on a run: how it begins, and the ways in which it ends.

use std::time::Duration;

use chrono::{DateTime, Utc};
use lapse_events::outgoing::{Counts, JobCompleted, JobFailed};
use serde_json::Value;
use sqlx::types::Json;
use uuid::Uuid;

use super::history::{count, counts};
use super::objects;
use super::runs::{self, WAKE_AGAIN_SECONDS, Work};
use crate::database::{Lock, Result, Tx};
use crate::evidence::{self, Fact};
use crate::messages::outbox;

/// One worker's right to a run, until another worker takes it.
#[derive(Debug, sqlx::FromRow)]
pub struct Turn {
    pub id: Uuid,
    turn: i64,
    pub work: Json<Work>,
    pub started_at: DateTime<Utc>,
    pub checkpoint: Option<Value>,
    pub chunk: Option<Value>,
    pub policy_version: Option<i32>,
}

/// Takes the run at once, with no lease to wait out. What it waited for stands until it gets on.
/// `None` if it is complete, or has to queue.
pub async fn take(tx: &mut Tx, id: Uuid) -> Result<Option<Turn>> {
    if queue_if_busy(tx, id).await? {
        return Ok(None);
    }
    let query = sqlx::query_as(
        "UPDATE lapse.runs
         SET state = 'running', detail = CASE WHEN state = 'waiting' THEN detail END, finished_at = NULL,
             turn = turn + 1, run_again = false, wake_on = NULL, wake_at = clock_timestamp() + make_interval(secs => $2)
         WHERE id = $1 AND state <> 'completed'
         RETURNING id, turn, work, started_at, checkpoint, chunk, policy_version",
    );
    Ok(query.bind(id).bind(WAKE_AGAIN_SECONDS).fetch_optional(&mut **tx).await?)
}

/// Two runs of one job never overlap, nor do two that resume the same erasures: the later one is woken when the earlier one ends.
async fn queue_if_busy(tx: &mut Tx, id: Uuid) -> Result<bool> {
    let sql =
        "SELECT work FROM lapse.runs WHERE id = $1 AND (state IN ('queued', 'failed') OR turn = 0)
               AND work->>'work' IN ('job', 'resume')";
    let work = sqlx::query_scalar::<_, Value>(sql).bind(id).fetch_optional(&mut **tx).await?;
    let Some(work) = work else { return Ok(false) };
    Lock::StartJob.take(tx).await?;
    // With the share lock, the other run either has ended or will see this one when it does.
    let query = sqlx::query(
        "UPDATE lapse.runs
         SET state = 'queued', detail = 'an earlier run of the job',
             wake_at = clock_timestamp() + make_interval(secs => $3)
         WHERE id = $1 AND (state IN ('queued', 'failed') OR turn = 0) AND EXISTS (
             SELECT FROM lapse.runs WHERE work = $2 AND id <> $1 AND state <> 'completed'
             AND state IN ('waiting', 'running') AND turn > 0 FOR SHARE)",
    );
    let query = query.bind(id).bind(work).bind(WAKE_AGAIN_SECONDS);
    Ok(query.execute(&mut **tx).await?.rows_affected() == 1)
}

impl Turn {
    /// False if another worker has taken the run. The transaction must then be rolled back.
    pub async fn save(
        &self,
        tx: &mut Tx,
        checkpoint: &Value,
        chunk: Option<&Value>,
        policy_version: i32,
    ) -> Result<bool> {
        let query = sqlx::query(
            "UPDATE lapse.runs SET checkpoint = $3, chunk = coalesce($4, chunk), policy_version = $5, detail = NULL
             WHERE id = $1 AND turn = $2",
        );
        let query = query.bind(self.id).bind(self.turn).bind(checkpoint).bind(chunk);
        Ok(query.bind(policy_version).execute(&mut **tx).await?.rows_affected() == 1)
    }

    pub async fn count(&self, tx: &mut Tx, dataset: &str, counts: Counts) -> Result<()> {
        count(tx, self.id, dataset, counts).await
    }

    /// Leaves the run for any replica to continue after `delay`. Follows a successful `save`.
    pub async fn park(&self, tx: &mut Tx, waiting_for: &str, delay: Duration) -> Result<()> {
        let query = sqlx::query(
            "UPDATE lapse.runs
             SET state = 'waiting', detail = $2,
                 wake_at = clock_timestamp() + make_interval(secs => CASE WHEN run_again THEN 0 ELSE $3 END)
             WHERE id = $1",
        );
        query.bind(self.id).bind(waiting_for).bind(delay.as_secs_f64()).execute(&mut **tx).await?;
        tx.wake_relay();
        Ok(())
    }

    /// Leaves the run, with its checkpoint, until this time by `lapse.now()` or until it is woken.
    pub async fn sleep(
        &self,
        tx: &mut Tx,
        waiting_for: &str,
        until: Option<DateTime<Utc>>,
    ) -> Result<()> {
        let sql = "UPDATE lapse.runs SET state = 'waiting', detail = $2, wake_on = $3,
            wake_at = CASE WHEN run_again THEN clock_timestamp() END WHERE id = $1";
        sqlx::query(sql).bind(self.id).bind(waiting_for).bind(until).execute(&mut **tx).await?;
        Ok(())
    }

    /// Ends the run, and publishes `job.completed` for a job. Follows a successful `save`.
    pub async fn complete(&self, tx: &mut Tx, policy_version: i32) -> Result<()> {
        let sql = "UPDATE lapse.runs
                   SET state = 'completed', finished_at = lapse.now(), wake_at = NULL,
                       checkpoint = NULL, chunk = NULL
                   WHERE id = $1 RETURNING run_again";
        let run_again = sqlx::query_scalar(sql).bind(self.id).fetch_one(&mut **tx).await?;
        if run_again && *self.work != Work::Request {
            runs::create(tx, &self.work, None).await?;
        }
        evidence::record(tx, Fact::Run, &[self.id.to_string()]).await?;
        wake_next(tx, &self.work).await?;
        let Work::Job { job } = &*self.work else { return Ok(()) };
        let (total, datasets) = counts(tx, self.id).await?;
        let (files_waiting, _) = objects::of_run(tx, self.id).await?;
        let (job, run_id) = (job.clone(), self.id.to_string());
        let event = JobCompleted { job, run_id, policy_version, total, datasets, files_waiting };
        outbox::publish(tx, event).await
    }
}

/// Leaves the run until something wakes it, to start from its beginning.
pub(crate) async fn suspend(tx: &mut Tx, id: Uuid, waiting_for: &str) -> Result<()> {
    let query = sqlx::query(
        "UPDATE lapse.runs SET state = 'waiting', detail = $2, checkpoint = NULL, chunk = NULL, wake_on = NULL,
                wake_at = CASE WHEN run_again THEN clock_timestamp() END
         WHERE id = $1",
    );
    query.bind(id).bind(waiting_for).execute(&mut **tx).await?;
    Ok(())
}

/// For when the run's message is dead-lettered. Publishes `job.failed` for a job.
pub async fn fail(tx: &mut Tx, id: Uuid, reason: &str) -> Result<()> {
    let reason = &tx.storable(reason).await?;
    let query = sqlx::query_scalar(
        "UPDATE lapse.runs
         SET state = 'failed', detail = $2, wake_at = NULL, turn = turn + 1, finished_at = lapse.now(),
             policy_version = coalesce(policy_version, (SELECT max(version) FROM lapse.policies))
         WHERE id = $1 AND state IN ('queued', 'waiting', 'running') RETURNING work",
    );
    let Some(Json(work)) = query.bind(id).bind(reason).fetch_optional(&mut **tx).await? else {
        return Ok(());
    };
    evidence::record(tx, Fact::Run, &[id.to_string()]).await?;
    wake_next(tx, &work).await?;
    if matches!(work, Work::Job { .. } | Work::Erase { .. } | Work::Resume { .. }) {
        // An erasure that it leaves open still has a deadline.
        runs::revive(tx, &Work::Remind).await?;
    }
    let Work::Job { job } = work else { return Ok(()) };
    outbox::publish(tx, JobFailed { job, run_id: id.to_string(), reason: reason.to_owned() }).await
}

async fn wake_next(tx: &mut Tx, work: &Work) -> Result<()> {
    let query = sqlx::query(
        "UPDATE lapse.runs SET wake_at = clock_timestamp() WHERE id = (
             SELECT id FROM lapse.runs WHERE work = $1 AND state = 'queued' ORDER BY id LIMIT 1)",
    );
    if query.bind(Json(work)).execute(&mut **tx).await?.rows_affected() > 0 {
        tx.wake_relay();
    }
    Ok(())
}

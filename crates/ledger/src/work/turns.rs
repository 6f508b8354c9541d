//! One worker's turn on a run: how it begins, and how the run completes or fails.

use chrono::{DateTime, Utc};
use lapse_events::outgoing::{JobCompleted, JobFailed};
use serde_json::Value;
use sqlx::types::Json;
use uuid::Uuid;

use super::history::counts;
use super::runs::{self, WAKE_AGAIN_AFTER, Work};
use super::waits::{Until, Wait, Wake, wait, wake};
use super::{objects, parts};
use crate::database::{Lock, Result, Tx, sql};
use crate::evidence::{self, Fact};
use crate::messages::outbox;

/// The run `$1` is new, queued or failed, and so must not start beside another run with the same work.
const IS_TO_START: &str = "id = $1 AND (state IN ('queued', 'failed') OR turn = 0)";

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

/// Takes the run at once, with no lease to wait out. `None` if it is complete, or has to queue. The run keeps its
/// last reason for waiting until the next checkpoint, so that a run which gets nowhere still shows why.
pub async fn take(tx: &mut Tx, id: Uuid, replica: Uuid) -> Result<Option<Turn>> {
    if must_queue(tx, id).await? {
        wait(tx, id, Wait::EarlierRun, Until::Delay(WAKE_AGAIN_AFTER)).await?;
        return Ok(None);
    }
    let sql = "UPDATE lapse.runs
         SET state = 'running', replica = $3, finished_at = NULL, turn = turn + 1, due_since = coalesce(due_since, lapse.now()),
             run_again = run_again AND waits_for IS NOT DISTINCT FROM 'next_turn',
             started_at = least(started_at, lapse.now()),
             waits_for = CASE WHEN state = 'waiting' THEN waits_for END, detail = CASE WHEN state = 'waiting' THEN detail END,
             wake_on = NULL, wake_at = clock_timestamp() + make_interval(secs => $2)
         WHERE id = $1 AND state <> 'completed'
         RETURNING id, turn, work, started_at, checkpoint, chunk, policy_version";
    Ok(tx.rows(sql, (id, WAKE_AGAIN_AFTER.as_secs_f64(), replica)).await?.pop())
}

/// Two runs of one job never overlap, nor do two that resume the same erasures.
async fn must_queue(tx: &mut Tx, id: Uuid) -> Result<bool> {
    let sql = sql!(
        "SELECT work FROM lapse.runs WHERE {IS_TO_START} AND work->>'work' IN ('job', 'resume')"
    );
    let Some(work) = tx.values::<Value>(sql, (id,)).await?.pop() else { return Ok(false) };
    Lock::StartJob.take(tx).await?;
    // With the share lock, the other run either has ended or will see this one when it does.
    let sql = sql!(
        "SELECT FROM lapse.runs WHERE {IS_TO_START} AND EXISTS (
             SELECT FROM lapse.runs WHERE work = $2 AND id <> $1 AND state <> 'completed'
             AND state IN ('waiting', 'running') AND turn > 0 FOR SHARE) FOR NO KEY UPDATE"
    );
    Ok(tx.count(sql, (id, work)).await? == 1)
}

impl Turn {
    /// A turn in a sandbox, on a run that the ledger doesn't have.
    pub fn unrecorded(work: Work, started_at: DateTime<Utc>) -> Self {
        let (checkpoint, chunk, policy_version) = Default::default();
        Self {
            id: Uuid::now_v7(),
            turn: 0,
            work: Json(work),
            started_at,
            checkpoint,
            chunk,
            policy_version,
        }
    }

    /// The run that gets the counts and the objects. For a part, that is its job's.
    pub fn credited(&self) -> Uuid {
        if let Work::Part { of, .. } = *self.work { of } else { self.id }
    }

    /// False if another worker has taken the run. The transaction must then be rolled back.
    pub async fn save(
        &self,
        tx: &mut Tx,
        checkpoint: &Value,
        chunk: Option<&Value>,
        policy_version: i32,
        has_advanced: bool,
    ) -> Result<bool> {
        let sql = "UPDATE lapse.runs SET checkpoint = $3, chunk = coalesce($4, chunk), policy_version = $5, 
                 waits_for = CASE WHEN waits_for = 'lock' AND NOT $6 THEN waits_for END,
                 detail = CASE WHEN waits_for = 'lock' AND NOT $6 THEN detail END,
                 due_since = CASE WHEN $6 THEN lapse.now() ELSE due_since END, last_error = CASE WHEN NOT $6 THEN last_error END
             WHERE id = $1 AND turn = $2";
        Ok(tx
            .count(sql, (self.id, self.turn, checkpoint, chunk, policy_version, has_advanced))
            .await?
            == 1)
    }

    /// For a run that a lock keeps open, and with it every later run of its work. If one of those is due, this run takes
    /// the rows that are due by now in its place, and has to start over. Gives whether it does.
    pub async fn catch_up(&self, tx: &mut Tx) -> Result<bool> {
        let sql = "UPDATE lapse.runs r SET started_at = lapse.now() WHERE id = $1 AND work->>'work' IN ('job', 'resume')
             AND (started_at < lapse.now() - interval '1 hour' OR EXISTS (
                 SELECT FROM lapse.runs WHERE state <> 'completed' AND state = 'queued' AND work = r.work AND started_at > r.started_at))";
        Ok(tx.count(sql, (self.id,)).await? == 1)
    }

    /// Ends the run, and publishes `job.completed` for a job. Follows a successful `save`.
    pub async fn complete(&self, tx: &mut Tx, policy_version: i32) -> Result<()> {
        let sql = "UPDATE lapse.runs SET state = 'completed', finished_at = lapse.now(), wake_at = NULL, checkpoint = NULL, chunk = NULL,
                 waits_for = NULL, detail = NULL, last_error = NULL
             WHERE id = $1 RETURNING run_again";
        if tx.value(sql, (self.id,)).await? && *self.work != Work::Request {
            runs::create(tx, &self.work, None).await?;
        }
        parts::end(tx, self.id, &self.work).await?;
        evidence::record(tx, Fact::Run, &[self.id.to_string()]).await?;
        wake(tx, Wake::RunEnded(&self.work)).await?;
        if let Work::Job { job } = &*self.work {
            let (total, datasets) = counts(tx, self.id).await?;
            let (files_waiting, _) = objects::of_run(tx, self.id).await?;
            let (job, run_id) = (job.clone(), self.id.to_string());
            outbox::publish(
                tx,
                JobCompleted { job, run_id, policy_version, total, datasets, files_waiting },
            );
        }
        Ok(())
    }
}

/// Notes why the run's last turn got no further. The reason must be safe to log.
pub async fn note_error(tx: &mut Tx, id: Uuid, reason: &str) -> Result<()> {
    let reason = tx.storable(reason).await?;
    tx.run(
        "UPDATE lapse.runs SET last_error = $2 WHERE id = $1 AND state <> 'completed'",
        (id, reason),
    )
    .await
}

/// For when the run's message is dead-lettered. Publishes `job.failed` for a job.
pub async fn fail(tx: &mut Tx, id: Uuid, reason: &str) -> Result<()> {
    let reason = tx.storable(reason).await?;
    let sql = "UPDATE lapse.runs
         SET state = 'failed', demand = 0, waits_for = NULL, detail = $2, wake_at = NULL, turn = turn + 1, finished_at = lapse.now(),
             policy_version = coalesce(policy_version, (SELECT max(version) FROM lapse.policies))
         WHERE id = $1 AND state IN ('queued', 'waiting', 'running') RETURNING work";
    let Some(Json(work)) = tx.values(sql, (id, &reason)).await?.pop() else {
        return Ok(());
    };
    parts::end(tx, id, &work).await?;
    evidence::record(tx, Fact::Run, &[id.to_string()]).await?;
    wake(tx, Wake::RunEnded(&work)).await?;
    if matches!(work, Work::Job { .. } | Work::Erase { .. } | Work::Resume { .. }) {
        // An erasure that it leaves open still has a deadline.
        wake(tx, Wake::Work(&Work::Remind)).await?;
    }
    if let Work::Job { job } = work {
        outbox::publish(tx, JobFailed { job, run_id: id.to_string(), reason });
    }
    Ok(())
}

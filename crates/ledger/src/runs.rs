//! Work that may take more than one delivery, with its checkpoint and its counts.

mod history;

use std::time::Duration;

use chrono::{DateTime, Utc};
use lapse_events::outgoing::{Counts, JobCompleted, JobFailed};
use lapse_events::{Identity, SubjectKind, Worker};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sqlx::types::Json;
use uuid::Uuid;

pub use history::{Listed, counts, history};

use crate::evidence::{self, Fact};
use crate::outbox::{self, Command};
use crate::subjects::SubjectId;
use crate::{Result, Tx, erasures, fence, objects, requests};

/// A run whose message was lost, say with a purged queue, is prompted again after this long. It is
/// longer than all the default retries together.
const PROMPT_AGAIN_SECONDS: f64 = 600.0;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "work", rename_all = "snake_case")]
pub enum Work {
    Job {
        job: String,
    },
    /// Takes up the erasures that a hold or a blocker interrupted.
    Resume {
        kind: SubjectKind,
    },
    /// Revokes the credentials that the request's own transaction couldn't.
    Revoke {
        subject: SubjectId,
    },
    /// An erasure with no grace.
    Erase {
        subject: SubjectId,
    },
    /// Carries out the request that has the run's id.
    Request,
    /// Makes the hold flags agree with the ledger.
    Flag,
    /// Removes the objects that their own runs couldn't.
    Objects,
    /// Asks and reminds participants, and notices overdue erasures.
    Remind,
}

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

/// With an `event`, its handler goes on to do the work. Without one, a command prompts a worker.
pub async fn create(tx: &mut Tx, work: &Work, event: Option<&Identity>) -> Result<()> {
    insert(tx, Uuid::now_v7(), work, event).await
}

pub(crate) async fn insert(
    tx: &mut Tx,
    id: Uuid,
    work: &Work,
    event: Option<&Identity>,
) -> Result<()> {
    // What waits at the barrier stays off the queues that revoke.
    let worker = match work {
        Work::Revoke { subject } if subject.kind == SubjectKind::Account => Worker::Accounts,
        Work::Revoke { .. } => Worker::Workspaces,
        _ => Worker::Timers,
    };
    sqlx::query(
        "INSERT INTO lapse.runs (id, work, worker, source, event_id, traceparent, wake_at)
         VALUES ($1, $2, $3, $4, $5, $6, clock_timestamp() + make_interval(secs => $7))",
    )
    .bind(id)
    .bind(Json(work))
    .bind(worker.as_str())
    .bind(event.map(|event| event.source.as_str()))
    .bind(event.map(|event| event.id.as_str()))
    .bind(tx.traceparent())
    .bind(if event.is_some() { PROMPT_AGAIN_SECONDS } else { 0.0 })
    .execute(&mut **tx)
    .await?;
    tx.wake_relay();
    Ok(())
}

/// For the end of a hold, an order or a blocker, under the fence.
pub async fn resume_erasures(tx: &mut Tx) -> Result<()> {
    for kind in SubjectKind::ALL {
        if erasures::any_interrupted(tx, kind).await? {
            create_unless_pending(tx, &Work::Resume { kind }).await?;
        }
    }
    if objects::any(tx).await? {
        revive(tx, &Work::Objects).await?;
    }
    requests::resume(tx, true).await
}

/// Has the one run of this kind start over now, or creates it.
pub async fn revive(tx: &mut Tx, work: &Work) -> Result<()> {
    let query = sqlx::query(
        "UPDATE lapse.runs SET state = 'waiting', turn = turn + 1, wake_at = clock_timestamp(), wake_on = NULL
         WHERE state <> 'completed' AND work->>'job' IS NULL AND work = $1 AND state <> 'failed'",
    );
    if query.bind(Json(work)).execute(&mut **tx).await?.rows_affected() == 0 {
        create(tx, work, None).await?;
    }
    tx.wake_relay();
    Ok(())
}

pub async fn renew_flags(tx: &mut Tx) -> Result<()> {
    create_unless_pending(tx, &Work::Flag).await
}

/// Creates a run, unless one of its kind has yet to start. That one then waits for the commit.
pub(crate) async fn create_unless_pending(tx: &mut Tx, work: &Work) -> Result<()> {
    let query = sqlx::query(
        "SELECT FROM lapse.runs WHERE state <> 'completed' AND work->>'job' IS NULL
         AND work = $1 AND state IN ('waiting', 'queued') AND turn = 0 LIMIT 1 FOR NO KEY UPDATE",
    );
    match query.bind(Json(work)).fetch_optional(&mut **tx).await? {
        Some(_) => Ok(()),
        None => create(tx, work, None).await,
    }
}

pub async fn of_timer(tx: &mut Tx, event: &Identity, job: &str) -> Result<Option<Uuid>> {
    let sql = "SELECT id FROM lapse.runs WHERE source = $1 AND event_id = $2 AND work->>'job' = $3";
    let query = sqlx::query_scalar(sql).bind(event.source.as_str()).bind(event.id.as_str());
    Ok(query.bind(job).fetch_optional(&mut **tx).await?)
}

/// Takes the run at once, with no lease to wait out. What it waited for stands until it gets on.
/// `None` if it is complete, or has to queue.
pub async fn take(tx: &mut Tx, id: Uuid) -> Result<Option<Turn>> {
    if queue_if_busy(tx, id).await? {
        return Ok(None);
    }
    let query = sqlx::query_as(
        "UPDATE lapse.runs
         SET state = 'running', detail = CASE WHEN state = 'waiting' THEN detail END, finished_at = NULL, wake_on = NULL, turn = turn + 1,
             wake_at = clock_timestamp() + make_interval(secs => $2)
         WHERE id = $1 AND state <> 'completed'
         RETURNING id, turn, work, started_at, checkpoint, chunk, policy_version",
    );
    Ok(query.bind(id).bind(PROMPT_AGAIN_SECONDS).fetch_optional(&mut **tx).await?)
}

/// Two runs of one job never overlap, nor do two that resume the same erasures: the later one is woken when the earlier one ends.
async fn queue_if_busy(tx: &mut Tx, id: Uuid) -> Result<bool> {
    let sql =
        "SELECT work FROM lapse.runs WHERE id = $1 AND (state IN ('queued', 'failed') OR turn = 0)
               AND work->>'work' IN ('job', 'resume')";
    let work = sqlx::query_scalar::<_, Value>(sql).bind(id).fetch_optional(&mut **tx).await?;
    let Some(work) = work else { return Ok(false) };
    fence::lock(tx, "SELECT pg_advisory_xact_lock($1, $2)", fence::START_JOB).await?;
    // With the share lock, the other run either has ended or will see this one when it does.
    let query = sqlx::query(
        "UPDATE lapse.runs
         SET state = 'queued', detail = 'an earlier run of the job',
             wake_at = clock_timestamp() + make_interval(secs => $3)
         WHERE id = $1 AND (state IN ('queued', 'failed') OR turn = 0) AND EXISTS (
             SELECT FROM lapse.runs WHERE work = $2 AND id <> $1 AND state <> 'completed'
             AND state IN ('waiting', 'running') AND turn > 0 FOR SHARE)",
    );
    let query = query.bind(id).bind(work).bind(PROMPT_AGAIN_SECONDS);
    Ok(query.execute(&mut **tx).await?.rows_affected() == 1)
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

/// Leaves the run until something wakes it, to start from its beginning. An infinite `wake_on` says
/// that something already has, during this turn.
pub(crate) async fn suspend(tx: &mut Tx, id: Uuid, waiting_for: &str) -> Result<()> {
    let query = sqlx::query(
        "UPDATE lapse.runs SET state = 'waiting', detail = $2, checkpoint = NULL, chunk = NULL, wake_on = NULL,
                wake_at = CASE WHEN wake_on = 'infinity' THEN clock_timestamp() END
         WHERE id = $1",
    );
    query.bind(id).bind(waiting_for).execute(&mut **tx).await?;
    Ok(())
}

pub async fn count(tx: &mut Tx, run: Uuid, dataset: &str, counts: Counts) -> Result<()> {
    let query = sqlx::query(
        "INSERT INTO lapse.run_counts AS known VALUES ($1, $2, $3, $4, $5)
         ON CONFLICT (run_id, dataset) DO UPDATE
         SET deleted = known.deleted + $3, anonymized = known.anonymized + $4,
             detached = known.detached + $5",
    );
    let query = query.bind(run).bind(dataset).bind(counts.deleted).bind(counts.anonymized);
    query.bind(counts.detached).execute(&mut **tx).await?;
    Ok(())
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
             SET state = 'waiting', detail = $2, wake_at = clock_timestamp() + make_interval(secs => $3)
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
        let sql = "UPDATE lapse.runs SET state = 'waiting', detail = $2, wake_at = NULL, wake_on = $3 WHERE id = $1";
        sqlx::query(sql).bind(self.id).bind(waiting_for).bind(until).execute(&mut **tx).await?;
        Ok(())
    }

    /// Ends the run, and publishes `job.completed` for a job. Follows a successful `save`.
    pub async fn complete(&self, tx: &mut Tx, policy_version: i32) -> Result<()> {
        let sql = "UPDATE lapse.runs
                   SET state = 'completed', finished_at = lapse.now(), wake_at = NULL,
                       checkpoint = NULL, chunk = NULL
                   WHERE id = $1";
        sqlx::query(sql).bind(self.id).execute(&mut **tx).await?;
        evidence::record(tx, Fact::Run, &[self.id.to_string()]).await?;
        wake_next(tx, &self.work).await?;
        let Work::Job { job } = &*self.work else { return Ok(()) };
        let (total, datasets) = counts(tx, self.id).await?;
        let (files_waiting, _) = objects::of_run(tx, self.id).await?;
        let (job, run_id) = (job.clone(), self.id.to_string());
        outbox::publish(
            tx,
            JobCompleted { job, run_id, policy_version, total, datasets, files_waiting },
        )
        .await
    }
}

/// For when the run's message is dead-lettered. Publishes `job.failed` for a job.
pub async fn fail(tx: &mut Tx, id: Uuid, reason: &str) -> Result<()> {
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
    let Work::Job { job } = work else { return Ok(()) };
    outbox::publish(tx, JobFailed { job, run_id: id.to_string(), reason: reason.to_owned() }).await
}

/// Puts a command in the outbox for each run whose time has come.
pub async fn wake(tx: &mut Tx) -> Result<()> {
    let query = sqlx::query_as(
        "UPDATE lapse.runs SET wake_at = clock_timestamp() + make_interval(secs => $1), wake_on = NULL
         WHERE id IN (SELECT id FROM lapse.runs WHERE wake_at <= statement_timestamp() OR wake_on <= lapse.now()
                      LIMIT 100 FOR NO KEY UPDATE SKIP LOCKED)
         RETURNING id, worker, traceparent",
    );
    for row in query.bind(PROMPT_AGAIN_SECONDS).fetch_all(&mut **tx).await? {
        let (run, worker, traceparent): (Uuid, String, _) = row;
        outbox::insert(tx, None, Some(&worker), &Command::ContinueRun { run }, traceparent).await?;
    }
    Ok(())
}

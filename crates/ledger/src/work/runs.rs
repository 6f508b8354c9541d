//! Work that may take more than one delivery: creating a run, and waking it.

use lapse_events::{Identity, SubjectKind, Worker};
use serde::{Deserialize, Serialize};
use sqlx::types::Json;
use uuid::Uuid;

use crate::database::{Result, Tx, column};
use crate::messages::outbox::{self, Command};
use crate::subjects::SubjectId;

/// A run whose message was lost, say with a purged queue, is woken again after this long. It is
/// longer than all the default retries together.
pub(super) const WAKE_AGAIN_SECONDS: f64 = 600.0;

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

/// With an `event`, its handler goes on to do the work. Without one, a command wakes a worker.
pub async fn create(tx: &mut Tx, work: &Work, event: Option<&Identity>) -> Result<()> {
    insert(tx, Uuid::now_v7(), work, event).await
}

/// Each with the trace context of what it is for.
pub async fn create_all(tx: &mut Tx, all: Vec<(Work, Option<String>)>) -> Result<()> {
    let runs = all.into_iter().map(|(work, trace)| (Uuid::now_v7(), work, trace));
    insert_all(tx, &Vec::from_iter(runs), None).await
}

pub(crate) async fn insert(
    tx: &mut Tx,
    id: Uuid,
    work: &Work,
    event: Option<&Identity>,
) -> Result<()> {
    insert_all(tx, &[(id, work.clone(), tx.traceparent())], event).await
}

async fn insert_all(
    tx: &mut Tx,
    runs: &[(Uuid, Work, Option<String>)],
    event: Option<&Identity>,
) -> Result<()> {
    if runs.is_empty() {
        return Ok(());
    }
    // What waits at the barrier stays off the queues that revoke.
    let worker = |work: &Work| match work {
        Work::Revoke { subject } if subject.kind == SubjectKind::Account => Worker::Accounts,
        Work::Revoke { .. } => Worker::Workspaces,
        _ => Worker::Timers,
    };
    sqlx::query(
        "INSERT INTO lapse.runs (id, work, worker, traceparent, source, event_id, wake_at)
         SELECT *, $5, $6, clock_timestamp() + make_interval(secs => $7)
         FROM unnest($1::uuid[], $2::jsonb[], $3::text[], $4::text[])",
    )
    .bind(column(runs, |(id, ..)| id))
    .bind(column(runs, |(_, work, _)| Json(work)))
    .bind(column(runs, |(_, work, _)| worker(work).as_str()))
    .bind(column(runs, |(.., trace)| trace))
    .bind(event.map(|event| event.source.as_str()))
    .bind(event.map(|event| event.id.as_str()))
    .bind(if event.is_some() { WAKE_AGAIN_SECONDS } else { 0.0 })
    .execute(&mut **tx)
    .await?;
    tx.wake_relay();
    Ok(())
}

/// Wakes the one run of this kind, or creates it. A turn in progress goes on, and another follows it.
pub async fn revive(tx: &mut Tx, work: &Work) -> Result<()> {
    let query = sqlx::query(
        "UPDATE lapse.runs SET run_again = state = 'running', wake_on = NULL,
             wake_at = CASE state WHEN 'running' THEN wake_at ELSE clock_timestamp() END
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
/// Unlike `run_again`, a run of its own outlasts the failure of the one in progress.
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

/// Puts a command in the outbox for each run whose time has come.
pub async fn wake(tx: &mut Tx) -> Result<()> {
    let query = sqlx::query_as(
        "UPDATE lapse.runs SET wake_at = clock_timestamp() + make_interval(secs => $1), wake_on = NULL
         WHERE id IN (SELECT id FROM lapse.runs WHERE wake_at <= statement_timestamp() OR wake_on <= lapse.now()
                      LIMIT 100 FOR NO KEY UPDATE SKIP LOCKED)
         RETURNING id, worker, traceparent",
    );
    for row in query.bind(WAKE_AGAIN_SECONDS).fetch_all(&mut **tx).await? {
        let (run, worker, traceparent): (Uuid, String, _) = row;
        outbox::command(tx, &worker, Command::ContinueRun { run }, traceparent);
    }
    Ok(())
}

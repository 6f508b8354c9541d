//! Work that may take more than one delivery: what a run is for, and how it is created.

use std::time::Duration;

use lapse_events::{Identity, SubjectKind, Worker};
use serde::{Deserialize, Serialize};
use sqlx::types::Json;
use uuid::Uuid;

use crate::database::{Result, Tx, column};
use crate::subjects::SubjectId;

/// A run whose message was lost, say with a purged queue, is woken again after this long. It is
/// longer than all the default retries together.
pub(crate) const WAKE_AGAIN_AFTER: Duration = Duration::from_secs(600);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "work", rename_all = "snake_case")]
pub enum Work {
    Job {
        job: String,
    },
    /// Takes up the erasures that a hold or a blocker interrupted.
    Resume {
        kind: SubjectKind,
        /// Each workspace gets a run of its own, so that a small one doesn't wait behind a large one.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        id: Option<String>,
    },
    /// Revokes the credentials that the request's own transaction couldn't.
    Revoke {
        subject: SubjectId,
    },
    /// An erasure with no grace.
    Erase {
        subject: SubjectId,
    },
    /// Deletes one workspace's rows for a job, which does the rest of that erasure when it comes to it.
    Part {
        of: Uuid,
        workspace: String,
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

impl Work {
    pub(crate) fn resume_all(kind: SubjectKind) -> Self {
        Self::Resume { kind, id: None }
    }

    /// Completes "the run for".
    pub fn in_words(&self) -> String {
        match self {
            Self::Job { job } => format!("the job {job}"),
            Self::Resume { kind, id: None } => format!("the interrupted erasures of {kind}s"),
            Self::Resume { kind, id: Some(id) }
            | Self::Erase { subject: SubjectId { kind, id } } => {
                format!("the erasure of {kind} {id}")
            }
            Self::Revoke { subject: SubjectId { kind, id } } => {
                format!("the credentials of {kind} {id}")
            }
            Self::Part { workspace, .. } => format!("the erasure of workspace {workspace}"),
            Self::Request => "the request of that id".to_owned(),
            Self::Flag => "the hold flags".to_owned(),
            Self::Objects => "the objects that are left".to_owned(),
            Self::Remind => "reminders and deadlines".to_owned(),
        }
    }
}

/// With an `event`, its handler goes on to do the work. Without one, a command wakes a worker.
pub async fn create(tx: &mut Tx, work: &Work, event: Option<&Identity>) -> Result<()> {
    insert(tx, Uuid::now_v7(), work, event).await
}

/// Creates runs that commands will start, each with the trace context of the request that it is for.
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
    let sql = "INSERT INTO lapse.runs (id, work, worker, traceparent, source, event_id, wake_at)
         SELECT *, $5, $6, clock_timestamp() + make_interval(secs => $7)
         FROM unnest($1::uuid[], $2::jsonb[], $3::text[], $4::text[])";
    let args = (
        column(runs, |(id, ..)| id),
        column(runs, |(_, work, _)| Json(work)),
        column(runs, |(_, work, _)| worker(work).as_str()),
        column(runs, |(.., trace)| trace),
        event.map(|event| event.source.as_str()),
        event.map(|event| event.id.as_str()),
        if event.is_some() { WAKE_AGAIN_AFTER.as_secs_f64() } else { 0.0 },
    );
    tx.run(sql, args).await?;
    tx.wake_relay();
    Ok(())
}

pub async fn renew_flags(tx: &mut Tx) -> Result<()> {
    create_unless_pending(tx, &Work::Flag).await
}

/// Creates a run, unless one of its kind has yet to start. That one is then locked, so it starts after the commit.
/// Waking a run that is at work would not do, since that run may yet fail.
pub async fn create_unless_pending(tx: &mut Tx, work: &Work) -> Result<()> {
    let sql = "SELECT FROM lapse.runs WHERE state <> 'completed' AND work->>'job' IS NULL
         AND work = $1 AND state IN ('waiting', 'queued') AND turn = 0 LIMIT 1 FOR NO KEY UPDATE";
    match tx.count(sql, (Json(work),)).await? {
        0 => create(tx, work, None).await,
        _ => Ok(()),
    }
}

pub async fn of_timer(tx: &mut Tx, event: &Identity, job: &str) -> Result<Option<Uuid>> {
    let sql = "SELECT id FROM lapse.runs WHERE source = $1 AND event_id = $2 AND work->>'job' = $3";
    Ok(tx.values(sql, (event.source.as_str(), event.id.as_str(), job)).await?.pop())
}

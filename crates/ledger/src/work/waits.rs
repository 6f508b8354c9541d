//! Why a run waits. [`wait`] is the one way to make it, and [`wake`] the one way to end that before its time.

use std::time::Duration;

use chrono::{DateTime, Utc};
use serde::{Serialize, Serializer};
use sqlx::types::Json;
use uuid::Uuid;

use super::runs::{self, WAKE_AGAIN_AFTER, Work};
use crate::database::{Result, Tx, sql};
use crate::messages::outbox::{self, Command, IS_UNOBSTRUCTED};

/// The code in `lapse.runs.waits_for`. It stays there until the run's next checkpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq, sqlx::Type)]
#[sqlx(type_name = "text", rename_all = "snake_case")]
pub enum Wait {
    /// The delivery has had its time, the worker is stopping, or the policy has changed.
    NextTurn,
    /// No marker has come back through the holds queue.
    HoldsWorker,
    Blocker,
    /// The database may have gone back in time, and the holds worker has yet to look in the journal.
    Journal,
    Pause,
    /// The database's clock and the worker's disagree.
    Clock,
    /// A request has ended access, and the rest of it needs an operator's release.
    Brake,
    Lock,
    Redis,
    Replica,
    /// The run that retries objects has some whose next try is still to come.
    ObjectStore,
    /// A request's rows have gone, and its objects have not.
    Objects,
    /// The run that reminds participants has nothing to do until the next reminder or deadline.
    Reminder,
    /// A request is stale, and needs an operator to confirm it.
    Confirmation,
    /// A request has done all that the holds and orders allow.
    Hold,
    /// Another run of the same job is still open.
    EarlierRun,
    /// The policy in force is not the file that the worker was deployed with.
    Policy,
    /// A job has come to a workspace whose rows another replica is deleting.
    Parts,
    /// Some subjects are stopped. No run stores this: the backlog lists those subjects among what waits.
    Person,
}

impl Wait {
    /// Whether the run is meant to stand still, or `lapse status` tells of the cause at once and for as long as it lasts.
    fn excuses_standstill(self) -> bool {
        use Wait::*;
        matches!(
            self,
            Blocker
                | Pause
                | Brake
                | ObjectStore
                | Objects
                | Reminder
                | Confirmation
                | Hold
                | EarlierRun
                | Parts
        )
    }

    /// Completes "waits for".
    pub fn in_words(self) -> &'static str {
        match self {
            Self::NextTurn => "its next turn",
            Self::HoldsWorker => "the holds worker, which is down or behind",
            Self::Blocker => "a dead letter of the holds queue: see `lapse blocker list`",
            Self::Journal => "the holds worker, to bring back any holds that a failover has lost",
            Self::Pause => "`lapse resume`",
            Self::Clock => {
                "the clocks of the database and the worker, which are over 10 minutes apart"
            }
            Self::Brake => "an operator: see `lapse brake list`",
            Self::Lock => "a lock that the application holds",
            Self::Redis => "Redis: see the worker's log",
            Self::Replica => "a replica that is behind, or whose lag Lapse may not see",
            Self::ObjectStore => "the object store: see `lapse object list`",
            Self::Objects => "its objects: see `lapse object list`",
            Self::Reminder => "the next reminder or deadline",
            Self::Confirmation => "an operator: see `lapse request list`",
            Self::Hold => "the end of a hold or a court order",
            Self::EarlierRun => "an earlier run of the job",
            Self::Policy => "the policy in force to be the one in LAPSE_POLICY_FILE",
            Self::Parts => "the replicas that erase some of its workspaces",
            Self::Person => "a person, for some subjects: see `lapse erasure list`",
        }
    }
}

/// `lapse status --json` shows the words.
impl Serialize for Wait {
    fn serialize<S: Serializer>(&self, to: S) -> std::result::Result<S::Ok, S::Error> {
        to.serialize_str(self.in_words())
    }
}

/// When a run goes on, unless [`wake`] comes first.
#[derive(Clone, Copy)]
pub enum Until {
    /// By the server's real clock.
    Delay(Duration),
    /// By `lapse.now()`.
    Time(DateTime<Utc>),
    Woken,
}

/// Leaves the run for any replica to continue. If it was woken during this turn, it goes on at once. After a hold, the
/// brake or a confirmation it starts from its beginning, since the rows that it has passed may be due by then.
pub async fn wait(tx: &mut Tx, run: Uuid, cause: Wait, until: Until) -> Result<()> {
    let (seconds, time) = match until {
        Until::Delay(delay) => (Some(delay.as_secs_f64()), None),
        Until::Time(time) => (None, Some(time)),
        Until::Woken => (None, None),
    };
    let sql = "UPDATE lapse.runs SET waits_for = $2, detail = $3, wake_on = $5,
             replica = NULL, demand = CASE WHEN $2 = 'next_turn' THEN demand ELSE 0 END,
             due_since = CASE WHEN NOT $6 THEN coalesce(due_since, lapse.now()) END,
             state = CASE $2 WHEN 'earlier_run' THEN 'queued' ELSE 'waiting' END,
             wake_at = clock_timestamp() + make_interval(secs => CASE WHEN run_again THEN 0 ELSE $4::float8 END)
         WHERE id = $1";
    tx.run(sql, (run, cause, cause.in_words(), seconds, time, cause.excuses_standstill())).await?;
    if matches!(cause, Wait::Hold | Wait::Confirmation | Wait::Brake) {
        let sql = "UPDATE lapse.runs SET checkpoint = NULL, chunk = NULL WHERE id = $1";
        tx.run(sql, (run,)).await?;
    }
    tx.wake_relay();
    Ok(())
}

/// How many runs wait for this, as far as `most`.
pub async fn count_waiting(tx: &mut Tx, cause: Wait, most: u32) -> Result<u32> {
    let sql = "SELECT count(*) FROM (SELECT FROM lapse.runs WHERE state <> 'completed' AND waits_for = $1 LIMIT $2) waiting";
    Ok(tx.value::<i64>(sql, (cause, i64::from(most))).await? as u32)
}

/// Something that runs may be waiting for.
#[derive(Clone, Copy)]
pub enum Wake<'a> {
    /// There is more to do for the one run of this kind, which is created if there is none.
    Work(&'a Work),
    /// A run has ended, so the next that is queued with the same work may start.
    RunEnded(&'a Work),
    /// An operator has confirmed this request.
    Confirmed(Uuid),
    /// These requests no longer wait at the brake.
    Unbraked(&'a [Uuid]),
    /// Some objects have gone, and may have been a request's last.
    ObjectsRemoved,
    /// A hold, an order or a blocker has ended. The caller holds the fence exclusively.
    HoldEnded,
    /// No event tells of a cleared flag or an order that has run out, so deferred and failed requests try again.
    Recheck,
}

/// A turn in progress goes on, and another follows it.
const WAKE: &str = "UPDATE lapse.runs r SET run_again = state = 'running', wake_on = NULL,
    wake_at = CASE state WHEN 'running' THEN wake_at ELSE clock_timestamp() END";

/// Wakes a request's run to start from its beginning, with the rows that are due by now.
const RESTART: &str =
    "UPDATE lapse.runs SET state = 'waiting', turn = turn + 1, checkpoint = NULL, chunk = NULL,
    started_at = lapse.now(), wake_at = clock_timestamp()";

const OF_OPEN_REQUEST: &str =
    "id IN (SELECT id FROM lapse.requests WHERE state IN ('open', 'deferred'))";

/// Any other open run is at work, or has a command on its way or to come.
const ASLEEP: &str = "state = 'waiting' AND wake_at IS NULL";

pub async fn wake(tx: &mut Tx, cause: Wake<'_>) -> Result<()> {
    let woken = match cause {
        Wake::Work(work) => {
            // The first two tests are those of an index.
            let sql = sql!(
                "{WAKE} WHERE state <> 'completed' AND work->>'job' IS NULL AND work = $1 AND state <> 'failed'"
            );
            tx.count(sql, (Json(work),)).await?
        }
        Wake::RunEnded(work) => {
            let sql = sql!(
                "{WAKE} WHERE state = 'queued'
                 AND id = (SELECT id FROM lapse.runs WHERE work = $1 AND state = 'queued' ORDER BY id LIMIT 1)"
            );
            tx.count(sql, (Json(work),)).await?
        }
        Wake::Confirmed(request) => tx.count(sql!("{WAKE} WHERE id = $1"), (request,)).await?,
        Wake::Unbraked(requests) => {
            tx.count(sql!("{RESTART} WHERE id = ANY($1) AND state <> 'completed'"), (requests,))
                .await?
        }
        Wake::ObjectsRemoved => {
            let sql = sql!(
                "{WAKE} WHERE {OF_OPEN_REQUEST} AND {ASLEEP} AND waits_for = 'objects'
                 AND NOT EXISTS (SELECT FROM lapse.objects WHERE run_id = r.id)"
            );
            tx.count(sql, ()).await?
        }
        Wake::HoldEnded => {
            // A request that is at work may be about to be deferred for rows which were held until now.
            let sql = sql!("WITH at_work AS (UPDATE lapse.runs SET run_again = true
                     WHERE {OF_OPEN_REQUEST} AND state IN ('waiting', 'running') AND wake_at IS NOT NULL)
                 {RESTART} WHERE {OF_OPEN_REQUEST} AND ({ASLEEP} OR state = 'failed')");
            tx.count(sql, ()).await?
        }
        Wake::Recheck => {
            let sql = sql!(
                "{RESTART} WHERE {OF_OPEN_REQUEST} AND ({ASLEEP} AND waits_for = 'hold' OR state = 'failed')"
            );
            tx.count(sql, ()).await?
        }
    };
    match (woken, cause) {
        (0, Wake::Work(work)) => runs::create(tx, work, None).await?,
        (0, _) => {}
        _ => tx.wake_relay(),
    }
    Ok(())
}

/// Puts a command in the outbox for each run whose time has come.
pub async fn send_due_commands(tx: &mut Tx) -> Result<()> {
    let sql = sql!("UPDATE lapse.runs SET wake_at = clock_timestamp() + make_interval(secs => $1), wake_on = NULL,
             due_since = coalesce(due_since, lapse.now())
         WHERE id IN (SELECT id FROM lapse.runs WHERE wake_at <= statement_timestamp() AND {IS_UNOBSTRUCTED} OR wake_on <= lapse.now()
                      LIMIT 100 FOR NO KEY UPDATE SKIP LOCKED)
         RETURNING id, worker, traceparent");
    for (run, worker, traceparent) in
        tx.rows::<(Uuid, String, _)>(sql, (WAKE_AGAIN_AFTER.as_secs_f64(),)).await?
    {
        outbox::command(tx, &worker, Command::ContinueRun { run }, traceparent);
    }
    Ok(())
}

//! Takes a turn on a run: works through its tasks for a bounded time, then completes it or parks it.

use std::time::Duration;

use futures_util::FutureExt;
use lapse_ledger::barrier::Barrier;
use lapse_ledger::runs::{self, Work};
use lapse_ledger::subjects::SubjectId;
use lapse_ledger::{DbError, Fault, Ledger, Patience, stops};
use lapse_planner::Task;
use lapse_rulebook::{Error, Rulebook};
use lapse_stores::Stores;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use crate::elsewhere::{objects, participants};
use crate::turn::{Checkpoint, Chunk, Gate, Halt, Journal, Pace, Pacer, Throttle, Turn, Waiting};
use crate::work::{erasure, flags, housekeeping, request};
use crate::{heirs, rows};

/// How long an urgent erasure waits for the one before it, while more gather to share its run.
const GATHER_FOR: Duration = Duration::from_secs(2);

pub struct Eraser {
    ledger: Ledger,
    barrier: Barrier,
    pub(crate) most_rows: usize,
    stores: Stores,
    throttle: Throttle,
    stop: CancellationToken,
    urgent: tokio::sync::Mutex<()>,
}

impl Eraser {
    /// `most_rows` bounds a batch. After `stop`, runs park at their next batch.
    pub fn new(ledger: Ledger, most_rows: usize, stop: CancellationToken) -> Self {
        let (stores, throttle) = (Stores::default(), Throttle::new(Pace::FULL));
        Self {
            barrier: Barrier::new(ledger.clone()),
            ledger,
            most_rows,
            stores,
            throttle,
            stop,
            urgent: Default::default(),
        }
    }

    pub fn with_stores(self, stores: Stores) -> Self {
        Self { stores, ..self }
    }

    pub fn with_pace(self, pace: Pace) -> Self {
        let throttle = Throttle::new(pace);
        let capped = throttle.cap.as_ref().map_or(usize::MAX, |cap| cap.batch_rows());
        Self { throttle, most_rows: self.most_rows.min(capped), ..self }
    }

    /// Succeeds if the run is complete, queued, parked, or in another worker's hands.
    pub async fn work_on(&self, run_id: Uuid) -> Result<(), Error> {
        self.work_on_unless(run_id, || false).await
    }

    /// With a message that has gone back to the broker, this only shows that the database works.
    /// Whoever has the message now would give way, and then nothing would be left to deliver after a crash.
    pub async fn work_on_unless(
        &self,
        run_id: Uuid,
        is_lost: impl Fn() -> bool,
    ) -> Result<(), Error> {
        let mut tx = self.ledger.begin(Patience::Long).await?;
        let (is_shared, mut _in_front) = (runs::may_be_shared(&mut tx, run_id).await?, None);
        if is_shared {
            tx.commit().await?;
            _in_front = tokio::time::timeout(GATHER_FOR, self.urgent.lock()).await.ok();
            tx = self.ledger.begin(Patience::Long).await?;
        }
        let Some(record) = runs::take(&mut tx, run_id).await? else {
            return Ok(tx.commit().await?);
        };
        if is_shared {
            runs::gather(&mut tx, run_id).await?;
        }
        let rulebook = Rulebook::load(&mut tx).await?;
        if is_lost() {
            return Ok(());
        }
        tx.commit().await?;

        let turn = Turn {
            record: &record,
            rulebook: &rulebook,
            ledger: &self.ledger,
            stores: &self.stores,
            gate: Gate::new(&self.ledger, &self.barrier, &rulebook, &record.work),
            journal: Journal::open(&record, rulebook.version),
            pacer: Pacer::new(&self.throttle, self.most_rows, &self.stop),
        };
        let ending = match work(&turn).boxed().await {
            Ok(()) | Err(Halt::Withdrawn) => complete(&turn).await,
            Err(halt) => Err(halt),
        };
        let waiting = match ending {
            Ok(()) | Err(Halt::Superseded | Halt::Withdrawn | Halt::Concluded) => return Ok(()),
            Err(halt) if halt.fault() == Some(Fault::Contention) => Waiting::Lock,
            Err(Halt::Wait(waiting)) => waiting,
            Err(Halt::Failed(error)) => return Err(error),
        };
        match park(&turn, waiting).await {
            Err(Halt::Failed(error)) => Err(error),
            _ => Ok(()),
        }
    }
}

async fn work(turn: &Turn<'_>) -> Result<(), Halt> {
    if !matches!(*turn.record.work, Work::Revoke { .. } | Work::Flag | Work::Objects | Work::Remind)
    {
        let mut tx = turn.begin().await?;
        heirs::notice_under_terms(&mut tx, turn.rulebook).await?;
        tx.commit().await?;
    }
    match &*turn.record.work {
        Work::Job { job: name } => {
            let gone = || Error::Drift(format!("it no longer has the job `{name}`"));
            let tasks = Task::of_job(turn.rulebook.policy.jobs.get(name).ok_or_else(gone)?);
            do_tasks(turn, &tasks).await?;
            housekeeping::keep_house(turn, tasks.len()).boxed().await
        }
        Work::Resume { kind } | Work::Erase { subject: SubjectId { kind, .. } } => {
            do_tasks(turn, &[Task::Erase(*kind)]).await?;
            objects::clear(turn).await
        }
        Work::Revoke { subject: SubjectId { kind, id } } => {
            turn.journal.set_chunk(Chunk::of_subjects(vec![id.clone()]));
            do_tasks(turn, &[Task::Revoke(*kind)]).await?;
            erasure::revoke_sessions_ahead(turn, *kind).await
        }
        Work::Flag => do_tasks(turn, &flags::tasks(turn.rulebook)).await,
        Work::Request => request::carry_out(turn).await,
        Work::Objects => objects::retry(turn).await,
        Work::Remind => participants::remind(turn).await,
    }
}

/// Each task gets one pass after another, until the verdict is that nothing is left.
async fn do_tasks(turn: &Turn<'_>, tasks: &[Task]) -> Result<(), Halt> {
    while let Some(task) = tasks.get(turn.journal.checkpoint().task) {
        turn.unless_it_fails(one_pass(turn, task).boxed().await)?;
    }
    Ok(())
}

async fn one_pass(turn: &Turn<'_>, task: &Task) -> Result<(), Halt> {
    let plan = turn.rulebook.plan(task)?;
    match (task, plan.subjects()) {
        (Task::Erase(_), Some(kind)) => erasure::pass(turn, &plan, kind).await?,
        (Task::Sweep(name), Some(kind)) => erasure::sweep(turn, &plan, kind, name).await?,
        (Task::SweepLate(_), Some(kind)) => {
            erasure::sweep(turn, &plan, kind, "for late rows").await?
        }
        (Task::Flag(_), _) => flags::pass(turn, &plan).await?,
        _ => rows::pass(turn, &plan).await?,
    }
    rows::end_pass(turn).await
}

/// A run that has had to leave a task or a subject fails, now that it has done the rest.
async fn complete(turn: &Turn<'_>) -> Result<(), Halt> {
    let mut tx = turn.gate.begin_concluding().await?;
    let failure =
        turn.journal.checkpoint().failure.or(stops::of_run(&mut tx, turn.record.id).await?);
    if failure.is_some() {
        // A retry or a replay starts over.
        turn.journal.note(|at| *at = Checkpoint::default());
    }
    turn.journal.save(&mut tx).await?;
    if failure.is_none() {
        turn.record.complete(&mut tx, turn.rulebook.version).await?;
    }
    if housekeeping::is_duty_of(turn) {
        housekeeping::take_up_waiting_work(turn, &mut tx).await?;
    }
    tx.commit().await?;
    if let Some(reason) = failure {
        return Err(DbError::other(reason).into());
    }
    tracing::info!(run = %turn.record.id, "run completed");
    Ok(())
}

async fn park(turn: &Turn<'_>, waiting: Waiting) -> Result<(), Halt> {
    let mut tx = turn.begin().await?;
    turn.journal.save(&mut tx).await?;
    turn.record.park(&mut tx, waiting.cause(), waiting.delay()).await?;
    tx.commit().await?;
    tracing::info!(run = %turn.record.id, waiting_for = waiting.cause(), "run parked");
    Ok(())
}

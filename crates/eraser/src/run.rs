//! Takes a turn on a run: works through its tasks for a bounded time, then completes it or parks it.

use std::path::PathBuf;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use lapse_events::SubjectKind;
use lapse_ledger::barrier::Barrier;
use lapse_ledger::runs::{self, Until, Wait, Work};
use lapse_ledger::subjects::SubjectId;
use lapse_ledger::{DbError, Ledger, Patience, Tx, policies, stops};
use lapse_planner::Task;
use lapse_policy::Source;
use lapse_rulebook::{Error, Rulebook};
use lapse_stores::Stores;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use crate::elsewhere::{objects, participants, sessions};
use crate::turn::{Balance, Checkpoint, Chunk, Gate, Halt, Journal, Pace, Pacer, Throttle, Turn};
use crate::work::{chunks, erasure, flags, housekeeping, request};
use crate::{heirs, rows};

/// How long an urgent erasure waits for the one before it, while more gather to share its run.
const GATHER_FOR: Duration = Duration::from_secs(2);

/// How long a parked run waits before it tries again, unless it has only used up its turn.
const TRY_AGAIN_AFTER: Duration = Duration::from_secs(2);
/// Runs that wait for the same thing try less often, so that together they take one turn in this time.
const TRY_ONE_EVERY: Duration = Duration::from_millis(250);
/// With so many waiting, each tries once a minute.
const MOST_COUNTED: u32 = 240;

/// What to do in a turn. A program links only the code behind those that it uses.
type Duty = for<'t> fn(&'t Turn<'t>) -> BoxFuture<'t, Result<(), Halt>>;

pub struct Eraser {
    duty: Duty,
    ledger: Ledger,
    barrier: Barrier,
    replica: Uuid,
    policy_file: Option<PathBuf>,
    stores: Stores,
    throttle: Throttle,
    stop: CancellationToken,
    urgent: tokio::sync::Mutex<()>,
}

impl Eraser {
    /// After `stop`, runs park at their next batch.
    pub fn new(ledger: Ledger, stores: Stores, pace: Pace, stop: CancellationToken) -> Self {
        Self::with_duty(|turn| work(turn).boxed(), ledger, stores, pace, stop)
    }

    /// An eraser that takes only the runs that revoke credentials.
    pub fn for_revoking(
        ledger: Ledger,
        stores: Stores,
        pace: Pace,
        stop: CancellationToken,
    ) -> Self {
        Self::with_duty(|turn| revoke(turn).boxed(), ledger, stores, pace, stop)
    }

    fn with_duty(
        duty: Duty,
        ledger: Ledger,
        stores: Stores,
        pace: Pace,
        stop: CancellationToken,
    ) -> Self {
        let barrier = Barrier::new(ledger.clone());
        Self {
            duty,
            ledger,
            barrier,
            replica: Uuid::now_v7(),
            policy_file: None,
            stores,
            throttle: Throttle::new(pace),
            stop,
            urgent: Default::default(),
        }
    }

    /// With a file, it destroys nothing while that differs from the policy in force.
    pub fn heeding(self, policy_file: Option<PathBuf>) -> Self {
        Self { policy_file, ..self }
    }

    /// The id under which its consumer has to report.
    pub fn replica(&self) -> Uuid {
        self.replica
    }

    /// A file that is missing or can't be read differs too.
    async fn has_other_policy(&self, tx: &mut Tx, version: i32) -> Result<bool, Error> {
        let Some(path) = &self.policy_file else { return Ok(false) };
        let own = std::fs::read(path).ok().and_then(|bytes| Source::decode(&bytes).ok());
        Ok(own.as_ref().map(Source::text) != policies::source(tx, version).await?.as_deref())
    }

    /// Succeeds if the run is complete, queued, parked, or in another worker's hands. Each turn reads the catalog anew,
    /// unless the caller has just done so and gives the result as `fresh`.
    ///
    /// If `is_lost` says that the message has gone back to the broker, the run is not taken. The worker that has the
    /// message now would give way to this one, and after a crash nothing would be left to deliver.
    pub async fn work_on(
        &self,
        run_id: Uuid,
        fresh: Option<&Rulebook>,
        is_lost: impl Fn() -> bool,
    ) -> Result<(), Error> {
        let mut tx = self.ledger.begin(Patience::Long).await?;
        let is_shared = runs::may_be_shared(&mut tx, run_id).await?;
        let mut _in_front = None;
        if is_shared {
            tx.commit().await?;
            _in_front = tokio::time::timeout(GATHER_FOR, self.urgent.lock()).await.ok();
            tx = self.ledger.begin(Patience::Long).await?;
        }
        let Some(record) = runs::take(&mut tx, run_id, self.replica).await? else {
            return Ok(tx.commit().await?);
        };
        if is_shared {
            runs::gather(&mut tx, run_id).await?;
        }
        let rulebook = match fresh {
            Some(rulebook) => rulebook,
            None => &Rulebook::load(&mut tx).await?,
        };
        let obstacle =
            self.has_other_policy(&mut tx, rulebook.version).await?.then_some(Wait::Policy);
        if is_lost() {
            return Ok(());
        }
        tx.commit().await?;

        let turn = Turn {
            record: &record,
            rulebook,
            ledger: &self.ledger,
            stores: &self.stores,
            gate: Gate::new(&self.ledger, &self.barrier, rulebook, &record).closed_by(obstacle),
            journal: Journal::open(&record, rulebook.version),
            pacer: Pacer::new(&self.throttle, &self.stop),
            balance: Balance::new(Some(self.replica)),
            observer: None,
        };
        let began = std::time::Instant::now();
        let ending = match (self.duty)(&turn).await {
            Ok(()) | Err(Halt::Withdrawn) => complete(&turn).await,
            Err(halt) => Err(halt),
        };
        let cause = match ending {
            Ok(()) | Err(Halt::Superseded | Halt::Withdrawn | Halt::Concluded) => return Ok(()),
            Err(ref halt @ Halt::Failed(ref error)) if halt.is_lock() => {
                turn.journal
                    .note(|at| at.locked = at.locked.take().or(Some((at.task, error.to_string()))));
                Wait::Lock
            }
            Err(Halt::Wait(cause)) => cause,
            Err(Halt::Failed(error)) => return Err(error),
        };
        match park(&turn, cause, began.elapsed()).await {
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
            housekeeping::follow_job(turn, tasks.len()).boxed().await?;
            sessions::sign_out(turn).await
        }
        Work::Resume { kind: SubjectKind::Workspace, id: None } => {
            chunks::resume_each_workspace(turn).await
        }
        Work::Resume { kind, .. } | Work::Erase { subject: SubjectId { kind, .. } } => {
            do_tasks(turn, &[Task::Erase(*kind)]).await?;
            objects::clear(turn).await?;
            sessions::sign_out(turn).await
        }
        Work::Part { .. } => erasure::part(turn).boxed().await,
        Work::Revoke { .. } => revoke(turn).await,
        Work::Flag => do_tasks(turn, &flags::tasks(turn.rulebook)).await,
        Work::Request => request::carry_out(turn).await,
        Work::Objects => objects::retry(turn).await,
        Work::Remind => participants::remind(turn).await,
    }
}

async fn revoke(turn: &Turn<'_>) -> Result<(), Halt> {
    let Work::Revoke { subject } = &*turn.record.work else {
        return Err(DbError::other("this run belongs to the timers worker").into());
    };
    turn.journal.set_chunk(Chunk::of_subjects(subject.ids().to_vec()));
    let pass =
        || async { rows::pass(turn, &turn.rulebook.plan(&Task::Revoke(subject.kind))?).await };
    turn.unless_it_fails(rows::until_done(turn, 0, pass).await)?;
    erasure::revoke_sessions_ahead(turn, subject.kind).await
}

async fn do_tasks(turn: &Turn<'_>, tasks: &[Task]) -> Result<(), Halt> {
    for (number, task) in tasks.iter().enumerate() {
        turn.unless_it_fails(
            rows::until_done(turn, number, || one_pass(turn, task).boxed()).await,
        )?;
    }
    Ok(())
}

async fn one_pass(turn: &Turn<'_>, task: &Task) -> Result<(), Halt> {
    let plan = match task {
        Task::Erase(_) => turn.rulebook.plan_around_unknown_keys(task)?,
        _ => turn.rulebook.plan(task)?,
    };
    match (task, plan.subjects()) {
        (Task::Erase(_), Some(kind)) => {
            let outcome = erasure::pass(turn, &plan, kind).await;
            turn.balance.offer_workspaces_after(None);
            outcome
        }
        (Task::Sweep(name), Some(kind)) => erasure::sweep(turn, &plan, kind, name).await,
        (Task::SweepLate(_), Some(kind)) => {
            erasure::sweep(turn, &plan, kind, "for late rows").await
        }
        (Task::Flag(_), _) => flags::pass(turn, &plan).await,
        _ => rows::pass(turn, &plan).await,
    }
}

/// A run that has had to leave a task or a subject waits for its lock or fails, now that it has done the rest.
async fn complete(turn: &Turn<'_>) -> Result<(), Halt> {
    let mut tx = turn.gate.begin_concluding().await?;
    if let Some((task, _)) = turn.journal.checkpoint().locked {
        let task = if turn.record.catch_up(&mut tx).await? { 0 } else { task };
        turn.journal.note(|at| at.start_at(task));
        turn.journal.save(&mut tx).await?;
        tx.commit().await?;
        return Err(Halt::Wait(Wait::Lock));
    }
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
    if housekeeping::falls_to(turn) {
        housekeeping::take_up_waiting_work(turn, &mut tx).await?;
    }
    tx.commit().await?;
    if let Some(reason) = failure {
        return Err(DbError::other(reason).into());
    }
    tracing::info!(run = %turn.record.id, "run completed");
    Ok(())
}

async fn park(turn: &Turn<'_>, cause: Wait, took: Duration) -> Result<(), Halt> {
    let mut tx = turn.begin().await?;
    // A turn that ends after a locked task, and before the last, has yet to come back to it.
    let locked = turn.journal.note(|at| at.locked.take_if(|(task, _)| *task >= at.task));
    turn.journal.save(&mut tx).await?;
    if let Some((_, words)) = locked {
        runs::note_error(&mut tx, turn.record.id, &words).await?;
    }
    let delay = match cause {
        Wait::NextTurn => Duration::ZERO,
        Wait::Pause | Wait::Blocker | Wait::Parts => TRY_AGAIN_AFTER,
        // The rows that it has looked through for nothing, it would look through again.
        Wait::Lock if took > TRY_AGAIN_AFTER => took.min(TRY_AGAIN_AFTER * 5),
        _ => TRY_AGAIN_AFTER
            .max(TRY_ONE_EVERY * runs::count_waiting(&mut tx, cause, MOST_COUNTED).await?),
    };
    runs::wait(&mut tx, turn.record.id, cause, Until::Delay(delay)).await?;
    tx.commit().await?;
    tracing::info!(run = %turn.record.id, waiting_for = cause.in_words(), "run parked");
    Ok(())
}

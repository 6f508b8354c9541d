//! One turn on a run: take it, work for a bounded time, then complete it or park it.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use lapse_ledger::barrier::{Barrier, Clearance};
use lapse_ledger::runs::{self, Turn, Work};
use lapse_ledger::{Fault, Ledger, Patience, Tx, subjects};
use lapse_planner::{Plan, Task};
use lapse_policy::Job;
use lapse_stores::Stores;
use serde::Deserialize;
use serde_json::json;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use crate::checkpoint::{Checkpoint, Chunk, Pass};
use crate::error::{Halt, Waiting};
use crate::pace::{Pace, Throttle, lock};
use crate::permit::{Permit, take_fence};
use crate::sessions::owner;
use crate::{Error, Rulebook};

/// With one more statement at its time-out, a delivery takes about 30 s.
const TURN_LASTS: Duration = Duration::from_secs(20);
/// One fruitless pass can be a race with the application. This many are not.
const MOST_FRUITLESS_PASSES: u8 = 3;

pub struct Eraser {
    pub(crate) ledger: Ledger,
    barrier: Barrier,
    pub(crate) most_rows: usize,
    pub(crate) stores: Stores,
    pub(crate) throttle: Throttle,
    pub(crate) stop: CancellationToken,
}

impl Eraser {
    /// `most_rows` bounds a batch. After `stop`, runs park at their next batch.
    pub fn new(ledger: Ledger, most_rows: usize, stop: CancellationToken) -> Self {
        Self {
            barrier: Barrier::new(ledger.clone()),
            ledger,
            most_rows,
            stores: Stores::default(),
            throttle: Throttle::new(Pace::FULL),
            stop,
        }
    }

    pub fn with_stores(self, stores: Stores) -> Self {
        Self { stores, ..self }
    }

    pub fn with_pace(self, pace: Pace) -> Self {
        let throttle = Throttle::new(pace);
        let most_rows = throttle
            .cap
            .as_ref()
            .map_or(self.most_rows, |cap| cap.batch_rows().min(self.most_rows));
        Self { throttle, most_rows, ..self }
    }

    /// Succeeds if the run is complete, queued, parked, or in another worker's hands.
    pub async fn work_on(&self, run_id: Uuid) -> Result<(), Error> {
        self.work_on_unless(run_id, || false).await
    }

    /// With a prompt that has gone back to the broker, this only shows that the database works. Whoever
    /// has the prompt now would give way, and then nothing would be left to deliver after a crash.
    pub async fn work_on_unless(
        &self,
        run_id: Uuid,
        is_lost: impl Fn() -> bool,
    ) -> Result<(), Error> {
        let mut tx = self.ledger.begin(Patience::Long).await?;
        let Some(turn) = runs::take(&mut tx, run_id).await? else { return Ok(tx.commit().await?) };
        let rulebook = Rulebook::load(&mut tx).await?;
        if is_lost() {
            return Ok(());
        }
        tx.commit().await?;

        let mut run = Run::new(self, &rulebook, &turn);
        let ending = match run.tasks().await {
            Ok(()) | Err(Halt::Withdrawn) => run.complete().await,
            Err(halt) => Err(halt),
        };
        let waiting = match ending {
            Ok(()) | Err(Halt::Superseded | Halt::Withdrawn | Halt::Concluded) => return Ok(()),
            Err(halt) if halt.fault() == Some(Fault::Contention) => Waiting::Lock,
            Err(Halt::Wait(waiting)) => waiting,
            Err(Halt::Failed(error)) => return Err(error),
        };
        match run.park(waiting).await {
            Err(Halt::Failed(error)) => Err(error),
            _ => Ok(()),
        }
    }
}

pub(crate) struct Run<'a> {
    pub(crate) eraser: &'a Eraser,
    pub(crate) rulebook: &'a Rulebook,
    pub(crate) turn: &'a Turn,
    /// Never ahead of the work that has committed.
    pub(crate) checkpoint: Checkpoint,
    pub(crate) chunk: Arc<Chunk>,
    saved_chunk: Arc<Chunk>,
    clearance: Mutex<Option<Clearance>>,
    began: Instant,
}

impl<'a> Run<'a> {
    fn new(eraser: &'a Eraser, rulebook: &'a Rulebook, turn: &'a Turn) -> Self {
        let resumed = || {
            let checkpoint = Checkpoint::deserialize(turn.checkpoint.as_ref()?).ok()?;
            let chunk =
                turn.chunk.as_ref().map_or(Ok(Chunk::default()), Chunk::deserialize).ok()?;
            (turn.policy_version == Some(rulebook.version)).then_some((checkpoint, Arc::new(chunk)))
        };
        let (checkpoint, chunk) = resumed().unwrap_or_default();
        let (saved_chunk, began) = (chunk.clone(), Instant::now());
        Self {
            eraser,
            rulebook,
            turn,
            checkpoint,
            chunk,
            saved_chunk,
            clearance: Mutex::default(),
            began,
        }
    }

    async fn tasks(&mut self) -> Result<(), Halt> {
        match &*self.turn.work {
            Work::Request => return self.request().await,
            Work::Objects => return self.retry_objects().await,
            Work::Remind => return self.remind().await,
            _ => {}
        }
        let tasks = self.list_tasks()?;
        while let Some(task) = tasks.get(self.checkpoint.task) {
            let plan = self.rulebook.plan(task)?;
            match (task, plan.subjects()) {
                (Task::Erase(_), Some(kind)) => self.erasure_pass(&plan, kind).await?,
                (Task::Sweep(_) | Task::SweepLate(_), Some(kind)) => {
                    self.sweep_pass(&plan, kind).await?
                }
                (Task::Flag(_), _) => self.flag_pass(&plan).await?,
                _ => self.expiry_pass(&plan).await?,
            }
            self.end_pass().await?;
        }
        match &*self.turn.work {
            Work::Revoke { subject } => {
                self.revoke_sessions(&[owner(subject.kind, &subject.id)], None).await
            }
            Work::Flag => Ok(()),
            _ if self.keeps_house() => {
                self.ordered_tasks(tasks.len()).await?;
                self.clear_objects().await?;
                self.prune().await
            }
            _ => self.clear_objects().await,
        }
    }

    fn list_tasks(&self) -> Result<Vec<Task>, Error> {
        let datasets = self.rulebook.policy.datasets.iter();
        Ok(match &*self.turn.work {
            Work::Resume { kind } => vec![Task::Erase(*kind)],
            Work::Erase { subject } => vec![Task::Erase(subject.kind)],
            Work::Revoke { subject } => vec![Task::Revoke(subject.kind)],
            Work::Flag => {
                let flagged = datasets.filter(|(_, dataset)| dataset.hold_flag.is_some());
                flagged.map(|(name, _)| Task::Flag(name.clone())).collect()
            }
            Work::Request | Work::Objects | Work::Remind => Vec::new(),
            Work::Job { job: name } => Task::of_job(
                self.job()
                    .ok_or_else(|| Error::Drift(format!("it no longer has the job `{name}`")))?,
            ),
        })
    }

    pub(crate) fn job(&self) -> Option<&'a Job> {
        let Work::Job { job } = &*self.turn.work else { return None };
        self.rulebook.policy.jobs.get(job)
    }

    /// Moves to the next task if the final queries found nothing, and otherwise to another pass.
    pub(crate) async fn end_pass(&mut self) -> Result<(), Halt> {
        let Pass { changed, skipped, unfinished, .. } = std::mem::take(&mut self.checkpoint.pass);
        let fruitless = std::mem::take(&mut self.checkpoint.fruitless_passes) + 1;
        self.checkpoint.is_repeat = unfinished.is_some();
        match unfinished {
            None => self.checkpoint.task += 1,
            Some(_) if changed => {}
            Some(_) if skipped => return Err(Halt::Wait(Waiting::Lock)),
            Some(_) if fruitless < MOST_FRUITLESS_PASSES => {
                self.checkpoint.fruitless_passes = fruitless
            }
            Some(dataset) => {
                // A retry, or a replay after the cause is mended, starts with a whole pass.
                let tx = self.eraser.ledger.begin(Patience::Long).await?;
                self.commit(tx, self.checkpoint.clone()).await?;
                return Err(Error::RowsStay(dataset).into());
            }
        }
        Ok(())
    }

    pub(crate) fn yield_if_due(&self) -> Result<(), Halt> {
        if self.began.elapsed() > TURN_LASTS || self.eraser.stop.is_cancelled() {
            return Err(Halt::Wait(Waiting::NextTurn));
        }
        Ok(())
    }

    /// Makes the next batch wait for a marker of its own.
    pub(crate) fn forget_clearance(&self) {
        *lock(&self.clearance) = None;
    }

    /// Passes the barrier, unless this turn did so a moment ago, and begins a fenced transaction.
    pub(crate) async fn begin_permitted(&self, plan: &Plan<'_>) -> Result<(Tx, Permit<'a>), Halt> {
        if plan.is_revocation() {
            let mut tx = self.eraser.ledger.begin(Patience::Short).await?;
            if let Work::Revoke { subject } = &*self.turn.work
                && !subjects::is_going(&mut tx, subject).await?
            {
                return Err(Halt::Withdrawn);
            }
            return Ok((tx, Permit::for_revocation(plan, self.rulebook)?));
        } else if plan.is_flagging() {
            let mut tx = self.eraser.ledger.begin(Patience::Short).await?;
            let permit = Permit::for_flags(&mut tx, plan, self.rulebook).await?;
            return Ok((tx, permit));
        }
        self.begin_cleared().await
    }

    /// The same for work that is no plan's.
    pub(crate) async fn begin_cleared(&self) -> Result<(Tx, Permit<'a>), Halt> {
        loop {
            let known = lock(&self.clearance).filter(Clearance::is_fresh);
            let clearance = match known {
                Some(clearance) => clearance,
                None => {
                    self.eraser.barrier.clear().await?.ok_or(Halt::Wait(Waiting::HoldsWorker))?
                }
            };
            *lock(&self.clearance) = Some(clearance);
            let mut tx = self.eraser.ledger.begin(Patience::Short).await?;
            match Permit::take(&mut tx, clearance, self.rulebook).await {
                // It ran out on the way to the fence.
                Err(Halt::Wait(Waiting::NextTurn)) if known.is_some() && !clearance.is_fresh() => {}
                permit => return Ok((tx, permit?)),
            }
        }
    }

    /// Begins a transaction that reports a result, which holds only for the policy that was used.
    pub(crate) async fn begin_concluding(&self) -> Result<Tx, Halt> {
        let mut tx = self.eraser.ledger.begin(Patience::Long).await?;
        take_fence(&mut tx, self.rulebook).await?;
        Ok(tx)
    }

    /// Commits the transaction together with the checkpoint that follows from it.
    pub(crate) async fn commit(&mut self, mut tx: Tx, checkpoint: Checkpoint) -> Result<(), Halt> {
        self.save(&mut tx, &checkpoint).await?;
        tx.commit().await?;
        self.checkpoint = checkpoint;
        self.note_saved();
        Ok(())
    }

    /// For after a transaction that called [`Self::save`] has committed.
    pub(crate) fn note_saved(&mut self) {
        self.saved_chunk = self.chunk.clone();
    }

    pub(crate) async fn save(&self, tx: &mut Tx, checkpoint: &Checkpoint) -> Result<(), Halt> {
        let chunk = (!Arc::ptr_eq(&self.chunk, &self.saved_chunk)).then(|| json!(*self.chunk));
        let is_ours =
            self.turn.save(tx, &json!(checkpoint), chunk.as_ref(), self.rulebook.version).await?;
        if is_ours { Ok(()) } else { Err(Halt::Superseded) }
    }

    async fn complete(&self) -> Result<(), Halt> {
        let mut tx = self.begin_concluding().await?;
        self.save(&mut tx, &self.checkpoint).await?;
        self.turn.complete(&mut tx, self.rulebook.version).await?;
        if self.keeps_house() {
            self.take_up_waiting_work(&mut tx).await?;
        }
        tx.commit().await?;
        tracing::info!(run = %self.turn.id, "run completed");
        Ok(())
    }

    async fn park(&self, waiting: Waiting) -> Result<(), Halt> {
        let mut tx = self.eraser.ledger.begin(Patience::Long).await?;
        self.save(&mut tx, &self.checkpoint).await?;
        self.turn.park(&mut tx, waiting.cause(), waiting.delay()).await?;
        tx.commit().await?;
        tracing::info!(run = %self.turn.id, waiting_for = waiting.cause(), "run parked");
        Ok(())
    }
}

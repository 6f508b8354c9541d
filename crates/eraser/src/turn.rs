//! One worker's turn on a run. Its state is in four parts, and each keeps its own.

mod balance;
mod cap;
mod checkpoint;
mod gate;
mod halt;
pub(crate) mod isolation;
mod journal;
mod observer;
mod pace;
mod sizer;

pub(crate) use balance::Balance;
pub(crate) use checkpoint::{
    Checkpoint, Chunk, Count, Findings, Leftovers, Pass, Place, Search, SessionCursor, TableSearch,
};
pub(crate) use gate::Gate;
pub(crate) use halt::Halt;
pub(crate) use isolation::Parts;
pub(crate) use journal::Journal;
use lapse_ledger::runs::Wait;
use lapse_ledger::{Ledger, Patience, Tx, runs};
use lapse_rulebook::{Rulebook, Values};
use lapse_stores::Stores;
pub use observer::{Observer, Obstacle};
pub use pace::Pace;
pub(crate) use pace::{Pacer, Throttle};
pub(crate) use sizer::Sizer;

pub(crate) struct Turn<'a> {
    pub(crate) record: &'a runs::Turn,
    pub(crate) rulebook: &'a Rulebook,
    pub(crate) ledger: &'a Ledger,
    pub(crate) stores: &'a Stores,
    /// May it delete?
    pub(crate) gate: Gate<'a>,
    /// How far has it come?
    pub(crate) journal: Journal<'a>,
    /// How fast may it go?
    pub(crate) pacer: Pacer<'a>,
    /// Should another replica take some of it?
    pub(crate) balance: Balance,
    /// Set in a rehearsal.
    pub(crate) observer: Option<&'a dyn Observer>,
}

impl Turn<'_> {
    /// For a transaction that changes none of the application's rows.
    pub(crate) async fn begin(&self) -> Result<Tx, Halt> {
        Ok(self.ledger.begin(Patience::Long).await?)
    }

    /// Whether a time-out or a lock is a reason to try again with fewer rows. A rehearsal's limits are its user's,
    /// so it reports the step instead.
    pub(crate) fn retries(&self) -> bool {
        self.observer.is_none()
    }

    /// Whether the halt may lie in some of the rows, so that it is worth trying the others without them.
    pub(crate) fn isolates(&self, halt: &Halt) -> bool {
        halt.is_about_rows() && (self.retries() || !halt.is_lock_or_timeout())
    }

    /// Takes the outcome of one task. If that has failed for a reason of its own, or has met a lock, the next task comes up.
    pub(crate) fn unless_it_fails(&self, outcome: Result<(), Halt>) -> Result<(), Halt> {
        let (failure, lock) = match outcome {
            Err(Halt::Wait(Wait::Lock)) => (None, None),
            Err(ref halt @ Halt::Failed(ref error)) if halt.is_lock() => {
                (None, Some(error.to_string()))
            }
            Err(ref halt @ Halt::Failed(ref error)) if !halt.is_outage() => {
                (Some(error.to_string()), None)
            }
            outcome => return outcome,
        };
        self.journal.note(|at| {
            at.locked = at.locked.take().or(lock.map(|words| (at.task, words)));
            at.failure = at.failure.take().or(failure);
            at.start_at(at.task + 1);
        });
        let chunk = self.journal.chunk();
        self.journal.set_chunk(Chunk::of_subjects(chunk.subjects.clone()));
        Ok(())
    }

    pub(crate) fn values<'c>(&self, chunk: &'c Chunk) -> Values<'c> {
        chunk.values(self.record.started_at, Some(self.record.credited()))
    }
}

//! One worker's turn on a run. Its state is in three parts, and each keeps its own.

mod cap;
mod checkpoint;
mod gate;
mod halt;
mod journal;
mod observer;
mod pace;
mod sizer;

pub(crate) use checkpoint::{
    Checkpoint, Chunk, Findings, Leftovers, Pass, Place, Search, SessionCursor, TableSearch,
};
pub(crate) use gate::Gate;
pub(crate) use halt::Halt;
pub(crate) use journal::Journal;
use lapse_ledger::{Fault, Ledger, Patience, Tx, runs};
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

    /// Takes the outcome of one task. If that has failed for a reason of its own, the next task comes up.
    pub(crate) fn unless_it_fails(&self, outcome: Result<(), Halt>) -> Result<(), Halt> {
        let Err(halt) = outcome else { return Ok(()) };
        let is_own = matches!(halt.fault(), None | Some(Fault::Other | Fault::Timeout));
        let (Halt::Failed(error), true) = (&halt, is_own) else { return Err(halt) };
        self.journal.note(|at| {
            let failure = at.failure.take().or(Some(error.to_string()));
            *at = Checkpoint { task: at.task + 1, failure, ..Checkpoint::default() };
        });
        let chunk = self.journal.chunk();
        self.journal.set_chunk(Chunk::of_subjects(chunk.subjects.clone()));
        Ok(())
    }

    pub(crate) fn values<'c>(&self, chunk: &'c Chunk) -> Values<'c> {
        chunk.values(self.record.started_at, Some(self.record.id))
    }
}

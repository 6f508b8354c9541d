//! One worker's turn on a run. Its state is in three parts, and each keeps its own.

mod cap;
mod checkpoint;
mod gate;
mod halt;
mod journal;
mod pace;
mod sizer;

pub(crate) use checkpoint::{Checkpoint, Chunk, Pass, Place, SessionCursor};
pub(crate) use gate::{Gate, Permit};
pub(crate) use halt::Halt;
pub use halt::Waiting;
pub(crate) use journal::Journal;
use lapse_ledger::{Ledger, Patience, Tx, runs};
use lapse_rulebook::{Rulebook, Values};
use lapse_stores::Stores;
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
}

impl Turn<'_> {
    /// For a transaction that changes none of the application's rows.
    pub(crate) async fn begin(&self) -> Result<Tx, Halt> {
        Ok(self.ledger.begin(Patience::Long).await?)
    }

    pub(crate) fn values<'c>(&self, chunk: &'c Chunk) -> Values<'c> {
        chunk.values(self.record.started_at, Some(self.record.id))
    }
}

//! Keeps a run's checkpoint, which is never ahead of the work that has committed.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use lapse_ledger::{Tx, runs};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::json;

use super::checkpoint::{Checkpoint, Chunk, Place};
use super::halt::Halt;

/// Lanes share it. One lane may move the checkpoint past rows that another then fails to commit, and the verdict
/// finds those.
pub(crate) struct Journal<'a> {
    record: &'a runs::Turn,
    policy_version: i32,
    checkpoint: Mutex<Checkpoint>,
    /// The flag says whether the ledger has this chunk.
    chunk: Mutex<(Arc<Chunk>, bool)>,
    has_advanced: AtomicBool,
}

impl<'a> Journal<'a> {
    /// Starts over under a new policy, or if the stored checkpoint can't be read.
    pub(crate) fn open(record: &'a runs::Turn, policy_version: i32) -> Self {
        let resumed = || {
            let checkpoint = Checkpoint::deserialize(record.checkpoint.as_ref()?).ok()?;
            let chunk =
                record.chunk.as_ref().map_or(Ok(Chunk::default()), Chunk::deserialize).ok()?;
            (record.policy_version == Some(policy_version)).then_some((checkpoint, Arc::new(chunk)))
        };
        let (checkpoint, chunk) = resumed().unwrap_or_default();
        Self {
            record,
            policy_version,
            checkpoint: checkpoint.into(),
            chunk: (chunk, true).into(),
            has_advanced: false.into(),
        }
    }

    pub(crate) fn checkpoint(&self) -> Checkpoint {
        self.checkpoint.lock().clone()
    }

    /// `None` between chunks.
    pub(crate) fn place(&self) -> Option<Place> {
        self.checkpoint.lock().pass.place
    }

    pub(crate) fn chunk(&self) -> Arc<Chunk> {
        self.chunk.lock().0.clone()
    }

    pub(crate) fn set_chunk(&self, chunk: Arc<Chunk>) {
        *self.chunk.lock() = (chunk, false);
    }

    /// For progress that needs no commit of its own. The next one takes it along.
    pub(crate) fn note<T>(&self, progress: impl FnOnce(&mut Checkpoint) -> T) -> T {
        progress(&mut self.checkpoint.lock())
    }

    /// For work that has had an effect, whether or not the checkpoint shows it. `lapse status` goes by this.
    pub(crate) fn advance(&self) {
        self.has_advanced.store(true, Ordering::Relaxed);
    }

    /// Commits the transaction together with the progress that follows from it.
    pub(crate) async fn commit(
        &self,
        mut tx: Tx,
        progress: impl Fn(&mut Checkpoint),
    ) -> Result<(), Halt> {
        let mut next = self.checkpoint();
        progress(&mut next);
        self.write(&mut tx, next).await?;
        tx.commit().await?;
        self.note(progress);
        self.chunk.lock().1 = true;
        Ok(())
    }

    /// For a transaction that ends the turn.
    pub(crate) async fn save(&self, tx: &mut Tx) -> Result<(), Halt> {
        self.write(tx, self.checkpoint()).await
    }

    async fn write(&self, tx: &mut Tx, mut checkpoint: Checkpoint) -> Result<(), Halt> {
        if tx.is_in_sandbox() {
            return Ok(());
        }
        let position = checkpoint.position();
        let has_advanced =
            self.has_advanced.swap(false, Ordering::Relaxed) || position > checkpoint.furthest;
        if has_advanced {
            self.note(|at| at.furthest = position.clone());
            checkpoint.furthest = position;
        }
        let (chunk, is_saved) = self.chunk.lock().clone();
        let (checkpoint, chunk) = (json!(checkpoint), (!is_saved).then(|| json!(*chunk)));
        let is_ours = self
            .record
            .save(tx, &checkpoint, chunk.as_ref(), self.policy_version, has_advanced)
            .await?;
        if is_ours { Ok(()) } else { Err(Halt::Superseded) }
    }
}

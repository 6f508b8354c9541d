//! Spreads long work over the replicas of the timers worker.

use std::time::{Duration, Instant};

use lapse_ledger::{Ledger, Patience, parts, replicas, runs};
use parking_lot::Mutex;
use uuid::Uuid;

use super::halt::Halt;

/// A turn that lasts longer is a long one, and looks at the other replicas this often.
const LOOK_EVERY: Duration = Duration::from_secs(1);

pub(crate) struct Balance {
    /// `None` for work that stays where it is.
    replica: Option<Uuid>,
    looked: Mutex<Instant>,
    /// Set while a job erases a workspace. It can hand out those that come after.
    at_workspace: Mutex<Option<String>>,
}

impl Balance {
    pub(crate) fn new(replica: Option<Uuid>) -> Self {
        Self { replica, looked: Instant::now().into(), at_workspace: Mutex::default() }
    }

    pub(crate) fn offer_workspaces_after(&self, id: Option<String>) {
        *self.at_workspace.lock() = id;
    }

    /// Before each batch. Gives whether the turn should end, so that another replica gets the run.
    pub(crate) async fn look(&self, ledger: &Ledger, record: &runs::Turn) -> Result<bool, Halt> {
        let Some(replica) = self.replica.filter(|_| self.is_time()) else { return Ok(false) };
        let (after, mut demand) = (self.at_workspace.lock().clone(), 1);
        let mut tx = ledger.begin(Patience::Long).await?;
        if let Some(after) = after {
            let replicas = replicas::count(&mut tx).await?;
            demand +=
                parts::hand_out(&mut tx, record.id, record.started_at, &after, replicas).await?;
        }
        let moves = replicas::weigh(&mut tx, record.id, replica, demand).await?;
        tx.commit_lazily().await?;
        tx.commit().await?;
        Ok(moves)
    }

    /// True for only one of the lanes.
    fn is_time(&self) -> bool {
        let mut looked = self.looked.lock();
        let is_time = looked.elapsed() > LOOK_EVERY;
        if is_time {
            *looked = Instant::now();
        }
        is_time
    }
}

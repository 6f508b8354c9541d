//! Begins a turn's transactions: behind the barrier and the fence for those that destroy.

use std::time::Instant;

use lapse_ledger::barrier::{Barrier, Clearance};
use lapse_ledger::runs::{self, Wait, Work};
use lapse_ledger::{Fenced, Ledger, Patience, Tx, fence, subjects};
use lapse_planner::Plan;
use lapse_rulebook::{Error, Permit, Rulebook};
use parking_lot::Mutex;

use super::halt::Halt;

/// The transaction of one batch.
pub(crate) enum BatchTx {
    Fenced(Fenced),
    /// For revoking, for setting hold flags, and in a sandbox.
    Unfenced(Tx),
}

impl BatchTx {
    pub(crate) async fn permit<'a>(
        &'a mut self,
        rulebook: &'a Rulebook,
        plan: &Plan<'_>,
        work: &Work,
    ) -> Result<Permit<'a>, Error> {
        match self {
            Self::Fenced(tx) => Permit::fenced(tx, rulebook).await,
            Self::Unfenced(tx) => match plan.is_revocation() {
                true => Ok(Permit::for_access(tx, rulebook, matches!(work, Work::Revoke { .. }))),
                false => Permit::unfenced(tx, rulebook).await,
            },
        }
    }

    pub(crate) fn into_tx(self) -> Tx {
        match self {
            Self::Fenced(tx) => tx.into(),
            Self::Unfenced(tx) => tx,
        }
    }
}

pub(crate) struct Gate<'a> {
    ledger: &'a Ledger,
    barrier: &'a Barrier,
    rulebook: &'a Rulebook,
    record: &'a runs::Turn,
    /// Why nothing may be destroyed in this turn.
    obstacle: Option<Wait>,
    clearance: Mutex<Option<Clearance>>,
    /// The lane in front gets the clearance for them all, or else notes when it gave up.
    at_barrier: tokio::sync::Mutex<Option<Instant>>,
}

impl<'a> Gate<'a> {
    pub(crate) fn new(
        ledger: &'a Ledger,
        barrier: &'a Barrier,
        rulebook: &'a Rulebook,
        record: &'a runs::Turn,
    ) -> Self {
        let (clearance, at_barrier) = Default::default();
        Self { ledger, barrier, rulebook, record, obstacle: None, clearance, at_barrier }
    }

    pub(crate) fn closed_by(self, obstacle: Option<Wait>) -> Self {
        Self { obstacle, ..self }
    }

    /// Begins a transaction in which the plan's steps may run.
    pub(crate) async fn begin_for(&self, plan: &Plan<'_>) -> Result<BatchTx, Halt> {
        // Revoking never waits, since no hold covers a credential.
        if plan.is_revocation() || self.ledger.is_sandbox() {
            let mut tx = self.ledger.begin(Patience::Short).await?;
            if let Work::Revoke { subject } = &*self.record.work
                && !subjects::is_going(&mut tx, subject).await?
            {
                return Err(Halt::Withdrawn);
            }
            Ok(BatchTx::Unfenced(tx))
        } else if plan.is_flagging() {
            // Flags only mirror the ledger, so they don't wait for what is still in a queue.
            self.begin_shared(Patience::Short).await.map(BatchTx::Unfenced)
        } else {
            self.enter_fence().await.map(BatchTx::Fenced)
        }
    }

    /// For what can't be undone, and is no batch. Like a batch, it stops at a hold that the policy can't place.
    pub(crate) async fn begin_fenced(&self) -> Result<Fenced, Halt> {
        let mut tx = self.enter_fence().await?;
        self.rulebook.holds(&mut tx).await?;
        Ok(tx)
    }

    /// Passes the barrier, unless this turn did so a moment ago, and then takes the fence.
    async fn enter_fence(&self) -> Result<Fenced, Halt> {
        if let Some(obstacle) = self.obstacle {
            return Err(Halt::Wait(obstacle));
        }
        loop {
            let came = Instant::now();
            let mut in_front = self.at_barrier.lock().await;
            let known = self.clearance.lock().filter(Clearance::is_fresh);
            let clearance = match known {
                Some(clearance) => clearance,
                None if *in_front > Some(came) => return Err(Halt::Wait(Wait::HoldsWorker)),
                None => self.barrier.clear().await?.ok_or_else(|| {
                    *in_front = Some(Instant::now());
                    Halt::Wait(Wait::HoldsWorker)
                })?,
            };
            *self.clearance.lock() = Some(clearance);
            drop(in_front);
            let (version, as_of) = (self.rulebook.version, self.record.started_at);
            match fence::enter(self.ledger, clearance, version, as_of).await? {
                // The earlier clearance ran out on the way to the fence.
                Err(_) if known.is_some() && !clearance.is_fresh() => {}
                entered => return entered.map_err(Halt::Wait),
            }
        }
    }

    /// Makes the next batch wait for a marker of its own.
    pub(crate) fn forget_clearance(&self) {
        *self.clearance.lock() = None;
    }

    /// Begins a transaction that reports a result, which holds only for the policy that was used.
    pub(crate) async fn begin_concluding(&self) -> Result<Tx, Halt> {
        self.begin_shared(Patience::Long).await
    }

    /// Ends the turn if the policy has changed since the rulebook was loaded.
    async fn begin_shared(&self, patience: Patience) -> Result<Tx, Halt> {
        let tx = fence::shared(self.ledger, patience, self.rulebook.version).await?;
        tx.ok_or(Halt::Wait(Wait::NextTurn))
    }
}

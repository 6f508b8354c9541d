//! The barrier and the fence, which together give the permit that destructive SQL needs.

use std::time::Instant;

use lapse_ledger::barrier::{Barrier, Clearance};
use lapse_ledger::runs::Work;
use lapse_ledger::standing::{self, Standing};
use lapse_ledger::{Ledger, Patience, Sandbox, Tx, fence, subjects};
use lapse_planner::{Holds, Plan};
use lapse_rulebook::{Error, Rulebook};
use parking_lot::Mutex;

use super::halt::{Halt, Waiting};

/// The right to run destructive SQL in one transaction, with the holds that it must respect.
pub(crate) struct Permit<'a> {
    holds: Holds<'a>,
    pub(crate) rulebook: &'a Rulebook,
    /// Whether the ledger follows the subjects' erasures. In a rehearsal it doesn't know them.
    pub(crate) is_recorded: bool,
    /// Whether the tables may have the guard's triggers.
    pub(crate) is_guarded: bool,
}

impl<'a> Permit<'a> {
    fn new(holds: Holds<'a>, rulebook: &'a Rulebook) -> Self {
        Self { holds, rulebook, is_recorded: true, is_guarded: rulebook.policy.guard }
    }

    /// What is never committed needs no fence. The policy on trial may not be the one that the guard is for.
    pub(crate) async fn for_rehearsal(
        sandbox: &mut Sandbox,
        rulebook: &'a Rulebook,
    ) -> Result<Self, Error> {
        let tx = sandbox.tx();
        Ok(Self {
            holds: rulebook.holds(tx).await?,
            rulebook,
            is_recorded: false,
            is_guarded: tx.has_ledger(),
        })
    }

    /// Revoking never waits: no hold covers a credential.
    pub(crate) fn for_revocation(plan: &Plan, rulebook: &'a Rulebook) -> Result<Self, Error> {
        let permit = Self::new(rulebook.no_holds(), rulebook);
        if plan.is_revocation() { Ok(permit) } else { Err(Error::NotRevocation) }
    }

    pub(crate) fn holds(&self) -> &Holds<'a> {
        &self.holds
    }
}

pub(crate) struct Gate<'a> {
    ledger: &'a Ledger,
    barrier: &'a Barrier,
    rulebook: &'a Rulebook,
    work: &'a Work,
    clearance: Mutex<Option<Clearance>>,
    /// The lane in front gets the clearance for them all, or else notes when it gave up.
    at_barrier: tokio::sync::Mutex<Option<Instant>>,
}

impl<'a> Gate<'a> {
    pub(crate) fn new(
        ledger: &'a Ledger,
        barrier: &'a Barrier,
        rulebook: &'a Rulebook,
        work: &'a Work,
    ) -> Self {
        Self {
            ledger,
            barrier,
            rulebook,
            work,
            clearance: Mutex::default(),
            at_barrier: Default::default(),
        }
    }

    /// Begins a transaction in which the plan's steps may run.
    pub(crate) async fn begin_for(&self, plan: &Plan<'_>) -> Result<(Tx, Permit<'a>), Halt> {
        if plan.is_revocation() {
            let mut tx = self.ledger.begin(Patience::Short).await?;
            if let Work::Revoke { subject } = self.work
                && !subjects::is_going(&mut tx, subject).await?
            {
                return Err(Halt::Withdrawn);
            }
            Ok((tx, Permit::for_revocation(plan, self.rulebook)?))
        } else if plan.is_flagging() {
            // Flags only mirror the ledger, so they don't wait for what is still in a queue.
            self.permit(self.begin_fenced(Patience::Short).await?.0).await
        } else {
            self.begin_cleared().await
        }
    }

    /// Passes the barrier, unless this turn did so a moment ago. Then it takes the fence, and only
    /// then reads what could stop a deletion.
    pub(crate) async fn begin_cleared(&self) -> Result<(Tx, Permit<'a>), Halt> {
        loop {
            let came = Instant::now();
            let mut in_front = self.at_barrier.lock().await;
            let known = self.clearance.lock().filter(Clearance::is_fresh);
            let clearance = match known {
                Some(clearance) => clearance,
                None if *in_front > Some(came) => return Err(Halt::Wait(Waiting::HoldsWorker)),
                None => self.barrier.clear().await?.ok_or_else(|| {
                    *in_front = Some(Instant::now());
                    Halt::Wait(Waiting::HoldsWorker)
                })?,
            };
            *self.clearance.lock() = Some(clearance);
            drop(in_front);
            let (tx, standing) = self.begin_fenced(Patience::Short).await?;
            let waiting = match clearance.is_fresh() {
                // It ran out on the way to the fence.
                false if known.is_some() => continue,
                false => Waiting::NextTurn,
                true if standing.is_paused => Waiting::Pause,
                true if standing.is_blocked => Waiting::Blocker,
                true => return self.permit(tx).await,
            };
            return Err(Halt::Wait(waiting));
        }
    }

    /// Makes the next batch wait for a marker of its own.
    pub(crate) fn forget_clearance(&self) {
        *self.clearance.lock() = None;
    }

    /// Begins a transaction that reports a result, which holds only for the policy that was used.
    pub(crate) async fn begin_concluding(&self) -> Result<Tx, Halt> {
        Ok(self.begin_fenced(Patience::Long).await?.0)
    }

    /// Ends the turn if the policy has changed since the rulebook was loaded.
    async fn begin_fenced(&self, patience: Patience) -> Result<(Tx, Standing), Halt> {
        let mut tx = self.ledger.begin(patience).await?;
        fence::shared(&mut tx).await?;
        let standing = standing::read(&mut tx).await?;
        let is_current = standing.policy_version == Some(self.rulebook.version);
        if is_current { Ok((tx, standing)) } else { Err(Halt::Wait(Waiting::NextTurn)) }
    }

    async fn permit(&self, mut tx: Tx) -> Result<(Tx, Permit<'a>), Halt> {
        let holds = self.rulebook.holds(&mut tx).await?;
        Ok((tx, Permit::new(holds, self.rulebook)))
    }
}

use lapse_ledger::barrier::Clearance;
use lapse_ledger::{Tx, blockers, fence, pause, policies};
use lapse_planner::{Holds, Plan};

use crate::error::{Halt, Waiting};
use crate::{Error, Rulebook};

/// The right to run destructive SQL in one transaction, with the holds that it must respect.
pub(crate) struct Permit<'a> {
    holds: Holds<'a>,
    pub(crate) is_guarded: bool,
}

impl<'a> Permit<'a> {
    /// Takes the fence, and only then reads what could stop a deletion.
    pub(crate) async fn take(
        tx: &mut Tx,
        clearance: Clearance,
        rulebook: &'a Rulebook,
    ) -> Result<Self, Halt> {
        take_fence(tx, rulebook).await?;
        if !clearance.is_fresh() {
            return Err(Halt::Wait(Waiting::NextTurn));
        }
        if pause::current(tx).await?.is_some() {
            return Err(Halt::Wait(Waiting::Pause));
        }
        if blockers::stop_everything(tx).await? {
            return Err(Halt::Wait(Waiting::Blocker));
        }
        Ok(Self::new(rulebook.holds(tx).await?, rulebook))
    }

    /// Flags only mirror the ledger, so they don't wait for what is still in a queue.
    pub(crate) async fn for_flags(
        tx: &mut Tx,
        plan: &Plan<'_>,
        rulebook: &'a Rulebook,
    ) -> Result<Self, Halt> {
        if !plan.is_flagging() {
            return Err(Error::NotRevocation.into());
        }
        take_fence(tx, rulebook).await?;
        Ok(Self::new(rulebook.holds(tx).await?, rulebook))
    }

    /// Revoking never waits: no hold covers a credential.
    pub(crate) fn for_revocation(plan: &Plan, rulebook: &'a Rulebook) -> Result<Self, Error> {
        if !plan.is_revocation() {
            return Err(Error::NotRevocation);
        }
        Ok(Self::new(Holds::disregarded(&rulebook.model), rulebook))
    }

    fn new(holds: Holds<'a>, rulebook: &Rulebook) -> Self {
        Self { holds, is_guarded: rulebook.policy.guard }
    }

    pub(crate) fn holds(&self) -> &Holds<'a> {
        &self.holds
    }
}

/// Takes the fence, and ends the turn if the policy has changed since the rulebook was loaded.
pub(crate) async fn take_fence(tx: &mut Tx, rulebook: &Rulebook) -> Result<(), Halt> {
    fence::shared(tx).await?;
    if policies::version(tx).await? != Some(rulebook.version) {
        return Err(Halt::Wait(Waiting::NextTurn));
    }
    Ok(())
}

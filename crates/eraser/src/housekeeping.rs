//! The daily work that belongs to no job of the policy.

use lapse_ledger::{Patience, Tx, holds, pruning, requests, runs};
use lapse_planner::Task;
use lapse_policy::{Policy, Subjects};

use crate::error::Halt;
use crate::run::Run;

/// The datasets that no job deletes from.
pub(crate) fn unpurged(policy: &Policy) -> Vec<&String> {
    let is_purged = |name: &&String| policy.jobs.values().any(|job| job.delete.contains(name));
    policy.datasets.keys().filter(|name| !is_purged(name)).collect()
}

impl Run<'_> {
    /// Every policy needs a job that erases accounts, so that job also does what belongs to no other.
    pub(crate) fn keeps_house(&self) -> bool {
        self.job().is_some_and(|job| job.erase == Some(Subjects::Accounts))
    }

    /// Deletes what a court has ordered in the datasets that no job purges. These tasks are numbered
    /// from `first` whether or not there is an order, so that a checkpoint keeps its meaning.
    pub(crate) async fn ordered_tasks(&mut self, first: usize) -> Result<(), Halt> {
        let names = unpurged(&self.rulebook.policy);
        let mut tx = self.eraser.ledger.begin(Patience::Long).await?;
        let holds = self.rulebook.holds(&mut tx).await?;
        tx.commit().await?;
        while let Some(&name) = names.get(self.checkpoint.task - first) {
            if holds.has_delete_order(name) {
                let plan = self.rulebook.plan(&Task::Expire(name.clone()))?;
                self.expiry_pass(&plan).await?;
            }
            self.end_pass().await?;
        }
        Ok(())
    }

    pub(crate) async fn prune(&self) -> Result<(), Halt> {
        loop {
            let mut tx = self.eraser.ledger.begin(Patience::Long).await?;
            let has_more =
                pruning::prune(&mut tx, &self.rulebook.policy.ledger.keep_for.to_string()).await?;
            tx.commit().await?;
            if !has_more {
                return Ok(());
            }
            self.yield_if_due()?;
        }
    }

    /// No event tells of a cleared flag, an order that has run out, or a new row under a hold.
    pub(crate) async fn take_up_waiting_work(&self, tx: &mut Tx) -> Result<(), Halt> {
        requests::resume(tx, false).await?;
        requests::resume_cleared(tx).await?;
        if self.rulebook.has_flags() && !holds::shapes(tx).await?.is_empty() {
            runs::renew_flags(tx).await?;
        }
        Ok(())
    }
}

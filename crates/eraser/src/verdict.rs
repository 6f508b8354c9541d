//! The final queries, which trust no cursor and no count.

use lapse_ledger::{Fault, Patience};
use lapse_planner::{Action, Plan, Step};

use crate::error::Halt;
use crate::run::Run;
use crate::scan::{Focus, Scan};

/// Which holds a final query respects.
#[derive(Clone, Copy)]
pub(crate) enum Heeding {
    Holds,
    Nothing,
}

impl Run<'_> {
    /// A dataset in which some step would still change a row, if there is one.
    pub(crate) async fn unfinished(
        &self,
        plan: &Plan<'_>,
        focus: Focus<'_>,
        heeding: Heeding,
    ) -> Result<Option<String>, Halt> {
        // The application may never stop adding rows to flag, and the ledger protects them anyway.
        let steps: Vec<_> =
            plan.steps().iter().filter(|step| step.action() != Action::Flag).collect();
        Ok(self
            .first_unfinished(plan, &steps, focus, heeding)
            .await?
            .first()
            .map(|step| plan.dataset(step).to_owned()))
    }

    /// Gives the steps from the first that would still change a row. Those before it would not.
    pub(crate) async fn first_unfinished<'s, 'p>(
        &self,
        plan: &Plan<'_>,
        steps: &'s [&'p Step],
        focus: Focus<'_>,
        heeding: Heeding,
    ) -> Result<&'s [&'p Step], Halt> {
        for (place, step) in steps.iter().enumerate() {
            if self.has_rows(plan, step, focus, heeding).await? {
                return Ok(&steps[place..]);
            }
        }
        Ok(&[])
    }

    async fn has_rows(
        &self,
        plan: &Plan<'_>,
        step: &Step,
        focus: Focus<'_>,
        heeding: Heeding,
    ) -> Result<bool, Halt> {
        let mut scan = Scan::default();
        while !scan.is_done() {
            let mut tx = self.eraser.ledger.begin(Patience::Short).await?;
            let holds = self.rulebook.holds(&mut tx).await?;
            let holds = match heeding {
                Heeding::Holds => holds,
                Heeding::Nothing => holds.lifted(),
            };
            scan = match focus.count(&mut tx, plan.count_sql(step, &holds), scan).await {
                Ok(0) => tx.commit().await.map(|()| scan.past_query(&[], 1))?,
                Ok(_) => return Ok(tx.commit().await.map(|()| true)?),
                Err(error) if error.fault == Fault::Timeout => scan.narrowed().ok_or(error)?,
                Err(error) => return Err(error.into()),
            };
        }
        Ok(false)
    }
}

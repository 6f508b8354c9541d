//! A pass that makes one dataset's hold flags agree with the ledger.

use lapse_ledger::Patience;
use lapse_planner::Plan;

use crate::error::Halt;
use crate::run::Run;

impl Run<'_> {
    pub(crate) async fn flag_pass(&mut self, plan: &Plan<'_>) -> Result<(), Halt> {
        let Some(step) = plan.steps().first() else { return Ok(()) };
        self.expiry_pass(plan).await?;
        if self.checkpoint.pass.skipped {
            self.checkpoint.pass.unfinished = Some(plan.dataset(step).to_owned());
        }
        // After a release, a row can go before its flag is cleared.
        loop {
            let mut tx = self.eraser.ledger.begin(Patience::Long).await?;
            let (focus, limit) = (self.focus(&self.chunk), self.eraser.most_rows);
            let forgotten = focus.execute(&mut tx, plan.forget_flags_sql(), limit).await?;
            tx.commit().await?;
            if forgotten < limit as u64 {
                return Ok(());
            }
            self.yield_if_due()?;
        }
    }
}

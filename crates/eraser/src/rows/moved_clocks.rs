//! Notes the clocks of due parents that a batch's triggers write to.

use lapse_ledger::Tx;
use lapse_planner::statements::{ClockWatch, clock_watches};
use lapse_planner::{Holds, Plan, Statement, Step};
use lapse_rulebook::{Error, Values};

/// For each dataset: how to note them, the rows' ids, and their clocks.
pub(super) struct Clocks(Vec<(Statement, Vec<String>, Vec<Option<String>>)>);

impl Clocks {
    /// The rows stay locked, so that no write of the application's can pass for one of this batch's.
    pub(super) async fn read(
        tx: &mut Tx,
        plan: &Plan<'_>,
        step: &Step,
        holds: &Holds<'_>,
        values: Values<'_>,
    ) -> Result<Self, Error> {
        let mut all = Vec::new();
        for ClockWatch { before, after } in clock_watches(plan, step, holds) {
            let (ids, clocks) =
                values.all::<(String, Option<String>)>(tx, &before).await?.into_iter().unzip();
            all.push((after, ids, clocks));
        }
        Ok(Self(all))
    }

    pub(super) async fn note_moved(self, tx: &mut Tx) -> Result<(), Error> {
        for (statement, ids, clocks) in &self.0 {
            tx.script("SET CONSTRAINTS ALL IMMEDIATE").await?;
            Values { keys: Some(ids), earlier: Some(clocks), ..Values::default() }
                .execute(tx, statement)
                .await?;
        }
        Ok(())
    }
}

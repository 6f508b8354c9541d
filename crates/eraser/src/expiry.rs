//! A pass of a task that needs no choice of subjects: expiry, anonymizing, or one request.

use std::sync::Arc;

use lapse_ledger::runs::Work;
use lapse_planner::Plan;

use crate::checkpoint::{Chunk, Place};
use crate::error::Halt;
use crate::run::Run;
use crate::verdict::Heeding;

/// Each batch looks below all the parents of its chunk for a reason to keep them.
const PARENTS_PER_CHUNK: usize = 1000;

impl Run<'_> {
    pub(crate) async fn expiry_pass(&mut self, plan: &Plan<'_>) -> Result<(), Halt> {
        if plan.has_expiring_parents() {
            while self.checkpoint.pass.place.is_some() || self.choose_parents(plan).await? {
                self.run_steps(plan).await?;
                self.checkpoint.pass.place = None;
            }
        } else {
            if let Work::Revoke { subject } = &*self.turn.work {
                self.chunk =
                    Arc::new(Chunk { subjects: vec![subject.id.clone()], ..Chunk::default() });
            }
            self.checkpoint.pass.place.get_or_insert_default();
            self.run_steps(plan).await?;
        }
        self.checkpoint.pass.unfinished =
            self.unfinished(plan, self.focus(&self.chunk), Heeding::Holds).await?;
        Ok(())
    }

    /// Starts the next chunk. False if there is none.
    async fn choose_parents(&mut self, plan: &Plan<'_>) -> Result<bool, Halt> {
        let limit = PARENTS_PER_CHUNK.min(self.eraser.most_rows);
        while !self.checkpoint.pass.parents.is_done() {
            self.yield_if_due()?;
            let (focus, scan) = (self.focus(&self.chunk), self.checkpoint.pass.parents);
            let (rows, next) =
                self.find(focus, |holds| plan.find_expired_sql(holds), scan, limit).await?;
            self.checkpoint.pass.parents = next;
            if !rows.is_empty() {
                let parents = rows.iter().map(|row| row.tid).collect();
                self.chunk = Arc::new(Chunk { parents, ..Chunk::default() });
                self.checkpoint.pass.place = Some(Place::default());
                return Ok(true);
            }
        }
        Ok(false)
    }
}

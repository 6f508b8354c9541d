//! What a rehearsal is told as the passes go.

use lapse_events::outgoing::Counts;
use lapse_planner::{Plan, Step};
use lapse_rulebook::Error;

/// Why a step would stop a real erasure.
pub enum Obstacle {
    Failed(Error),
    /// Somebody else has locked some of its rows.
    Locked,
    /// Its rows stay, however often it runs.
    RowsStay,
}

pub trait Observer: Sync {
    /// A pass is about to run the step, or its verdict to ask about it. False passes over the step.
    fn enter(&self, plan: &Plan, step: &Step) -> bool;

    /// That has succeeded. A verdict has found so many rows left. False says that more passes would not help.
    fn leave(&self, rows_left: i64) -> bool;

    /// A batch has committed.
    fn count(&self, dataset: &str, counts: Counts);

    /// The passes can't go on, and will start again. From now on the observer must pass over the step that it entered
    /// last. If that step has nothing left, it is not the cause, and the observer fails instead.
    fn give_up(&self, obstacle: Obstacle) -> Result<(), Error>;
}

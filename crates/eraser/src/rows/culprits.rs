//! What becomes of the one row on which a statement fails.

use lapse_planner::Plan;

use crate::turn::{Halt, Turn};

/// After so many rows in a row, the fault may be in the whole table.
const MOST_WASTED: u32 = 100;
/// A row that is slow or locked counts as this many, since finding it takes so long.
const SLOW_ROW: u32 = 10;

/// Whether the plan goes on without a row that the database refuses. An erasure stops the row's subject instead.
pub(super) fn passes_over_rows(plan: &Plan) -> bool {
    plan.subjects().is_none() || plan.is_revocation()
}

/// Leaves the row, so that the others go. In the end the task waits for its lock, or fails with its error. Gives whether
/// too many have failed in a row.
pub(super) fn pass_over(turn: &Turn<'_>, table: String, halt: &Halt) -> bool {
    turn.journal.note(|at| {
        at.pass.skipped |= halt.is_lock();
        at.pass.refusal = halt.refusal(Some(table)).or(at.pass.refusal.take());
        at.pass.wasted += if halt.is_lock_or_timeout() { SLOW_ROW } else { 1 };
        at.pass.wasted > MOST_WASTED
    })
}

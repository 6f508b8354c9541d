//! A pass that makes one dataset's hold flags agree with the ledger.

use lapse_planner::statements::forget_flags;
use lapse_planner::{Plan, Task};
use lapse_rulebook::Rulebook;

use crate::rows;
use crate::turn::{Halt, Turn};

pub(crate) fn tasks(rulebook: &Rulebook) -> Vec<Task> {
    let flagged = rulebook.policy.datasets.iter().filter(|(_, own)| own.hold_flag.is_some());
    flagged.map(|(name, _)| Task::Flag(name.clone())).collect()
}

pub(crate) async fn pass(turn: &Turn<'_>, plan: &Plan<'_>) -> Result<(), Halt> {
    let Some(step) = plan.steps().first() else { return Ok(()) };
    rows::pass(turn, plan).await?;
    if turn.journal.checkpoint().pass.skipped {
        turn.journal.note(|at| at.pass.unfinished = Some(plan.dataset(step).to_owned()));
    }
    // After a release, a row can go before its flag is cleared.
    rows::tidy_ledger(turn, &forget_flags(plan)).await
}

//! The work that belongs to no job of the policy.

use lapse_ledger::runs::{self, Wait, Wake, Work};
use lapse_ledger::{Tx, fence, pruning, shapes};
use lapse_planner::statements::forget_former_owners;
use lapse_planner::{CleanupOwner, Task};
use lapse_policy::Subjects;

use super::orphans;
use crate::elsewhere::objects;
use crate::rows;
use crate::turn::{Halt, Turn};

/// Every policy needs a job that erases accounts, so that job also does what belongs to no other.
pub(crate) fn falls_to(turn: &Turn<'_>) -> bool {
    let Work::Job { job } = &*turn.record.work else { return false };
    turn.rulebook.policy.jobs.get(job).is_some_and(|job| job.erase == Some(Subjects::Accounts))
}

/// Follows a job's own tasks. `tasks` is their number.
pub(crate) async fn follow_job(turn: &Turn<'_>, mut tasks: usize) -> Result<(), Halt> {
    if falls_to(turn) {
        ordered_tasks(turn, tasks).await?;
        tasks += turn.rulebook.unpurged().len();
    }
    turn.unless_it_fails(orphans::as_task(turn, CleanupOwner::Job, tasks).await)?;
    objects::clear(turn).await?;
    if falls_to(turn) { prune(turn).await } else { Ok(()) }
}

/// Deletes what a court has ordered in the datasets that no job purges. These tasks are numbered
/// from `first` whether or not there is an order, so that a checkpoint keeps its meaning.
async fn ordered_tasks(turn: &Turn<'_>, first: usize) -> Result<(), Halt> {
    let names = turn.rulebook.unpurged();
    let mut tx = turn.begin().await?;
    let holds = turn.rulebook.holds(&mut tx).await?;
    tx.commit().await?;
    for (name, number) in names.into_iter().zip(first..) {
        let pass = || async {
            match holds.has_delete_order(name) {
                true => rows::pass(turn, &turn.rulebook.plan(&Task::Expire(name.clone()))?).await,
                false => Ok(()),
            }
        };
        turn.unless_it_fails(rows::until_done(turn, number, pass).await)?;
    }
    Ok(())
}

async fn prune(turn: &Turn<'_>) -> Result<(), Halt> {
    for statement in forget_former_owners(turn.rulebook.model_of([])?) {
        rows::tidy_ledger(turn, &statement).await?;
    }
    loop {
        let mut tx = turn.begin().await?;
        if !fence::clocks_agree(&mut tx).await? {
            return Err(Halt::Wait(Wait::Clock));
        }
        let has_more =
            pruning::prune(&mut tx, &turn.rulebook.policy.ledger.keep_for.to_string()).await?;
        tx.commit().await?;
        if !has_more {
            return Ok(());
        }
        turn.journal.advance();
        turn.pacer.yield_if_due()?;
    }
}

/// No event tells of a cleared flag, an order that has run out, or a new row under a hold.
pub(crate) async fn take_up_waiting_work(turn: &Turn<'_>, tx: &mut Tx) -> Result<(), Halt> {
    runs::wake(tx, Wake::Recheck).await?;
    runs::wake(tx, Wake::ObjectsRemoved).await?;
    if turn.rulebook.has_flags() && !shapes::read(tx).await?.holds.is_empty() {
        runs::renew_flags(tx).await?;
    }
    Ok(())
}

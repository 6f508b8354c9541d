//! Follows up what a plan's steps have left out of any link's reach: owned parents, and history.

use std::collections::BTreeSet;

use lapse_ledger::loose_ends;
use lapse_planner::Claimant;
use lapse_planner::statements::forget_loose_ends;

use crate::rows::{self, Heeding, Verdict};
use crate::turn::{Chunk, Halt, Place, Turn};

/// A dataset in which rows are left, and its table.
pub(super) type Left = (String, String);

/// Makes it the run's task of this number.
pub(crate) async fn as_task(
    turn: &Turn<'_>,
    claimant: Claimant,
    number: usize,
) -> Result<(), Halt> {
    while turn.rulebook.may_have_loose_ends() && turn.journal.checkpoint().task == number {
        take(turn, claimant).await?;
        let left = left(turn, claimant, &turn.journal.chunk(), Heeding::Holds).await?;
        turn.journal.note(|at| at.pass.unfinished = left.map(|(dataset, _)| dataset));
        rows::end_pass(turn).await?;
    }
    Ok(())
}

/// Goes through each dataset once, from the checkpoint's place. What that leaves in turn, the verdict finds.
pub(super) async fn take(turn: &Turn<'_>, claimant: Claimant) -> Result<(), Halt> {
    loop {
        let current = turn.journal.place().and_then(|place| place.follow_up);
        if let Some(dataset) = current {
            let plan = turn.rulebook.follow_up(dataset, claimant)?;
            rows::run_steps(turn, &plan).await?;
            for statement in forget_loose_ends(&plan) {
                rows::tidy_ledger(turn, &statement).await?;
            }
        }
        let follow_up =
            datasets(turn, claimant).await?.into_iter().find(|dataset| Some(*dataset) > current);
        if follow_up.is_none() {
            return Ok(());
        }
        turn.journal.note(|at| at.pass.place = Some(Place { follow_up, ..Place::default() }));
    }
}

pub(super) async fn left(
    turn: &Turn<'_>,
    claimant: Claimant,
    chunk: &Chunk,
    heeding: Heeding,
) -> Result<Option<Left>, Halt> {
    for dataset in datasets(turn, claimant).await? {
        let plan = turn.rulebook.follow_up(dataset, claimant)?;
        if let [step, ..] =
            Verdict::new(turn, &plan, chunk).first_unfinished(plan.steps(), heeding).await?
        {
            return Ok(Some((plan.dataset(step).to_owned(), plan.table(step))));
        }
    }
    Ok(None)
}

async fn datasets(turn: &Turn<'_>, claimant: Claimant) -> Result<BTreeSet<usize>, Halt> {
    if !turn.rulebook.may_have_loose_ends() {
        return Ok(BTreeSet::new());
    }
    let mut tx = turn.begin().await?;
    let datasets = turn.rulebook.follow_ups(&mut tx, claimant).await?;
    if !datasets.is_empty() {
        loose_ends::refresh_statistics(&mut tx).await?;
    }
    Ok(tx.commit().await.map(|()| datasets)?)
}

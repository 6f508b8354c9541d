//! Deletes the rows that a plan's steps have put out of any link's reach: owned parents, and history.

use std::collections::BTreeSet;

use lapse_ledger::orphan_candidates;
use lapse_planner::CleanupOwner;
use lapse_planner::statements::forget_orphan_candidates;

use crate::rows::{self, Heeding, Verdict};
use crate::turn::{Chunk, Halt, Place, Turn};

/// A dataset in which rows are left, and its table.
pub(super) type Left = (String, String);

/// Takes the owner's orphans as the run's task with this number.
pub(crate) async fn as_task(
    turn: &Turn<'_>,
    owner: CleanupOwner,
    number: usize,
) -> Result<(), Halt> {
    if !turn.rulebook.may_have_orphan_candidates() {
        return Ok(());
    }
    let pass = || async {
        take(turn, owner).await?;
        let left = left(turn, owner, &turn.journal.chunk(), Heeding::Holds).await?;
        turn.journal.note(|at| at.pass.unfinished = left.map(|(dataset, _)| dataset));
        Ok(())
    };
    rows::until_done(turn, number, pass).await
}

/// Goes through each dataset once, from the checkpoint's place. The verdict finds the orphans that this leaves in turn.
pub(super) async fn take(turn: &Turn<'_>, owner: CleanupOwner) -> Result<(), Halt> {
    loop {
        let current = turn.journal.place().and_then(|place| place.follow_up);
        if let Some(dataset) = current {
            let plan = turn.rulebook.follow_up(dataset, owner)?;
            rows::run_steps(turn, &plan).await?;
            for statement in forget_orphan_candidates(&plan) {
                rows::tidy_ledger(turn, &statement).await?;
            }
        }
        let follow_up =
            datasets(turn, owner).await?.into_iter().find(|dataset| Some(*dataset) > current);
        if follow_up.is_none() {
            return Ok(());
        }
        turn.journal.note(|at| at.pass.place = Some(Place { follow_up, ..Place::default() }));
    }
}

pub(super) async fn left(
    turn: &Turn<'_>,
    owner: CleanupOwner,
    chunk: &Chunk,
    heeding: Heeding,
) -> Result<Option<Left>, Halt> {
    for dataset in datasets(turn, owner).await? {
        let plan = turn.rulebook.follow_up(dataset, owner)?;
        if let [step, ..] =
            Verdict::new(turn, &plan, chunk).first_unfinished(plan.steps(), heeding).await?
        {
            return Ok(Some((plan.dataset(step).to_owned(), plan.table(step))));
        }
    }
    Ok(None)
}

async fn datasets(turn: &Turn<'_>, owner: CleanupOwner) -> Result<BTreeSet<usize>, Halt> {
    if !turn.rulebook.may_have_orphan_candidates() {
        return Ok(BTreeSet::new());
    }
    let mut tx = turn.begin().await?;
    let datasets = turn.rulebook.follow_ups(&mut tx, owner).await?;
    if !datasets.is_empty() && !tx.is_in_sandbox() {
        orphan_candidates::refresh_statistics(&mut tx).await?;
    }
    Ok(tx.commit().await.map(|()| datasets)?)
}

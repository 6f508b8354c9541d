//! One trip through a plan's steps. Each step's rows are chosen, and cut into batches.

use std::sync::Arc;

use lapse_planner::statements::{find_expired, forget_moved_clocks};
use lapse_planner::{Plan, Statement};
use lapse_rulebook::Scan;
use tracing::Instrument;

use super::batch::Batches;
use super::cut::Cut;
use super::finder::Finder;
use super::partitions::drop_partitions;
use super::verdict::{Heeding, Verdict};
use super::{listed, ranges};
use crate::telemetry;
use crate::turn::{Chunk, Halt, Place, Turn};

/// The checkpoint has the address of each, which limits their number.
const PARENTS_PER_CHUNK: usize = 25_000;

/// For a task that needs no choice of subjects: expiry, anonymizing, or one request.
pub(crate) async fn pass(turn: &Turn<'_>, plan: &Plan<'_>) -> Result<(), Halt> {
    if plan.has_expiring_parents() {
        while turn.journal.place().is_some() || choose_parents(turn, plan).await? {
            run_steps(turn, plan).await?;
            turn.journal.note(|at| at.pass.place = None);
        }
        for statement in forget_moved_clocks(plan) {
            tidy_ledger(turn, &statement).await?;
        }
    } else {
        turn.journal.note(|at| at.pass.place = at.pass.place.or(Some(Place::default())));
        run_steps(turn, plan).await?;
    }
    let chunk = turn.journal.chunk();
    let left = match Verdict::new(turn, plan, &chunk).unfinished(Heeding::Holds).await {
        // The row that the pass has had to leave may be beyond counting too.
        Err(halt)
            if halt.refusal(None).is_some() && turn.journal.checkpoint().pass.refusal.is_some() =>
        {
            Some(plan.top().to_owned())
        }
        outcome => outcome?,
    };
    turn.journal.note(|at| at.pass.unfinished = left);
    Ok(())
}

/// Starts the next chunk. False if there is none.
async fn choose_parents(turn: &Turn<'_>, plan: &Plan<'_>) -> Result<bool, Halt> {
    let (limit, none) = (PARENTS_PER_CHUNK.min(turn.pacer.most_rows), Chunk::default());
    let mut finder = Finder::new(
        turn,
        (plan, plan.deletion.top),
        turn.values(&none),
        turn.journal.checkpoint().pass.parents,
        limit,
    );
    while !finder.scan().is_done() {
        turn.pacer.yield_if_due()?;
        let rows = finder.next(|holds| find_expired(plan, holds)).await?;
        turn.journal.note(|at| at.pass.parents = finder.scan());
        if !rows.is_empty() {
            let parents = rows.iter().map(|row| row.tid).collect();
            turn.journal.set_chunk(Arc::new(Chunk { parents, ..Chunk::default() }));
            turn.journal.note(|at| at.pass.place = Some(Place::default()));
            return Ok(true);
        }
    }
    Ok(false)
}

/// Goes on from the checkpoint's place to the end of the last step.
pub(crate) async fn run_steps(turn: &Turn<'_>, plan: &Plan<'_>) -> Result<(), Halt> {
    while let Some(place) = turn.journal.place()
        && let Some(step) = plan.steps().get(place.step)
    {
        let chunk = turn.journal.chunk();
        if turn.observer.is_none_or(|own| own.enter(plan, step)) {
            let batches = Batches { turn, plan, step, values: turn.values(&chunk) };
            run_step(batches, place).instrument(telemetry::step_span(plan, step)).await?;
            turn.observer.map(|own| own.leave(0));
        }
        let next = Place { step: place.step + 1, follow_up: place.follow_up, ..Place::default() };
        turn.journal
            .note(|at| (at.pass.place, at.pass.batch_rows, at.pass.wasted) = (Some(next), None, 0));
    }
    Ok(())
}

/// Repeats a statement that deletes up to `$limit` of the ledger's own rows, until none is left.
pub(crate) async fn tidy_ledger(turn: &Turn<'_>, statement: &Statement) -> Result<(), Halt> {
    loop {
        let chunk = turn.journal.chunk();
        let limit = turn.pacer.most_rows;
        let mut tx = turn.begin().await?;
        let deleted = turn.values(&chunk).up_to(limit).execute(&mut tx, statement).await?;
        tx.commit().await?;
        if deleted < limit as u64 {
            return Ok(());
        }
        turn.journal.advance();
        turn.pacer.yield_if_due()?;
    }
}

async fn run_step(batches: Batches<'_>, place: Place) -> Result<(), Halt> {
    batches.turn.pacer.yield_if_due()?;
    if !place.is_being_listed() && !batches.turn.journal.checkpoint().is_repeat {
        drop_partitions(batches, place).await?;
    }
    if let Some(cut) = Cut::of(batches, place).await? {
        return ranges::take(batches, cut, place).await;
    }
    // A range's cursor says nothing of the other ranges.
    let scan = if place.is_being_listed() { place.scan } else { Scan::default() };
    let place = Place { offset: None, scan, ..place };
    listed::row_by_row(batches, place, &listed::sizer(batches), true).await
}

//! One trip through a plan's steps. Each step's rows are chosen, and cut into batches.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use lapse_ledger::{DbError, Fault};
use lapse_planner::statements::{StepRows, find_expired};
use lapse_planner::{Plan, Statement};
use lapse_rulebook::{Address, Scan};
use tracing::Instrument;

use super::batch::{Batches, Rows};
use super::finder::Finder;
use super::ranges::{Ranges, drop_partitions};
use super::verdict::{Heeding, Verdict};
use crate::telemetry;
use crate::turn::{Chunk, Halt, Place, Sizer, Turn};

/// Each batch looks below all the parents of its chunk for a reason to keep them.
const PARENTS_PER_CHUNK: usize = 1000;
const FIRST_BATCH_ROWS: usize = 1000;
const FEWEST_FIRST_ROWS: usize = 20;
const FEWEST_ROWS_FOR_LANES: usize = 200;
/// One query finds the rows for this many of the largest batches, as far as memory allows.
const BATCHES_PER_QUERY: usize = 10;
const MOST_FOUND_ROWS: usize = 100_000;
/// With more, it is not an odd row that is wrong, and each costs a dozen statements to find.
const MOST_REFUSED_ROWS: u32 = 100;

/// For a task that needs no choice of subjects: expiry, anonymizing, or one request.
pub(crate) async fn pass(turn: &Turn<'_>, plan: &Plan<'_>) -> Result<(), Halt> {
    if plan.has_expiring_parents() {
        while turn.journal.place().is_some() || choose_parents(turn, plan).await? {
            run_steps(turn, plan).await?;
            turn.journal.note(|at| at.pass.place = None);
        }
    } else {
        turn.journal.note(|at| at.pass.place = at.pass.place.or(Some(Place::default())));
        run_steps(turn, plan).await?;
    }
    let chunk = turn.journal.chunk();
    let left = Verdict::new(turn, plan, &chunk).unfinished(Heeding::Holds).await?;
    turn.journal.note(|at| at.pass.unfinished = left);
    Ok(())
}

/// Starts the next chunk. False if there is none.
async fn choose_parents(turn: &Turn<'_>, plan: &Plan<'_>) -> Result<bool, Halt> {
    let limit = PARENTS_PER_CHUNK.min(turn.pacer.most_rows);
    let mut finder = Finder::new(turn, turn.journal.checkpoint().pass.parents, limit);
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
        run_step(Batches { turn, plan, step }, place)
            .instrument(telemetry::step_span(plan, step))
            .await?;
        let next = Place { step: place.step + 1, follow_up: place.follow_up, ..Place::default() };
        turn.journal.note(|at| at.pass.place = Some(next));
    }
    Ok(())
}

/// Repeats a statement that deletes up to `$limit` of the ledger's own rows, until none is left.
pub(crate) async fn tidy_ledger(turn: &Turn<'_>, statement: &Statement) -> Result<(), Halt> {
    loop {
        let (chunk, limit, mut tx) =
            (turn.journal.chunk(), turn.pacer.most_rows, turn.begin().await?);
        let deleted = turn.values(&chunk).up_to(limit).execute(&mut tx, statement).await?;
        tx.commit().await?;
        if deleted < limit as u64 {
            return Ok(());
        }
        turn.pacer.yield_if_due()?;
    }
}

async fn run_step(batches: Batches<'_>, place: Place) -> Result<(), Halt> {
    batches.turn.pacer.yield_if_due()?;
    // What the bulk ways leave, a later pass finds row by row.
    if place.scan == Scan::default() && !batches.turn.journal.checkpoint().is_repeat {
        drop_partitions(batches, place).await?;
        if let Some(ranges) = Ranges::if_quicker(batches, place).await? {
            return ranges.delete().await;
        }
    }
    row_by_row(batches, Place { offset: None, ..place }).await
}

async fn row_by_row(batches: Batches<'_>, mut place: Place) -> Result<(), Halt> {
    let Batches { turn: turn @ Turn { pacer, .. }, plan, step } = batches;
    let limit = (pacer.most_rows * BATCHES_PER_QUERY).min(MOST_FOUND_ROWS);
    let mut finder = Finder::new(turn, place.scan, limit);
    // Each row that goes costs a look into every table that links to it.
    let first = (FIRST_BATCH_ROWS / plan.child_links(step).max(1)).max(FEWEST_FIRST_ROWS);
    let sizer = &Sizer::new(pacer.pace, first, pacer.most_rows);
    loop {
        let mut rows = finder.next(|holds| StepRows::new(plan, step, holds).find()).await?;
        let is_reordered = finder.put_children_first(plan, step, &mut rows).await?;
        let is_worth_lanes = !is_reordered && rows.len() > first.max(FEWEST_ROWS_FOR_LANES);
        let (taken, from) = (AtomicUsize::new(0), (!is_reordered).then_some(place));
        let found = Found { batches, sizer, rows, taken, from };
        pacer.in_lanes(is_worth_lanes, || found.lane()).await?;
        if finder.scan().is_done() {
            return Ok(());
        }
        place.scan = finder.scan();
        turn.journal.note(|at| at.pass.place = Some(place));
        pacer.yield_if_due()?;
    }
}

/// The rows of one query, which lanes take in turns.
struct Found<'a> {
    batches: Batches<'a>,
    sizer: &'a Sizer,
    rows: Vec<Address>,
    taken: AtomicUsize,
    /// Set if the rows are in the table's order, so that each batch can move the cursor.
    from: Option<Place>,
}

impl Found<'_> {
    async fn lane(&self) -> Result<(), Halt> {
        loop {
            let wanted = self.sizer.size();
            let start = self.taken.fetch_add(wanted, Ordering::Relaxed);
            if start >= self.rows.len() {
                return Ok(());
            } else if start > 0 {
                self.batches.turn.pacer.yield_if_due()?;
            }
            self.change(&self.rows[start..self.rows.len().min(start + wanted)]).await?;
        }
    }

    /// In one batch, unless that times out, meets a lock or is refused.
    async fn change(&self, mut left: &[Address]) -> Result<(), Halt> {
        let (Turn { pacer, journal, .. }, mut skips_locked) = (self.batches.turn, false);
        let mut most = usize::MAX;
        while !left.is_empty() {
            let wanted = self.sizer.size();
            let rows = &left[..left.len().min(wanted).min(most)];
            let after = self
                .from
                .map(|from| Place { scan: from.scan.past_row(rows[rows.len() - 1]), ..from });
            match self.batches.commit(Rows::Listed { rows, skips_locked }, after).await {
                // Each batch of rows that link to one another searches all their chains, so small
                // ones are no quicker.
                Ok(Some(took)) if rows.len() == wanted && self.from.is_none() => {
                    self.sizer.note(wanted, took.min(pacer.pace.batch_time * 2))
                }
                Ok(Some(took)) if rows.len() == wanted => self.sizer.note(wanted, took),
                Ok(_) => {}
                Err(halt) => match halt.fault() {
                    Some(Fault::Timeout) if rows.len() > 1 => {
                        self.sizer.divide(rows.len(), 8);
                        pacer.yield_if_due()?;
                        continue;
                    }
                    Some(Fault::Contention) if !skips_locked => {
                        skips_locked = true;
                        continue;
                    }
                    // The lock is on something else, perhaps in a trigger. The other batches go on.
                    Some(Fault::Contention) => journal.note(|at| at.pass.skipped = true),
                    _ if rows.len() > 1 && self.batches.refusal(&halt).is_some() => {
                        most = rows.len() / 2;
                        continue;
                    }
                    _ => self.pass_over(halt)?,
                },
            }
            most = most.saturating_mul(2);
            left = &left[rows.len()..];
        }
        Ok(())
    }

    /// Leaves one row that the database refuses, so that the others go. The task then fails.
    fn pass_over(&self, halt: Halt) -> Result<(), Halt> {
        let Some(reason) = self.batches.refusal(&halt) else { return Err(halt) };
        let refused = self.batches.turn.journal.note(|at| {
            let count = at.pass.refused.take().map_or(0, |(count, _)| count) + 1;
            at.pass.refused = Some((count, reason.clone()));
            count
        });
        if refused > MOST_REFUSED_ROWS { Err(DbError::other(reason).into()) } else { Ok(()) }
    }
}

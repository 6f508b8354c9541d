//! The way that suits every step: a query finds its rows, and batches name them by their addresses.

use std::sync::atomic::{AtomicUsize, Ordering};

use lapse_ledger::{DbError, Fault};
use lapse_planner::statements::StepRows;
use lapse_rulebook::RowAddress;

use super::batch::{Batches, Done, Rows};
use super::cut::FIRST_ROWS;
use super::finder::Finder;
use crate::turn::{Halt, Place, Sizer, Turn};

const FEWEST_FIRST_ROWS: usize = 20;
const FEWEST_ROWS_FOR_LANES: usize = 200;
/// One query finds the rows for this many of the largest batches, as far as memory allows.
const BATCHES_PER_QUERY: usize = 10;
const MOST_FOUND_ROWS: usize = 100_000;
/// Finding each refused row costs a dozen statements. More than this many suggest a fault in the whole table.
const MOST_REFUSED_ROWS: u32 = 100;

pub(super) fn sizer(Batches { turn: Turn { pacer, .. }, plan, step, .. }: Batches<'_>) -> Sizer {
    // Each row that goes costs a look into every table that links to it.
    let first = (FIRST_ROWS / plan.child_links(step).max(1)).max(FEWEST_FIRST_ROWS);
    Sizer::new(pacer.pace, first, pacer.most_rows)
}

pub(super) async fn row_by_row(
    batches: Batches<'_>,
    mut place: Place,
    sizer: &Sizer,
    may_use_lanes: bool,
) -> Result<(), Halt> {
    let Batches { turn: turn @ Turn { pacer, .. }, plan, step, values } = batches;
    let limit = (pacer.most_rows * BATCHES_PER_QUERY).min(MOST_FOUND_ROWS);
    let mut finder = Finder::new(turn, values, place.scan, limit);
    loop {
        let mut rows = finder.next(|holds| StepRows::new(plan, step, holds).find()).await?;
        let is_reordered = finder.put_children_first(plan, step, &mut rows).await?;
        let may_share =
            may_use_lanes && !is_reordered && rows.len() > sizer.size().max(FEWEST_ROWS_FOR_LANES);
        let (taken, from) = (AtomicUsize::new(0), (!is_reordered).then_some(place));
        let found = Found { batches, sizer, rows, taken, from };
        pacer.in_lanes(may_share, || found.lane()).await?;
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
    rows: Vec<RowAddress>,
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
    async fn change(&self, mut left: &[RowAddress]) -> Result<(), Halt> {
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
                Ok(Some(Done { took, .. })) if rows.len() == wanted && self.from.is_none() => {
                    self.sizer.note(wanted, took.min(pacer.pace.batch_time * 2))
                }
                Ok(Some(Done { took, .. })) if rows.len() == wanted => {
                    self.sizer.note(wanted, took)
                }
                Ok(_) => {}
                Err(halt) => match halt.fault().filter(|_| self.batches.turn.retries()) {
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

//! The way that suits every step: a query finds its rows, and batches name them by their addresses.

use std::sync::atomic::{AtomicUsize, Ordering};

use lapse_ledger::Patience;
use lapse_planner::statements::StepRows;
use lapse_rulebook::RowAddress;

use super::batch::{Batches, Done, Rows};
use super::culprits::{pass_over, passes_over_rows};
use super::cut::FIRST_ROWS;
use super::finder::Finder;
use crate::turn::isolation::WAYS;
use crate::turn::{Halt, Parts, Place, Sizer, Turn};

const FEWEST_FIRST_ROWS: usize = 20;
const FEWEST_ROWS_FOR_LANES: usize = 200;
/// One query finds the rows for this many of the largest batches, as far as memory allows.
const BATCHES_PER_QUERY: usize = 10;
const MOST_FOUND_ROWS: usize = 100_000;
/// When row after row fails, so many of the later ones are tried before the rest are left.
const PROBES: usize = 3;

pub(super) fn sizer(
    Batches { turn: Turn { pacer, journal, .. }, plan, step, .. }: Batches<'_>,
) -> Sizer {
    // Each row that goes costs a look into every table that links to it.
    let first = (FIRST_ROWS / plan.child_links(step).max(1)).max(FEWEST_FIRST_ROWS);
    let sizer = Sizer::new(pacer.pace, first, pacer.most_rows);
    if let Some(rows) = journal.note(|at| at.pass.batch_rows) {
        sizer.divide(rows, 1);
    }
    sizer
}

pub(super) async fn row_by_row(
    batches: Batches<'_>,
    mut place: Place,
    sizer: &Sizer,
    may_use_lanes: bool,
) -> Result<(), Halt> {
    let Batches { turn: turn @ Turn { pacer, .. }, plan, step, values } = batches;
    let limit = (pacer.most_rows * BATCHES_PER_QUERY).min(MOST_FOUND_ROWS);
    let mut finder = Finder::new(turn, (plan, step.dataset), values, place.scan, limit);
    loop {
        let mut rows = finder.next(|holds| StepRows::new(plan, step, holds).find()).await?;
        let parents = finder.take_out_parents(step, &mut rows).await?;
        let may_share = may_use_lanes && rows.len() > sizer.size().max(FEWEST_ROWS_FOR_LANES);
        let from = parents.is_none().then_some(place);
        let found = Found {
            batches,
            sizer,
            rows,
            taken: AtomicUsize::new(0),
            probing: Default::default(),
            from,
        };
        pacer.in_lanes(may_share, || found.lane()).await?;
        Found { rows: parents.unwrap_or_default(), taken: AtomicUsize::new(0), ..found }
            .lane()
            .await?;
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
    /// Two lanes would probe the same rows, and meet each other's locks.
    probing: tokio::sync::Mutex<()>,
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
    async fn change(&self, all: &[RowAddress]) -> Result<(), Halt> {
        let Batches { turn, plan, step, .. } = self.batches;
        let (mut parts, mut skips_locked) = (Parts::of(all.to_vec()), false);
        while let Some(rows) = parts.take(self.sizer.size()) {
            let after = self
                .from
                .map(|from| Place { scan: from.scan.past_row(rows[rows.len() - 1]), ..from });
            let halt = match self.commit(&rows, skips_locked, after).await {
                Err(halt) if turn.isolates(&halt) => halt,
                outcome => {
                    outcome?;
                    continue;
                }
            };
            let may_pass = halt.is_lock() || passes_over_rows(plan);
            if halt.is_lock() && !std::mem::replace(&mut skips_locked, true) {
                parts.put_back(rows);
                continue;
            } else if !may_pass && !halt.is_lock_or_timeout() {
                // An error costs no time to meet again, with fewer subjects.
                return Err(halt);
            } else if halt.is_lock_or_timeout() && !halt.is_lock() {
                self.sizer.divide(rows.len(), WAYS);
                turn.journal.note(|at| at.pass.batch_rows = Some(self.sizer.size()));
            }
            match parts.split(rows, |_| false) {
                Some(row) if !may_pass => return self.suspect_owners(row).await.and(Err(halt)),
                Some(row) => {
                    turn.journal.note(|at| at.pass.place = after.or(at.pass.place));
                    if pass_over(turn, plan.table(step), &halt) && !self.any_later_goes(row).await?
                    {
                        self.taken.store(self.rows.len(), Ordering::Relaxed);
                        return Ok(());
                    }
                }
                None => {}
            }
            turn.pacer.yield_if_due()?;
        }
        Ok(())
    }

    async fn commit(
        &self,
        rows: &[RowAddress],
        skips_locked: bool,
        after: Option<Place>,
    ) -> Result<(), Halt> {
        let (Turn { pacer, journal, .. }, wanted) = (self.batches.turn, self.sizer.size());
        let done = self.batches.commit(Rows::Listed { rows, skips_locked }, after).await?;
        journal.note(|at| at.pass.wasted = 0);
        if let Some(Done { took, .. }) = done.filter(|_| rows.len() == wanted) {
            // Each batch of rows that link to one another searches all their chains, so small ones are no quicker.
            let took = if self.from.is_none() { took.min(pacer.pace.batch_time * 2) } else { took };
            self.sizer.note(wanted, took);
        }
        Ok(())
    }

    /// Tells a stretch of bad rows from a fault in the whole table.
    async fn any_later_goes(&self, failed: RowAddress) -> Result<bool, Halt> {
        let _alone = self.probing.lock().await;
        let later = Vec::from_iter(self.rows.iter().skip_while(|row| **row != failed).skip(1));
        for row in later.iter().rev().step_by(later.len().div_ceil(PROBES).max(1)) {
            match self.commit(&[**row], false, None).await {
                Err(halt) if halt.is_about_rows() => {}
                outcome => return outcome.map(|()| true),
            }
        }
        Ok(false)
    }

    /// Saves a time-out for each time that the chunk would have to be split.
    async fn suspect_owners(&self, row: RowAddress) -> Result<(), Halt> {
        let Batches { turn, plan, step, values } = self.batches;
        let mut tx = turn.ledger.begin(Patience::Short).await?;
        let query = StepRows::new(plan, step, &turn.rulebook.holds(&mut tx).await?).owners();
        let owners = values.of_batch(&[row]).column(&mut tx, &query).await;
        turn.journal.note(|at| at.pass.suspects = owners.unwrap_or_default());
        Ok(())
    }
}

//! Runs a plan's steps over one chunk, in batches, and counts what they left.

use std::time::{Duration, Instant};

use lapse_events::outgoing::Counts;
use lapse_ledger::{Fault, Patience};
use lapse_planner::{Action, Holds, Plan, Step};

use sqlx::FromRow;
use sqlx::postgres::types::Oid;
use tracing::Instrument;

use crate::address::{self, Address};
use crate::batch::{self, Batch};
use crate::checkpoint::{Chunk, Place};
use crate::error::Halt;
use crate::run::Run;
use crate::scan::{Focus, Scan};
use crate::telemetry;

/// A hold waits for the batches in flight, and the application for their row locks.
const TARGET_DURATION: Duration = Duration::from_millis(50);
const FIRST_BATCH_ROWS: usize = 1000;
/// Below this, a batch's time is mostly fixed cost. Only a time-out goes lower.
const FEWEST_BATCH_ROWS: usize = 100;
/// One query finds the rows for this many of the largest batches.
const BATCHES_PER_QUERY: usize = 10;

/// Which holds a final query respects.
#[derive(Clone, Copy)]
pub(crate) enum Heeding {
    Holds,
    Nothing,
}

impl Run<'_> {
    pub(crate) fn focus<'c>(&self, chunk: &'c Chunk) -> Focus<'c> {
        Focus { run: Some(self.turn.id), ..chunk.focus(self.turn.started_at) }
    }

    /// Goes on from the checkpoint's place to the end of the last step.
    pub(crate) async fn run_steps(&mut self, plan: &Plan<'_>) -> Result<(), Halt> {
        while let Some(step) =
            self.checkpoint.pass.place.and_then(|place| plan.steps().get(place.step))
        {
            self.run_step(plan, step).instrument(telemetry::step_span(plan, step)).await?;
        }
        Ok(())
    }

    async fn run_step(&mut self, plan: &Plan<'_>, step: &Step) -> Result<(), Halt> {
        let chunk = self.chunk.clone();
        let limit = self.eraser.most_rows * BATCHES_PER_QUERY;
        let mut size = FIRST_BATCH_ROWS.min(self.eraser.most_rows);
        while let Some(Place { step: index, scan }) = self.checkpoint.pass.place {
            self.yield_if_due()?;
            let sql = |holds: &Holds| plan.find_sql(step, holds);
            let (rows, next) = self.find(self.focus(&chunk), sql, scan, limit).await?;
            let rows = match plan.links_sql(step).filter(|_| rows.len() > 1) {
                Some(sql) => self.children_first(sql, &rows).await?,
                None => rows,
            };
            let mut rest = &rows[..];
            while !rest.is_empty() {
                rest = &rest[self.run_batch(plan, step, rest, &mut size).await?..];
                if !rest.is_empty() {
                    self.yield_if_due()?;
                }
            }
            if next.is_done() {
                self.checkpoint.pass.place = Some(Place { step: index + 1, scan: Scan::default() });
                break;
            }
            self.checkpoint.pass.place = Some(Place { step: index, scan: next });
        }
        Ok(())
    }

    /// In the table's order, a long chain of rows would lose only its last batch in each pass.
    async fn children_first(&self, sql: String, rows: &[Address]) -> Result<Vec<Address>, Halt> {
        let mut tx = self.eraser.ledger.begin(Patience::Short).await?;
        let mut links = Vec::new();
        for link in self.focus(&self.chunk).on_batch(sql, rows).fetch_all(&mut *tx).await? {
            let (Oid(partition), tid, Oid(above), parent) = FromRow::from_row(&link)?;
            links.push((Address { tid, partition }, Address { tid: parent, partition: above }));
        }
        tx.commit().await?;
        Ok(address::children_first(rows, &links))
    }

    /// The next rows, and where the scan is after them. This takes no fence and no row lock.
    pub(crate) async fn find(
        &self,
        focus: Focus<'_>,
        sql: impl Fn(&Holds) -> String,
        scan: Scan,
        limit: usize,
    ) -> Result<(Vec<Address>, Scan), Halt> {
        let mut tx = self.eraser.ledger.begin(Patience::Short).await?;
        let holds = self.rulebook.holds(&mut tx).await?;
        match focus.find(&mut tx, sql(&holds), scan, limit).await {
            Ok(rows) => {
                tx.commit().await?;
                let next = scan.past_query(&rows, limit);
                Ok((rows, next))
            }
            Err(error) if error.fault == Fault::Timeout => {
                Ok((Vec::new(), scan.narrowed().ok_or(error)?))
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Deals with the first of `rows`, adjusts `size`, and gives how many rows that was.
    async fn run_batch(
        &mut self,
        plan: &Plan<'_>,
        step: &Step,
        rows: &[Address],
        size: &mut usize,
    ) -> Result<usize, Halt> {
        let mut skips_locked = false;
        loop {
            let rows = &rows[..rows.len().min(*size)];
            let halt = match self.try_batch(plan, step, rows, skips_locked).await {
                Ok(took) => {
                    if took > TARGET_DURATION * 2 {
                        // Each batch of rows that link to one another searches all their chains.
                        let fewest =
                            plan.links_sql(step).map_or(FEWEST_BATCH_ROWS, |_| FIRST_BATCH_ROWS);
                        *size = (*size / 2).max(fewest.min(*size));
                    } else if took < TARGET_DURATION / 2 && rows.len() == *size {
                        *size = (*size * 2).min(self.eraser.most_rows);
                    }
                    return Ok(rows.len());
                }
                Err(halt) => halt,
            };
            match halt.fault() {
                Some(Fault::Timeout) if rows.len() > 1 => *size = rows.len().div_ceil(8),
                Some(Fault::Contention) if !skips_locked => skips_locked = true,
                // The lock is on something else, perhaps in a trigger. The other batches go on.
                Some(Fault::Contention) => {
                    self.checkpoint.pass.skipped = true;
                    return Ok(rows.len());
                }
                _ => return Err(halt),
            }
        }
    }

    /// One transaction: the change, its counts and its checkpoint. Gives the time that it took.
    async fn try_batch(
        &mut self,
        plan: &Plan<'_>,
        step: &Step,
        rows: &[Address],
        skips_locked: bool,
    ) -> Result<Duration, Halt> {
        let chunk = self.chunk.clone();
        let (mut tx, permit) = self.begin_permitted(plan).await?;
        let began = Instant::now();
        let batch = Batch { plan, step, focus: self.focus(&chunk), rows, skips_locked };
        let applied = batch::apply(&mut tx, &permit, batch).await?;

        let mut checkpoint = self.checkpoint.clone();
        checkpoint.pass.skipped |= applied.skipped;
        let last = rows.last().filter(|_| plan.links_sql(step).is_none());
        if let (Some(place), Some(last)) = (&mut checkpoint.pass.place, last) {
            place.scan = place.scan.past_row(*last);
        }
        checkpoint.pass.changed |= applied.changed;
        if applied.counts != Counts::default() {
            self.turn.count(&mut tx, plan.dataset(step), applied.counts).await?;
        }
        self.commit(tx, checkpoint).await?;
        telemetry::count_batch(plan.dataset(step), applied.counts, began.elapsed());
        Ok(began.elapsed())
    }

    /// The final query: a dataset in which some step would still change a row, if there is one. It
    /// trusts no cursor and no count.
    pub(crate) async fn unfinished(
        &self,
        plan: &Plan<'_>,
        focus: Focus<'_>,
        heeding: Heeding,
    ) -> Result<Option<String>, Halt> {
        // The application may never stop adding rows to flag, and the ledger protects them anyway.
        for step in plan.steps().iter().filter(|step| step.action() != Action::Flag) {
            let mut scan = Scan::default();
            while !scan.is_done() {
                let mut tx = self.eraser.ledger.begin(Patience::Short).await?;
                let holds = self.rulebook.holds(&mut tx).await?;
                let holds = match heeding {
                    Heeding::Holds => holds,
                    Heeding::Nothing => holds.lifted(),
                };
                scan = match focus.count(&mut tx, plan.count_sql(step, &holds), scan).await {
                    Ok(0) => tx.commit().await.map(|()| scan.past_query(&[], 1))?,
                    Ok(_) => return Ok(Some(plan.dataset(step).to_owned())),
                    Err(error) if error.fault == Fault::Timeout => scan.narrowed().ok_or(error)?,
                    Err(error) => return Err(error.into()),
                };
            }
        }
        Ok(None)
    }
}

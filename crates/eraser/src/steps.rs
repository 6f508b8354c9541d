//! Runs a plan's steps over one chunk, in batches.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use lapse_events::outgoing::Counts;
use lapse_ledger::{Fault, Patience};
use lapse_planner::{Holds, Plan, Step};
use sqlx::FromRow;
use sqlx::postgres::types::Oid;
use tracing::Instrument;

use crate::address::{self, Address};
use crate::batch::{self, Batch, Rows};
use crate::checkpoint::{Checkpoint, Chunk, Place};
use crate::error::Halt;
use crate::pace::{Sizer, lock};
use crate::run::Run;
use crate::scan::{Focus, Scan};
use crate::telemetry;

pub(crate) const FIRST_BATCH_ROWS: usize = 1000;
const FEWEST_FIRST_ROWS: usize = 20;
const FEWEST_ROWS_FOR_LANES: usize = 200;
/// One query finds the rows for this many of the largest batches, as far as memory allows.
const BATCHES_PER_QUERY: usize = 10;
const MOST_FOUND_ROWS: usize = 100_000;

/// The checkpoint while lanes share it, and whether any has committed it. One lane may carry it past
/// rows that another then fails to commit. The final query finds those.
pub(crate) struct Progress(Mutex<(Checkpoint, bool)>);

impl Progress {
    pub(crate) fn of(run: &Run) -> Self {
        Self(Mutex::new((run.checkpoint.clone(), false)))
    }

    fn lock(&self) -> MutexGuard<'_, (Checkpoint, bool)> {
        lock(&self.0)
    }
}

impl Run<'_> {
    pub(crate) fn focus<'c>(&self, chunk: &'c Chunk) -> Focus<'c> {
        Focus { run: Some(self.turn.id), ..chunk.focus(self.turn.started_at) }
    }

    /// Goes on from the checkpoint's place to the end of the last step.
    pub(crate) async fn run_steps(&mut self, plan: &Plan<'_>) -> Result<(), Halt> {
        while let Some(place) = self.checkpoint.pass.place
            && let Some(step) = plan.steps().get(place.step)
        {
            self.run_step(plan, step, place).instrument(telemetry::step_span(plan, step)).await?;
            self.checkpoint.pass.place = Some(Place { step: place.step + 1, ..Place::default() });
        }
        Ok(())
    }

    async fn run_step(&mut self, plan: &Plan<'_>, step: &Step, place: Place) -> Result<(), Halt> {
        self.yield_if_due()?;
        self.drop_partitions(plan, step, place).await?;
        if self.delete_by_ranges(plan, step, place).await? {
            return Ok(());
        }
        let limit = (self.eraser.most_rows * BATCHES_PER_QUERY).min(MOST_FOUND_ROWS);
        // Each row that goes costs a look into every table that links to it.
        let first = (FIRST_BATCH_ROWS / plan.child_links(step).max(1)).max(FEWEST_FIRST_ROWS);
        let size = Sizer::new(self.eraser.throttle.pace, first, self.eraser.most_rows);
        let mut place = Place { offset: None, ..place };
        loop {
            let sql = |holds: &Holds| plan.find_sql(step, holds);
            let (rows, next) = self.find(self.focus(&self.chunk), sql, place.scan, limit).await?;
            let (rows, is_ordered) = match plan.links_sql(step).filter(|_| rows.len() > 1) {
                Some(sql) => (self.children_first(sql, &rows).await?, true),
                None => (rows, false),
            };
            let (progress, taken) = (Progress::of(self), AtomicUsize::new(0));
            let lane = async || {
                loop {
                    let wanted = size.size();
                    let start = taken.fetch_add(wanted, Ordering::Relaxed);
                    let Some(rest) = rows.get(start..).filter(|rest| !rest.is_empty()) else {
                        return Ok(());
                    };
                    if start > 0 {
                        self.yield_if_due()?;
                    }
                    let place = (!is_ordered).then_some(place);
                    self.run_batches(
                        plan,
                        step,
                        (&rest[..wanted.min(rest.len())], place),
                        &size,
                        &progress,
                    )
                    .await?;
                }
            };
            let outcome = self
                .in_lanes(!is_ordered && rows.len() > first.max(FEWEST_ROWS_FOR_LANES), lane)
                .await;
            self.adopt(progress);
            outcome?;
            if next.is_done() {
                return Ok(());
            }
            place.scan = next;
            self.checkpoint.pass.place = Some(place);
            self.yield_if_due()?;
        }
    }

    /// Lets every lane end its batch, and gives the first halt.
    pub(crate) async fn in_lanes<Lane>(
        &self,
        is_worth_it: bool,
        lane: impl Fn() -> Lane,
    ) -> Result<(), Halt>
    where
        Lane: Future<Output = Result<(), Halt>>,
    {
        let lanes = if is_worth_it { self.eraser.throttle.pace.lanes } else { 1 };
        let lanes: Vec<_> = (0..lanes).map(|_| lane()).collect();
        join_all(lanes).await.into_iter().collect()
    }

    pub(crate) fn adopt(&mut self, progress: Progress) {
        let (checkpoint, is_saved) = progress.lock().clone();
        self.checkpoint = checkpoint;
        if is_saved {
            self.note_saved();
        }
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

    /// Deals with the rows, in one batch unless that times out, and adjusts `size`. With a place, the
    /// rows are in the table's order.
    async fn run_batches(
        &self,
        plan: &Plan<'_>,
        step: &Step,
        (mut left, place): (&[Address], Option<Place>),
        size: &Sizer,
        progress: &Progress,
    ) -> Result<(), Halt> {
        let mut skips_locked = false;
        while !left.is_empty() {
            let wanted = size.size();
            let rows = &left[..left.len().min(wanted)];
            let after = place
                .zip(rows.last())
                .map(|(place, last)| Place { scan: place.scan.past_row(*last), ..place });
            match self
                .try_batch(plan, step, Rows::Listed { rows, skips_locked }, after, progress)
                .await
            {
                // Each batch of rows that link to one another searches all their chains, so small
                // ones are no quicker.
                Ok(Some(took)) if rows.len() == wanted && place.is_none() => {
                    size.note(wanted, took.min(self.eraser.throttle.pace.batch_time * 2))
                }
                Ok(Some(took)) if rows.len() == wanted => size.note(wanted, took),
                Ok(_) => {}
                Err(halt) => match halt.fault() {
                    Some(Fault::Timeout) if rows.len() > 1 => {
                        size.divide(rows.len(), 8);
                        self.yield_if_due()?;
                        continue;
                    }
                    Some(Fault::Contention) if !skips_locked => {
                        skips_locked = true;
                        continue;
                    }
                    // The lock is on something else, perhaps in a trigger. The other batches go on.
                    Some(Fault::Contention) => progress.lock().0.pass.skipped = true,
                    _ => return Err(halt),
                },
            }
            left = &left[rows.len()..];
        }
        Ok(())
    }

    /// One transaction: the change, its counts and its checkpoint. Gives the time that it took, or
    /// `None` if the range had too many rows for one batch, and so is not done.
    pub(crate) async fn try_batch(
        &self,
        plan: &Plan<'_>,
        step: &Step,
        rows: Rows<'_>,
        after: Option<Place>,
        progress: &Progress,
    ) -> Result<Option<Duration>, Halt> {
        let Run { eraser, chunk, .. } = self;
        let is_paced = !plan.is_revocation();
        if is_paced {
            eraser.throttle.admit(&eraser.ledger).await?;
        }
        let share = match (&eraser.throttle.cap, &rows) {
            (Some(cap), Rows::Listed { rows, .. }) if is_paced => Some(cap.take(rows.len()).await),
            _ => None,
        };
        let (mut tx, permit) = self.begin_permitted(plan).await?;
        let (began, is_unbounded) = (Instant::now(), matches!(rows, Rows::Pages(_)));
        let limit = if let Rows::Subjects(_, limit) = rows { Some(limit) } else { None };
        let is_drop = matches!(rows, Rows::Partition(_));
        let applied =
            batch::apply(&mut tx, &permit, Batch { plan, step, focus: self.focus(chunk), rows })
                .await?;
        if is_unbounded && applied.counts.deleted > eraser.most_rows as i64 {
            return Ok(None);
        }
        let advance = |checkpoint: &mut Checkpoint| {
            checkpoint.pass.skipped |= applied.skipped;
            checkpoint.pass.changed |= applied.changed;
            checkpoint.pass.place = after.or(checkpoint.pass.place);
        };
        if is_paced && !plan.queues_objects(step) {
            tx.commit_lazily().await?;
        }
        let mut checkpoint = progress.lock().0.clone();
        advance(&mut checkpoint);
        if applied.counts != Counts::default() {
            self.turn.count(&mut tx, plan.dataset(step), applied.counts).await?;
        }
        self.save(&mut tx, &checkpoint).await?;
        tx.commit().await?;
        {
            let (checkpoint, is_saved) = &mut *progress.lock();
            advance(checkpoint);
            *is_saved = true;
        }
        let (took, Counts { deleted, anonymized, detached }) = (began.elapsed(), applied.counts);
        telemetry::count_batch(plan.dataset(step), applied.counts, took);
        if let Some(mut share) = share {
            share.used = (deleted + anonymized + detached) as usize;
        }
        if is_paced && !is_drop {
            let rest = eraser.throttle.rest_after(took);
            if !rest.is_zero() {
                eraser.stop.run_until_cancelled(tokio::time::sleep(rest)).await;
            }
        }
        Ok(Some(took).filter(|_| limit.is_none_or(|limit| deleted < limit as i64)))
    }
}

//! Where most of a table goes, finding the rows first costs more than deleting them. These ways may
//! leave any row behind: the pass's final query finds it.

use std::sync::atomic::{AtomicU32, Ordering};

use lapse_ledger::{Fault, Patience};
use lapse_planner::{Plan, Step};
use serde_json::Value;
use sqlx::postgres::types::Oid;
use sqlx::{FromRow, Row};

use crate::batch::Rows;
use crate::checkpoint::Place;
use crate::error::Halt;
use crate::pace::Sizer;
use crate::run::Run;
use crate::scan::Scan;
use crate::steps::{FIRST_BATCH_ROWS, Progress};

/// With fewer candidates on the average page, an index is quicker than reading every page.
const DENSE_ROWS_PER_PAGE: f64 = 4.0;
const FIRST_ROWS: usize = 4000;
/// Bounds a batch of subjects, whose rows are not known beforehand.
const ROWS_PER_MILLISECOND: usize = 500;
const MOST_ROWS_PER_PAGE: usize = 291;
/// A table smaller than this is not worth asking about.
const FEWEST_PAGES: u32 = 32;

/// The size of a table, with its partitions side by side.
#[derive(Clone, Copy, sqlx::FromRow)]
struct Extent {
    longest: i64,
    all_pages: i64,
    /// On one page of each partition. Unknown until the table has been analyzed.
    rows_per_page: Option<f64>,
}

impl Run<'_> {
    /// Gives whether it went through all the pages, or all the subjects.
    pub(crate) async fn delete_by_ranges(
        &mut self,
        plan: &Plan<'_>,
        step: &Step,
        place: Place,
    ) -> Result<bool, Halt> {
        let (pace, most_rows) = (self.eraser.throttle.pace, self.eraser.most_rows);
        let is_new = place.scan == Scan::default() && !self.checkpoint.is_repeat;
        if !is_new
            || !plan.takes_pages(step)
            || plan.pages(step) < FEWEST_PAGES
            || most_rows < MOST_ROWS_PER_PAGE
            // A cap has to know a batch's rows beforehand.
            || pace.most_rows_per_second.is_some()
        {
            return Ok(false);
        }
        // Each page may have rows of all the subjects, whose counts each batch would have to write.
        let subjects = self.chunk.subjects.len();
        let by_subjects = subjects > 1 && plan.takes_subjects(step);
        let extent = self.extent(plan, step).await?;
        let fewest = if by_subjects { 0.0 } else { extent.all_pages as f64 * DENSE_ROWS_PER_PAGE };
        if place.offset.is_none() && !self.has_many(plan, step, fewest).await? {
            return Ok(false);
        }
        let rows_per_page = extent.rows_per_page.unwrap_or(MOST_ROWS_PER_PAGE as f64).max(1.0);
        let pages_for = |rows: usize| ((rows as f64 / rows_per_page) as usize).max(1);
        let (sizer, end) = match by_subjects {
            true => (Sizer::new(pace, 1, subjects), subjects as u32),
            // A margin, so that few batches turn out too large.
            false => (
                Sizer::new(pace, pages_for(FIRST_ROWS), pages_for(most_rows * 9 / 10)),
                extent.longest as u32,
            ),
        };
        let limit = most_rows.min(pace.batch_time.as_millis() as usize * ROWS_PER_MILLISECOND);
        let next = AtomicU32::new(place.offset.unwrap_or(0));
        let lane = async |progress: &Progress| {
            loop {
                self.yield_if_due()?;
                let size = sizer.size() as u32;
                let start = next.fetch_add(size, Ordering::Relaxed);
                let mut left = start..end.min(start.saturating_add(size));
                if left.is_empty() {
                    return Ok(());
                }
                while !left.is_empty() {
                    let range = left.start..left.end.min(left.start + sizer.size() as u32);
                    let rows = if by_subjects {
                        Rows::Subjects(range.clone(), limit)
                    } else {
                        Rows::Pages(range.clone())
                    };
                    let after = Place { offset: Some(range.end), ..place };
                    match self.try_batch(plan, step, rows, Some(after), progress).await {
                        Ok(Some(took)) if range.start == start => sizer.note(range.len(), took),
                        Ok(None) if range.len() > 1 => {
                            sizer.divide(range.len(), 2);
                            continue;
                        }
                        Ok(_) => {}
                        Err(halt) if gives_way(&halt) => sizer.divide(range.len(), 4),
                        Err(halt) => return Err(halt),
                    }
                    left.start = range.end;
                }
            }
        };
        let progress = Progress::of(self);
        let outcome = self.in_lanes(true, || lane(&progress)).await;
        self.adopt(progress);
        // Whatever it left, the next pass looks for row by row.
        self.checkpoint.pass.changed = true;
        outcome.map(|()| true)
    }

    async fn extent(&self, plan: &Plan<'_>, step: &Step) -> Result<Extent, Halt> {
        let query = sqlx::query_as(
            "SELECT coalesce(max(pages), 0) AS longest, coalesce(sum(pages), 0)::bigint AS all_pages,
                    sum(reltuples::float8 / nullif(relpages, 0)) FILTER (WHERE reltuples > 0) AS rows_per_page
             FROM pg_class, LATERAL (SELECT pg_relation_size(oid) / current_setting('block_size')::bigint) size (pages)
             WHERE oid = ANY($1) AND relkind = 'r'",
        );
        let tables: Vec<_> = plan.known_foreign_keys(step).0.into_iter().map(Oid).collect();
        let mut tx = self.eraser.ledger.begin(Patience::Short).await?;
        let extent = query.bind(tables).fetch_one(&mut *tx).await?;
        tx.commit().await?;
        Ok(extent)
    }

    /// By PostgreSQL's estimate, if a look at the rows bears it out: it may be from before a purge.
    async fn has_many(&self, plan: &Plan<'_>, step: &Step, fewest: f64) -> Result<bool, Halt> {
        let mut tx = self.eraser.ledger.begin(Patience::Short).await?;
        let (holds, focus) = (self.rulebook.holds(&mut tx).await?, self.focus(&self.chunk));
        let candidates = plan.candidates_sql(step, &holds);
        let explain = focus.on_batch(format!("EXPLAIN (FORMAT JSON) {candidates}"), &[]);
        let explained: Value = explain.fetch_one(&mut *tx).await?.try_get(0)?;
        if explained[0]["Plan"]["Plan Rows"].as_f64() < Some(fewest) {
            return Ok(tx.commit().await.map(|()| false)?);
        }
        let sample = format!("SELECT count(*) FROM ({candidates} LIMIT {FIRST_BATCH_ROWS}) sample");
        match focus.count(&mut tx, sample, Scan::default()).await {
            Ok(rows) => Ok(tx.commit().await.map(|()| rows == FIRST_BATCH_ROWS as i64)?),
            Err(error) if error.fault == Fault::Timeout => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    /// A partition that is locked, or too large to count in time, loses its rows in the usual way.
    pub(crate) async fn drop_partitions(
        &mut self,
        plan: &Plan<'_>,
        step: &Step,
        place: Place,
    ) -> Result<(), Halt> {
        let is_new =
            place.scan == Scan::default() && place.offset.is_none() && !self.checkpoint.is_repeat;
        let Some(sql) = plan.expired_partitions_sql(step).filter(|_| is_new) else { return Ok(()) };
        let mut tx = self.eraser.ledger.begin(Patience::Short).await?;
        let partitions = self.focus(&self.chunk).on_batch(sql, &[]).fetch_all(&mut *tx).await?;
        tx.commit().await?;
        for partition in partitions {
            let ((name,), progress) = (<(String,)>::from_row(&partition)?, Progress::of(self));
            match self.try_batch(plan, step, Rows::Partition(&name), None, &progress).await {
                Err(halt) if !gives_way(&halt) => {
                    return Err(halt);
                }
                _ => self.adopt(progress),
            }
            // Starting over might never get past a partition that has to stay.
            if self.yield_if_due().is_err() {
                break;
            }
        }
        Ok(())
    }
}

fn gives_way(halt: &Halt) -> bool {
    matches!(halt.fault(), Some(Fault::Timeout | Fault::Contention))
}

//! Where most of a table goes, finding the rows first costs more than deleting them. These ways may
//! leave any row behind: the verdict finds it.

use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering};

use lapse_ledger::{Fault, Patience};
use lapse_planner::statements::{StepRows, expired_partitions, takes_subjects};
use serde_json::Value;
use sqlx::postgres::types::Oid;

use super::batch::{Batches, MOST_ROWS_PER_PAGE, Rows};
use crate::turn::{Chunk, Halt, Pacer, Place, Sizer};

/// With fewer candidates on the average page, an index is quicker than reading every page.
const DENSE_ROWS_PER_PAGE: f64 = 4.0;
/// So many candidates must be there, whatever the estimate says.
const SAMPLE_ROWS: usize = 1000;
const FIRST_ROWS: usize = 4000;
/// Bounds a batch of subjects, whose rows are not known beforehand.
const ROWS_PER_MILLISECOND: usize = 500;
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

/// A table's pages, or the chunk's subjects, which lanes take a range at a time.
pub(super) struct Ranges<'a> {
    batches: Batches<'a>,
    place: Place,
    /// For ranges of subjects, the most rows in one batch.
    by_subjects: Option<usize>,
    sizer: Sizer,
    next: AtomicU32,
    end: u32,
}

impl<'a> Ranges<'a> {
    pub(super) async fn if_quicker(
        batches: Batches<'a>,
        place: Place,
    ) -> Result<Option<Self>, Halt> {
        let (Batches { plan, step, values, .. }, pacer @ Pacer { pace, most_rows, .. }) =
            (batches, &batches.turn.pacer);
        let limit = most_in_a_set(pacer);
        if !plan.takes_pages(step) || plan.pages(step) < FEWEST_PAGES || limit.is_none() {
            return Ok(None);
        }
        // Each page may have rows of all the subjects, whose counts each batch would have to write.
        let subjects = values.ids.len();

        let by_subjects = limit.filter(|_| subjects > 1 && takes_subjects(plan, step));
        let extent = extent(batches).await?;
        let fewest = by_subjects.map_or(extent.all_pages as f64 * DENSE_ROWS_PER_PAGE, |_| 0.0);
        if place.offset.is_none() && !has_many(batches, fewest).await? {
            return Ok(None);
        }
        let rows_per_page = extent.rows_per_page.unwrap_or(MOST_ROWS_PER_PAGE as f64).max(1.0);
        let pages_for = |rows: usize| ((rows as f64 / rows_per_page) as usize).max(1);
        let (first, most, end) = match by_subjects {
            Some(_) => (1, subjects, subjects as u32),
            // A margin, so that few batches turn out too large.
            None => (pages_for(FIRST_ROWS), pages_for(most_rows * 9 / 10), extent.longest as u32),
        };
        let (sizer, next) = (Sizer::new(*pace, first, most), place.offset.unwrap_or(0).into());
        Ok(Some(Self { batches, place, by_subjects, sizer, next, end }))
    }

    pub(super) async fn delete(&self) -> Result<(), Halt> {
        let outcome = self.batches.turn.pacer.in_lanes(true, || self.lane()).await;
        // Whatever it left, the next pass looks for row by row.
        self.batches.turn.journal.note(|at| at.pass.changed = true);
        outcome
    }

    async fn lane(&self) -> Result<(), Halt> {
        loop {
            self.batches.turn.pacer.yield_if_due()?;
            let size = self.sizer.size() as u32;
            let start = self.next.fetch_add(size, Ordering::Relaxed);
            if start >= self.end {
                return Ok(());
            }
            self.delete_range(start..self.end.min(start.saturating_add(size))).await?;
        }
    }

    /// In one batch, unless that has too many rows.
    async fn delete_range(&self, mut left: Range<u32>) -> Result<(), Halt> {
        let start = left.start;
        while !left.is_empty() {
            let range = left.start..left.end.min(left.start + self.sizer.size() as u32);
            let mut batches = self.batches;
            let rows = match self.by_subjects {
                Some(limit) => {
                    batches.values.ids =
                        &batches.values.ids[range.start as usize..range.end as usize];
                    Rows::Below(limit)
                }
                None => Rows::Pages(&range),
            };
            match batches.commit(rows, Some(Place { offset: Some(range.end), ..self.place })).await
            {
                Ok(Some(took)) if range.start == start => self.sizer.note(range.len(), took),
                Ok(None) if range.len() > 1 => {
                    self.sizer.divide(range.len(), 2);
                    continue;
                }
                Ok(_) => {}
                Err(halt) if gives_way(&halt) => self.sizer.divide(range.len(), 4),
                Err(halt) if self.batches.refusal(&halt).is_some() => {}
                Err(halt) => return Err(halt),
            }
            left.start = range.end;
        }
        Ok(())
    }
}

/// The most rows for a batch that doesn't know them beforehand. `None` if the pace allows no such batch, as a cap doesn't.
pub(super) fn most_in_a_set(Pacer { pace, most_rows, .. }: &Pacer<'_>) -> Option<usize> {
    let limit = (pace.batch_time.as_millis() as usize * ROWS_PER_MILLISECOND).min(*most_rows);
    (*most_rows >= MOST_ROWS_PER_PAGE && pace.most_rows_per_second.is_none()).then_some(limit)
}

async fn extent(Batches { turn, plan, step, .. }: Batches<'_>) -> Result<Extent, Halt> {
    let query = sqlx::query_as(
            "SELECT coalesce(max(pages), 0) AS longest, coalesce(sum(pages), 0)::bigint AS all_pages,
                    sum(reltuples::float8 / nullif(relpages, 0)) FILTER (WHERE reltuples > 0) AS rows_per_page
             FROM pg_class, LATERAL (SELECT pg_relation_size(oid) / current_setting('block_size')::bigint) size (pages)
             WHERE oid = ANY($1) AND relkind = 'r'",
        );
    let tables: Vec<_> = plan.known_foreign_keys(step).0.into_iter().map(Oid).collect();
    let mut tx = turn.ledger.begin(Patience::Short).await?;
    let extent = query.bind(tables).fetch_one(&mut *tx).await?;
    tx.commit().await?;
    Ok(extent)
}

/// By PostgreSQL's estimate, if a look at the rows bears it out: it may be from before a purge.
async fn has_many(
    Batches { turn, plan, step, values }: Batches<'_>,
    fewest: f64,
) -> Result<bool, Halt> {
    let mut tx = turn.ledger.begin(Patience::Short).await?;
    let rows = StepRows::new(plan, step, &turn.rulebook.holds(&mut tx).await?).candidates();
    let explain = rows.between("EXPLAIN (FORMAT JSON) ", "");
    let (explained,): (Value,) = values.one(&mut tx, &explain).await?;
    if explained[0]["Plan"]["Plan Rows"].as_f64() < Some(fewest) {
        return Ok(tx.commit().await.map(|()| false)?);
    }
    let sample = rows.between("SELECT count(*) FROM (", &format!(" LIMIT {SAMPLE_ROWS}) sample"));
    match values.count(&mut tx, &sample).await {
        Ok(rows) => Ok(tx.commit().await.map(|()| rows == SAMPLE_ROWS as i64)?),
        Err(error) if error.fault == Fault::Timeout => Ok(false),
        Err(error) => Err(error.into()),
    }
}

/// A partition that is locked, or too large to count in time, loses its rows in the usual way.
pub(super) async fn drop_partitions(batches: Batches<'_>, place: Place) -> Result<(), Halt> {
    let Batches { turn, plan, step, .. } = batches;
    let (Some(query), None) = (expired_partitions(plan, step), place.offset) else { return Ok(()) };
    let mut tx = turn.ledger.begin(Patience::Short).await?;
    let names: Vec<(String,)> = turn.values(&Chunk::default()).all(&mut tx, &query).await?;
    tx.commit().await?;
    for (name,) in names {
        match batches.commit(Rows::Partition(&name), None).await {
            Err(halt) if !gives_way(&halt) => return Err(halt),
            // Starting over might never get past a partition that has to stay.
            _ if turn.pacer.yield_if_due().is_err() => break,
            _ => {}
        }
    }
    Ok(())
}

pub(super) fn gives_way(halt: &Halt) -> bool {
    matches!(halt.fault(), Some(Fault::Timeout | Fault::Contention))
}

//! A cursor that moves forward through a table, and the parameters of the planner's statements.

use std::ops::Range;

use chrono::{DateTime, Utc};
use lapse_ledger::{Result, Tx};
use serde::{Deserialize, Serialize};
use sqlx::postgres::types::Oid;
use sqlx::postgres::{PgArguments, PgRow};
use sqlx::query::Query;
use sqlx::{AssertSqlSafe, FromRow, Postgres};
use uuid::Uuid;

use crate::address::{self, Address, Tid};

const LAST_PAGE: u32 = u32::MAX - 1;
/// 8 GB of table: where to go on from when a query on all of it has timed out.
const FIRST_BOUND: u32 = 1 << 20;
/// A query that times out on fewer pages than this is slow for another reason.
const FEWEST_PAGES: u32 = 64;

/// Each query looks at the next `pages` pages. At first that is the whole table, which suits a few
/// rows behind an index; it narrows when rows are many, or a query times out.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Scan {
    after: Tid,
    pages: u32,
    most_pages: u32,
}

impl Default for Scan {
    fn default() -> Self {
        Self { after: Tid::default(), pages: LAST_PAGE, most_pages: LAST_PAGE }
    }
}

impl Scan {
    pub(crate) fn of_pages(pages: &Range<u32>) -> Self {
        Self { after: Tid(pages.start, 0), pages: pages.end - pages.start - 1, ..Self::default() }
    }

    pub(crate) fn is_done(&self) -> bool {
        self.after == Tid(LAST_PAGE, u16::MAX)
    }

    fn end(&self) -> Tid {
        Tid(self.after.0.saturating_add(self.pages).min(LAST_PAGE), u16::MAX)
    }

    /// Moves past the rows up to this one, which have been dealt with.
    pub(crate) fn past_row(self, row: Address) -> Self {
        Self { after: row.tid, ..self }
    }

    /// Moves past a query that gave these rows, and could have given `limit`.
    pub(crate) fn past_query(self, rows: &[Address], limit: usize) -> Self {
        let (after, pages) = match rows.last().filter(|_| rows.len() >= limit) {
            Some(last) => {
                (last.tid, (last.tid.0 - self.after.0).saturating_mul(2).max(FEWEST_PAGES))
            }
            None => (self.end(), self.pages.saturating_mul(8)),
        };
        Self { after, pages: pages.min(self.most_pages), ..self }
    }

    /// After a time-out. `None` if it can't be narrowed further.
    pub(crate) fn narrowed(self) -> Option<Self> {
        let pages = (self.pages / 8).min(FIRST_BOUND);
        (pages >= FEWEST_PAGES).then_some(Self { pages, most_pages: pages, ..self })
    }
}

/// The values that say which rows a plan is about.
#[derive(Clone, Copy)]
pub(crate) struct Focus<'a> {
    pub(crate) now: DateTime<Utc>,
    pub(crate) subjects: &'a [String],
    pub(crate) parents: &'a [Tid],
    /// A request's time, and the owner that it is confined to.
    pub(crate) asked_at: DateTime<Utc>,
    pub(crate) within: &'a [String],
    /// The run that objects are queued for.
    pub(crate) run: Option<Uuid>,
}

impl<'a> Focus<'a> {
    pub(crate) fn on(now: DateTime<Utc>, subjects: &'a [String]) -> Self {
        Self { now, subjects, parents: &[], asked_at: now, within: &[], run: None }
    }

    /// Runs a statement that takes a limit, and gives how many rows it changed.
    pub(crate) async fn execute(&self, tx: &mut Tx, sql: String, limit: usize) -> Result<u64> {
        Ok(self.query(sql, &[], Scan::default(), limit).execute(&mut **tx).await?.rows_affected())
    }

    pub(crate) fn on_batch(
        &self,
        sql: String,
        batch: &[Address],
    ) -> Query<'static, Postgres, PgArguments> {
        self.query(sql, batch, Scan::default(), 0)
    }

    pub(crate) async fn find(
        &self,
        tx: &mut Tx,
        sql: String,
        scan: Scan,
        limit: usize,
    ) -> Result<Vec<Address>> {
        addresses(&self.query(sql, &[], scan, limit).fetch_one(&mut **tx).await?)
    }

    pub(crate) async fn count(&self, tx: &mut Tx, sql: String, scan: Scan) -> Result<i64> {
        let row = self.query(sql, &[], scan, 0).fetch_one(&mut **tx).await?;
        Ok(<(i64,)>::from_row(&row)?.0)
    }

    pub(crate) fn query(
        &self,
        sql: String,
        batch: &[Address],
        scan: Scan,
        limit: usize,
    ) -> Query<'static, Postgres, PgArguments> {
        let (tids, partitions): (Vec<_>, Vec<_>) =
            batch.iter().map(|row| (row.tid, Oid(row.partition))).unzip();
        sqlx::query(AssertSqlSafe(sql))
            .bind(self.now.naive_utc())
            .bind(self.subjects)
            .bind(self.parents)
            .bind(tids)
            .bind(partitions)
            .bind(scan.after)
            .bind(scan.end())
            .bind(i64::try_from(limit).unwrap_or(i64::MAX))
            .bind(self.asked_at.naive_utc())
            .bind(self.within)
            .bind(self.run)
    }
}

pub(crate) fn addresses(row: &PgRow) -> Result<Vec<Address>> {
    Ok(address::zip(FromRow::from_row(row)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn row(page: u32, slot: u16) -> Address {
        Address { tid: Tid(page, slot), partition: 1 }
    }

    #[test]
    fn a_few_rows_take_one_query() {
        assert!(Scan::default().past_query(&[row(9, 1)], 2).is_done());
    }

    #[test]
    fn a_full_query_continues_from_its_last_row_and_still_reaches_the_end() {
        let mut scan = Scan::default().past_query(&[row(1, 1), row(500, 3)], 2);
        assert_eq!((scan.after, scan.end()), (Tid(500, 3), Tid(1500, u16::MAX)));
        for _ in 0..9 {
            assert!(!scan.is_done());
            scan = scan.past_query(&[], 2);
        }
        assert!(scan.is_done());
    }

    #[test]
    fn a_time_out_narrows_the_scan_for_good_but_not_for_ever() {
        let narrowed = Scan::default().narrowed().unwrap();
        assert_eq!(narrowed.past_query(&[], 2).pages, FIRST_BOUND);
        assert_eq!(std::iter::successors(Some(narrowed), |scan| scan.narrowed()).count(), 5);
    }
}

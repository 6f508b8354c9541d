//! Runs the planner's statements, binding to each only the values that it names.

use std::iter::zip;

use chrono::{DateTime, Utc};
use futures_util::stream::BoxStream;
use lapse_ledger::{DbError, Result, Tx};
use lapse_planner::{Param, Statement};
use sqlx::postgres::types::Oid;
use sqlx::postgres::{PgArguments, PgRow};
use sqlx::query::Query;
use sqlx::{FromRow, Postgres};
use uuid::Uuid;

use crate::row_address::{RowAddress, Tid};
use crate::scan::Scan;

/// Each connection keeps a hundred prepared statements, with their text.
const LONGEST_KEPT_SQL: usize = 20_000;

type Bound = Query<'static, Postgres, PgArguments>;

/// The value of each [`Param`]. A statement fails if it names one that is `None`.
#[derive(Clone, Copy, Default)]
pub struct Values<'a> {
    pub now: Option<DateTime<Utc>>,
    pub ids: Option<&'a [String]>,
    pub parents: Option<&'a [Tid]>,
    /// Gives `$batch` and `$partitions`.
    pub batch: Option<&'a [RowAddress]>,
    /// Gives `$after` and `$until`. A scan starts as the whole table.
    pub scan: Scan,
    pub limit: Option<usize>,
    pub asked: Option<DateTime<Utc>>,
    pub within: Option<&'a [String]>,
    /// `Some(None)` is for work that belongs to no run.
    pub run: Option<Option<Uuid>>,
    pub row_id: Option<&'a str>,
    pub stretches: Option<&'a [Tid]>,
    pub keys: Option<&'a [String]>,
    pub entries: Option<&'a [i64]>,
    pub large_objects: Option<&'a [Oid]>,
    pub leaver: Option<&'a str>,
    pub earlier: Option<&'a [Option<String>]>,
    pub written: Option<&'a [Option<String>]>,
    pub is_one_off: bool,
}

impl<'a> Values<'a> {
    pub fn new(now: DateTime<Utc>, ids: &'a [String]) -> Self {
        Self { now: Some(now), ..Self::of_ids(ids) }
    }

    pub fn at(now: DateTime<Utc>) -> Self {
        Self { now: Some(now), ..Self::default() }
    }

    pub fn of_ids(ids: &'a [String]) -> Self {
        Self { ids: Some(ids), ..Self::default() }
    }

    pub fn of_batch(self, batch: &'a [RowAddress]) -> Self {
        Self { batch: Some(batch), ..self }
    }

    pub fn in_range(self, scan: Scan) -> Self {
        Self { scan, ..self }
    }

    pub fn up_to(self, limit: usize) -> Self {
        Self { limit: Some(limit), ..self }
    }

    /// Has the statement planned for these values, even where [`Tx::plan_for_lookups`] is on.
    pub fn one_off(self) -> Self {
        Self { is_one_off: true, ..self }
    }

    /// Gives how many rows it changed.
    pub async fn execute(&self, tx: &mut Tx, statement: &Statement) -> Result<u64> {
        Ok(self.query(tx, statement)?.execute(&mut **tx).await?.rows_affected())
    }

    pub async fn all<Row: for<'r> FromRow<'r, PgRow>>(
        &self,
        tx: &mut Tx,
        statement: &Statement,
    ) -> Result<Vec<Row>> {
        let rows = self.query(tx, statement)?.fetch_all(&mut **tx).await?;
        rows.iter().map(|row| Ok(Row::from_row(row)?)).collect()
    }

    /// One row in memory at a time.
    pub fn stream<'t>(
        &self,
        tx: &'t mut Tx,
        statement: &Statement,
    ) -> Result<BoxStream<'t, sqlx::Result<PgRow>>> {
        Ok(self.query(tx, statement)?.fetch(&mut **tx))
    }

    pub async fn one<Row: for<'r> FromRow<'r, PgRow>>(
        &self,
        tx: &mut Tx,
        statement: &Statement,
    ) -> Result<Row> {
        Ok(Row::from_row(&self.query(tx, statement)?.fetch_one(&mut **tx).await?)?)
    }

    /// The first column of each row.
    pub async fn column<T>(&self, tx: &mut Tx, statement: &Statement) -> Result<Vec<T>>
    where
        (T,): for<'r> FromRow<'r, PgRow>,
    {
        Ok(self.all(tx, statement).await?.into_iter().map(|(value,)| value).collect())
    }

    pub async fn count(&self, tx: &mut Tx, statement: &Statement) -> Result<i64> {
        self.one(tx, statement).await.map(|(count,)| count)
    }

    /// Pairs up the two arrays that the statement gives, in the table's order.
    pub async fn addresses(&self, tx: &mut Tx, statement: &Statement) -> Result<Vec<RowAddress>> {
        let (partitions, tids): (Vec<_>, Vec<_>) = self.one(tx, statement).await?;
        let mut rows: Vec<_> =
            zip(partitions, tids).map(|(oid, tid)| RowAddress::new(oid, tid)).collect();
        rows.sort_unstable();
        Ok(rows)
    }

    fn query(&self, tx: &Tx, statement: &Statement) -> Result<Bound> {
        let params = statement.params();
        self.bound(tx, statement.numbered(&params), &params)
    }

    pub(crate) fn bound(&self, tx: &Tx, sql: String, params: &[Param]) -> Result<Bound> {
        let is_kept = !self.is_one_off && sql.len() <= LONGEST_KEPT_SQL;
        let query = sqlx::query(tx.sql(sql)).persistent(is_kept);
        params.iter().try_fold(query, |query, param| {
            let unset = || DbError::other(format!("the parameter {param:?} has no value"));
            self.bind(query, *param).ok_or_else(unset)
        })
    }

    fn bind(&self, query: Bound, param: Param) -> Option<Bound> {
        let batch = self.batch.map(<[_]>::iter);
        Some(match param {
            Param::Now => query.bind(self.now?.naive_utc()),
            Param::Ids => query.bind(self.ids?),
            Param::Parents => query.bind(self.parents?),
            Param::Batch => query.bind(Vec::from_iter(batch?.map(|row| row.tid))),
            Param::Partitions => query.bind(Vec::from_iter(batch?.map(|row| Oid(row.partition)))),
            Param::After => query.bind(self.scan.after),
            Param::Until => query.bind(self.scan.end()),
            Param::Limit => query.bind(i64::try_from(self.limit?).unwrap_or(i64::MAX)),
            Param::Asked => query.bind(self.asked?.naive_utc()),
            Param::Within => query.bind(self.within?),
            Param::Run => query.bind(self.run?),
            Param::RowId => query.bind([self.row_id?]),
            Param::Stretches => query.bind(self.stretches?),
            Param::Keys => query.bind(self.keys?),
            Param::Entries => query.bind(self.entries?),
            Param::LargeObjects => query.bind(self.large_objects?),
            Param::Leaver => query.bind(self.leaver?),
            Param::Earlier => query.bind(self.earlier?),
            Param::Written => query.bind(self.written?),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_that_was_never_set_is_not_bound_as_an_empty_one() {
        let is_bound =
            |param: &&Param| Values::of_ids(&[]).bind(sqlx::query(""), **param).is_some();
        assert!(Param::ALL.iter().filter(is_bound).eq(&[Param::Ids, Param::After, Param::Until]));
    }
}

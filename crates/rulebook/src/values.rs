//! Runs the planner's statements, binding to each only the values that it names.

use std::iter::zip;

use chrono::{DateTime, Utc};
use futures_util::stream::BoxStream;
use lapse_ledger::{Result, Tx};
use lapse_planner::{Param, Statement};
use sqlx::postgres::types::Oid;
use sqlx::postgres::{PgArguments, PgRow};
use sqlx::query::Query;
use sqlx::{FromRow, Postgres};
use uuid::Uuid;

use crate::address::{Address, Tid};
use crate::scan::Scan;

/// Each connection keeps a hundred prepared statements, with their text.
const LONGEST_KEPT_SQL: usize = 20_000;

/// One field for each [`Param`].
#[derive(Clone, Copy, Default)]
pub struct Values<'a> {
    pub now: DateTime<Utc>,
    pub ids: &'a [String],
    pub parents: &'a [Tid],
    batch: &'a [Address],
    scan: Scan,
    limit: usize,
    pub asked: DateTime<Utc>,
    pub within: &'a [String],
    pub run: Option<Uuid>,
    is_one_off: bool,
}

impl<'a> Values<'a> {
    pub fn new(now: DateTime<Utc>, ids: &'a [String]) -> Self {
        Self { now, ids, asked: now, ..Self::default() }
    }

    pub fn of_batch(self, batch: &'a [Address]) -> Self {
        Self { batch, ..self }
    }

    pub fn in_range(self, scan: Scan) -> Self {
        Self { scan, ..self }
    }

    pub fn up_to(self, limit: usize) -> Self {
        Self { limit, ..self }
    }

    /// Has the statement planned for these values, even where [`Tx::plan_for_lookups`] is on.
    pub fn one_off(self) -> Self {
        Self { is_one_off: true, ..self }
    }

    /// Gives how many rows it changed.
    pub async fn execute(&self, tx: &mut Tx, statement: &Statement) -> Result<u64> {
        Ok(self.query(tx, statement).execute(&mut **tx).await?.rows_affected())
    }

    pub async fn all<Row: for<'r> FromRow<'r, PgRow>>(
        &self,
        tx: &mut Tx,
        statement: &Statement,
    ) -> Result<Vec<Row>> {
        let rows = self.query(tx, statement).fetch_all(&mut **tx).await?;
        rows.iter().map(|row| Ok(Row::from_row(row)?)).collect()
    }

    /// One row in memory at a time.
    pub fn stream<'t>(
        &self,
        tx: &'t mut Tx,
        statement: &Statement,
    ) -> BoxStream<'t, sqlx::Result<PgRow>> {
        self.query(tx, statement).fetch(&mut **tx)
    }

    pub async fn one<Row: for<'r> FromRow<'r, PgRow>>(
        &self,
        tx: &mut Tx,
        statement: &Statement,
    ) -> Result<Row> {
        Ok(Row::from_row(&self.query(tx, statement).fetch_one(&mut **tx).await?)?)
    }

    pub async fn count(&self, tx: &mut Tx, statement: &Statement) -> Result<i64> {
        self.one(tx, statement).await.map(|(count,)| count)
    }

    /// Pairs up the two arrays that the statement gives, in the table's order.
    pub async fn addresses(&self, tx: &mut Tx, statement: &Statement) -> Result<Vec<Address>> {
        let (partitions, tids): (Vec<_>, Vec<_>) = self.one(tx, statement).await?;
        let mut rows: Vec<_> =
            zip(partitions, tids).map(|(oid, tid)| Address::new(oid, tid)).collect();
        rows.sort_unstable();
        Ok(rows)
    }

    fn query(&self, tx: &Tx, statement: &Statement) -> Query<'static, Postgres, PgArguments> {
        let (params, batch) = (statement.params(), || self.batch.iter());
        let sql = statement.numbered(&params);
        let is_kept = !self.is_one_off && sql.len() <= LONGEST_KEPT_SQL;
        let query = sqlx::query(tx.sql(sql)).persistent(is_kept);
        params.iter().fold(query, |query, param| match param {
            Param::Now => query.bind(self.now.naive_utc()),
            Param::Ids => query.bind(self.ids),
            Param::Parents => query.bind(self.parents),
            Param::Batch => query.bind(Vec::from_iter(batch().map(|row| row.tid))),
            Param::Partitions => query.bind(Vec::from_iter(batch().map(|row| Oid(row.partition)))),
            Param::After => query.bind(self.scan.after),
            Param::Until => query.bind(self.scan.end()),
            Param::Limit => query.bind(i64::try_from(self.limit).unwrap_or(i64::MAX)),
            Param::Asked => query.bind(self.asked.naive_utc()),
            Param::Within => query.bind(self.within),
            Param::Run => query.bind(self.run),
            // The server refuses a statement that is a value short.
            _ => query,
        })
    }
}

//! The one way to run a [`Destructive`] statement.

use futures_util::TryStreamExt;
use lapse_ledger::{Result, Tx};
use lapse_planner::Destructive;
use sqlx::postgres::PgRow;
use sqlx::{Either, Executor, FromRow};

use crate::values::Values;

pub struct Destroyed<Row> {
    /// What the statement selects or returns. A plain DELETE gives none.
    pub rows: Vec<Row>,
    /// PostgreSQL's count, which for a plain DELETE is that of the deleted rows.
    pub affected: u64,
}

impl Values<'_> {
    pub async fn destroy<Row: for<'r> FromRow<'r, PgRow>>(
        &self,
        tx: &mut Tx,
        statement: &Destructive,
    ) -> Result<Destroyed<Row>> {
        let params = statement.params();
        let query = self.bound(tx, statement.numbered(&params), &params)?;
        let mut destroyed = Destroyed { rows: Vec::new(), affected: 0 };
        for result in tx.fetch_many(query).try_collect::<Vec<_>>().await? {
            match result {
                Either::Left(done) => destroyed.affected += done.rows_affected(),
                Either::Right(row) => destroyed.rows.push(Row::from_row(&row)?),
            }
        }
        Ok(destroyed)
    }
}

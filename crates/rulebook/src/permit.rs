//! The one way to run a [`Destructive`] statement.

use std::sync::Arc;

use futures_util::TryStreamExt;
use lapse_ledger::{Fenced, Tx};
use lapse_planner::{Destructive, Holds};
use sqlx::postgres::PgRow;
use sqlx::{Either, Executor, FromRow};

use crate::error::Error;
use crate::rulebook::Rulebook;
use crate::values::Values;

/// The right to run destructive SQL, with the holds that it must respect. It borrows the transaction in which it has
/// read those, and so can't outlive the fence.
pub struct Permit<'a> {
    tx: &'a mut Tx,
    /// Set behind the fence and in a sandbox.
    may_destroy_data: bool,
    holds: Arc<Holds<'a>>,
    pub rulebook: &'a Rulebook,
}

pub struct Destroyed<Row> {
    /// What the statement selects or returns. A plain DELETE gives none.
    pub rows: Vec<Row>,
    /// PostgreSQL's count, which for a plain DELETE is that of the deleted rows.
    pub affected: u64,
}

impl<'a> Permit<'a> {
    pub async fn fenced(tx: &'a mut Fenced, rulebook: &'a Rulebook) -> Result<Self, Error> {
        Ok(Self { may_destroy_data: true, ..Self::unfenced(tx, rulebook).await? })
    }

    /// Outside a sandbox it runs only statements that touch nothing which a hold covers, such as those that set hold flags.
    pub async fn unfenced(tx: &'a mut Tx, rulebook: &'a Rulebook) -> Result<Self, Error> {
        let holds = Arc::new(rulebook.holds(tx).await?);
        Ok(Self { may_destroy_data: tx.is_in_sandbox(), tx, holds, rulebook })
    }

    /// For revoking and disabling, which no hold stops. It reads no hold, and runs no statement that a hold could stop.
    pub fn for_ending_access(tx: &'a mut Tx, rulebook: &'a Rulebook) -> Self {
        Self { tx, may_destroy_data: false, holds: Arc::new(rulebook.no_holds()), rulebook }
    }

    pub fn tx(&mut self) -> &mut Tx {
        self.tx
    }

    pub fn holds(&self) -> Arc<Holds<'a>> {
        self.holds.clone()
    }

    pub async fn run<Row: for<'r> FromRow<'r, PgRow>>(
        &mut self,
        values: &Values<'_>,
        statement: &Destructive,
    ) -> Result<Destroyed<Row>, Error> {
        if statement.needs_fence() && !self.may_destroy_data {
            return Err(Error::Unfenced);
        }
        let params = statement.params();
        let query = values.bound(self.tx, statement.numbered(&params), &params)?;
        let mut destroyed = Destroyed { rows: Vec::new(), affected: 0 };
        for result in self.tx.fetch_many(query).try_collect::<Vec<_>>().await? {
            match result {
                Either::Left(done) => destroyed.affected += done.rows_affected(),
                Either::Right(row) => destroyed.rows.push(Row::from_row(&row)?),
            }
        }
        Ok(destroyed)
    }
}

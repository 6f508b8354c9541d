//! The one way to run a [`Destructive`] statement.

use std::sync::Arc;

use futures_util::TryStreamExt;
use lapse_ledger::{Fenced, Result as DbResult, Tx};
use lapse_planner::{Destructive, Holds};
use sqlx::postgres::PgRow;
use sqlx::postgres::types::Oid;
use sqlx::{Either, Executor, FromRow};

use crate::error::Error;
use crate::rulebook::Rulebook;
use crate::values::Values;
use crate::watch::Watch;

/// The right to run destructive SQL, with the holds that it must respect. It borrows the transaction in which it has
/// read those, and so can't outlive the fence.
pub struct Permit<'a> {
    tx: &'a mut Tx,
    /// Set behind the fence and in a sandbox.
    may_destroy_data: bool,
    holds: Arc<Holds<'a>>,
    /// Whether a statement that no hold stops may go on without the protected rows that it would reach.
    spares: bool,
    /// What was left undone that way, in words.
    pub spared: Option<String>,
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
        let may_destroy_data = tx.is_in_sandbox();
        Ok(Self { may_destroy_data, holds, ..Self::for_access(tx, rulebook, true) })
    }

    /// For ending access and giving it back, which no hold stops. It reads no hold, and runs no statement that a hold could
    /// stop. A caller that sets `spares` has to tell a person of what is [`Self::spared`].
    pub fn for_access(tx: &'a mut Tx, rulebook: &'a Rulebook, spares: bool) -> Self {
        let holds = Arc::new(rulebook.no_holds());
        Self { tx, may_destroy_data: false, holds, spares, spared: None, rulebook }
    }

    pub fn tx(&mut self) -> &mut Tx {
        self.tx
    }

    pub fn holds(&self) -> Arc<Holds<'a>> {
        self.holds.clone()
    }

    /// Fails with [`Error::Harm`] if the guard sees the statement reach a protected row. Unless that statement needs the
    /// fence, it is then undone, and the transaction can go on.
    pub async fn run<Row: for<'r> FromRow<'r, PgRow>>(
        &mut self,
        values: &Values<'_>,
        statement: &Destructive,
    ) -> Result<Destroyed<Row>, Error> {
        if statement.needs_fence() && !self.may_destroy_data {
            return Err(Error::Unfenced);
        }
        let Some(mut watch) = Watch::of(self.tx, self.rulebook, statement, self.spares).await?
        else {
            let destroyed = execute(self.tx, values, statement).await?;
            return self.require_all_rows_seen(statement).await.map(|()| destroyed);
        };
        loop {
            watch.begin(self.tx, values.run.flatten()).await?;
            let watched = async {
                let destroyed = execute(self.tx, values, statement).await?;
                Ok((destroyed, watch.end(self.tx).await?))
            };
            match watched.await {
                Ok((destroyed, spared)) => {
                    self.spared = self.spared.take().or(spared);
                    return self.require_all_rows_seen(statement).await.map(|()| destroyed);
                }
                Err(error) => watch.prepare_retry(self.tx, error).await?,
            }
        }
    }

    /// Turns row security off again, and fails if it could have hidden rows of a dataset from this transaction.
    async fn require_all_rows_seen(&mut self, statement: &Destructive) -> Result<(), Error> {
        if statement.footprint.hooks.is_empty() {
            return Ok(());
        }
        self.tx.script("SET CONSTRAINTS ALL IMMEDIATE; SET LOCAL row_security = off").await?;
        let tables =
            Vec::from_iter(self.rulebook.model.datasets.iter().map(|own| Oid(own.table.oid)));
        let query = sqlx::query_scalar::<_, String>(
        "SELECT relname::text FROM pg_class c WHERE oid = ANY($1) AND CASE WHEN relrowsecurity AND row_security_active(oid)
             THEN EXISTS (SELECT FROM pg_locks WHERE pid = pg_backend_pid() AND relation = c.oid) END LIMIT 1",
    );
        match query.bind(tables).fetch_optional(&mut **self.tx).await? {
            Some(table) => {
                Err(Error::Drift(format!("row-level security can hide rows of {table}")))
            }
            None => Ok(()),
        }
    }
}

async fn execute<Row: for<'r> FromRow<'r, PgRow>>(
    tx: &mut Tx,
    values: &Values<'_>,
    statement: &Destructive,
) -> DbResult<Destroyed<Row>> {
    if !statement.footprint.hooks.is_empty() {
        // Off, it would make an error of every policy that applies to the owner of a trigger's function.
        tx.script("SET LOCAL row_security = on").await?;
    }
    let params = statement.params();
    let query = values.bound(tx, statement.numbered(&params), &params)?;
    let mut destroyed = Destroyed { rows: Vec::new(), affected: 0 };
    for result in tx.fetch_many(query).try_collect::<Vec<_>>().await? {
        match result {
            Either::Left(done) => destroyed.affected += done.rows_affected(),
            Either::Right(row) => destroyed.rows.push(Row::from_row(&row)?),
        }
    }
    Ok(destroyed)
}

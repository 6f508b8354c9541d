//! Notices that a statement's triggers have written history, which then has to go too.

use lapse_ledger::{DbError, Tx};
use lapse_planner::statements::{History, histories};
use lapse_planner::{Plan, Step};
use lapse_rulebook::{Error, Values};
use sqlx::postgres::types::Oid;

/// The rows that this session has inserted into some tables, and those that it has updated or deleted there.
type Writes = (i64, i64);

/// Compares counters from before a statement with those after it.
pub(super) struct TriggerHistory {
    possible: Vec<History>,
    before: Vec<Writes>,
}

/// The history that a statement has written.
pub(super) struct Written {
    pub(super) history: Vec<History>,
    /// The server keeps no counters, so this is all that it could have written.
    is_assumed: bool,
}

impl TriggerHistory {
    /// `None` if the step's triggers can write none.
    pub(super) async fn begin(
        tx: &mut Tx,
        plan: &Plan<'_>,
        step: &Step,
    ) -> Result<Option<Self>, Error> {
        let possible = histories(plan, step);
        if possible.is_empty() {
            return Ok(None);
        }
        tx.script("SAVEPOINT copied; SET CONSTRAINTS ALL IMMEDIATE").await?;
        Ok(Some(Self { before: writes(tx, &possible).await?, possible }))
    }

    /// If history was written, the statement is undone, and has to run again and note it.
    pub(super) async fn end(self, tx: &mut Tx) -> Result<Written, Error> {
        let after = writes(tx, &self.possible).await?;
        let is_assumed = after.is_empty() || self.before.is_empty();
        let mut counters = self.before.into_iter().zip(after);
        // A trigger that also changes children keeps live ones up to date, and those would look just as new.
        let is_written = |history: &History| {
            counters.next().is_none_or(|(before, after)| {
                after.0 > before.0 && (history.is_of_deleted || after.1 == before.1)
            })
        };
        let history = Vec::from_iter(self.possible.into_iter().filter(is_written));
        if !history.is_empty() {
            tx.script("ROLLBACK TO copied; SET CONSTRAINTS ALL IMMEDIATE").await?;
        }
        Ok(Written { history, is_assumed })
    }
}

impl Written {
    /// For after the statement has run again.
    pub(super) async fn settle(
        &self,
        tx: &mut Tx,
        plan: &Plan<'_>,
        values: Values<'_>,
    ) -> Result<(), Error> {
        for statement in self.history.iter().filter_map(|history| history.settle(plan)) {
            if values.execute(tx, &statement).await? > 0 && self.is_assumed {
                let cause = "a trigger has written rows that may be history or live data: turn `track_counts` on";
                return Err(DbError::of_rows(cause).into());
            }
        }
        Ok(())
    }
}

/// Empty if the server keeps no counters.
async fn writes(tx: &mut Tx, histories: &[History]) -> Result<Vec<Writes>, Error> {
    let tables = histories
        .iter()
        .zip(0_i32..)
        .flat_map(|(history, place)| history.tables.iter().map(move |table| (place, Oid(*table))));
    let (places, tables): (Vec<_>, Vec<_>) = tables.unzip();
    let query = sqlx::query_as(
        "SELECT sum(pg_stat_get_xact_tuples_inserted(oid))::bigint,
             sum(pg_stat_get_xact_tuples_updated(oid) + pg_stat_get_xact_tuples_deleted(oid))::bigint
         FROM unnest($1::integer[], $2::oid[]) watched (place, oid)
         WHERE current_setting('track_counts')::boolean GROUP BY place ORDER BY place",
    );
    Ok(query.bind(places).bind(tables).fetch_all(&mut **tx).await?)
}

//! Notices that a statement's triggers have written history, which then has to go too.

use lapse_ledger::Tx;
use lapse_planner::statements::{History, histories};
use lapse_planner::{Plan, Step};
use lapse_rulebook::Error;
use sqlx::postgres::types::Oid;

/// The rows that this session has inserted into some tables, and those that it has updated or deleted there.
type Writes = (i64, i64);

/// Compares counters from before a statement with those after it.
pub(super) struct TriggerHistory {
    possible: Vec<History>,
    before: Vec<Writes>,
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

    /// Gives the history that was written. If there is some, the statement is undone, and has to run again and note it.
    pub(super) async fn end(self, tx: &mut Tx) -> Result<Vec<History>, Error> {
        let after = writes(tx, &self.possible).await?;
        // A trigger that also changes children keeps live ones up to date, and those would look just as new.
        let is_written = |(history, (before, after)): &(History, (Writes, Writes))| {
            after.0 > before.0 && (history.is_of_deleted || after.1 == before.1)
        };
        let all = self.possible.into_iter().zip(self.before.into_iter().zip(after));
        let written = Vec::from_iter(all.filter(is_written).map(|(history, _)| history));
        if !written.is_empty() {
            tx.script("ROLLBACK TO copied; SET CONSTRAINTS ALL IMMEDIATE").await?;
        }
        Ok(written)
    }
}

async fn writes(tx: &mut Tx, histories: &[History]) -> Result<Vec<Writes>, Error> {
    let tables = histories
        .iter()
        .zip(0_i32..)
        .flat_map(|(history, place)| history.tables.iter().map(move |table| (place, Oid(*table))));
    let (places, tables): (Vec<_>, Vec<_>) = tables.unzip();
    let query = sqlx::query_as(
        "SELECT sum(pg_stat_get_xact_tuples_inserted(oid))::bigint,
             sum(pg_stat_get_xact_tuples_updated(oid) + pg_stat_get_xact_tuples_deleted(oid))::bigint
         FROM unnest($1::integer[], $2::oid[]) watched (place, oid) GROUP BY place ORDER BY place",
    );
    Ok(query.bind(places).bind(tables).fetch_all(&mut **tx).await?)
}

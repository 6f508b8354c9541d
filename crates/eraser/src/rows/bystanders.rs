//! Keeps the application's triggers, rules and foreign keys from taking a batch to rows that have to stay.

use lapse_ledger::{DbError, Tx};
use lapse_planner::statements::{Bystander, bystanders};
use lapse_planner::{Holds, Plan, Step};
use lapse_rulebook::{Error, Values};
use sqlx::postgres::types::Oid;

/// From before a statement until after it.
pub(super) struct Watch<'a> {
    plan: &'a Plan<'a>,
    step: &'a Step,
    bystanders: Vec<Bystander>,
    changes: Vec<i64>,
}

impl<'a> Watch<'a> {
    /// `None` if the statement can reach no row that it doesn't name.
    pub(super) async fn begin(
        tx: &mut Tx,
        plan: &'a Plan<'a>,
        step: &'a Step,
    ) -> Result<Option<Self>, Error> {
        let bystanders = bystanders(plan, step);
        if bystanders.is_empty() {
            return Ok(None);
        }
        sqlx::raw_sql("SAVEPOINT watched").execute(&mut **tx).await?;
        let changes = changes(tx, &bystanders).await?;
        Ok(Some(Self { plan, step, bystanders, changes }))
    }

    /// `rows` are those that each part of the step has changed. If the statement reached others, it is undone
    /// so that they can be looked at. Gives whether it was, and so has to run again.
    pub(super) async fn end(
        self,
        tx: &mut Tx,
        holds: &Holds<'_>,
        values: Values<'_>,
        rows: &[i64],
    ) -> Result<bool, Error> {
        let (plan, step, mut reached) = (self.plan, self.step, Vec::new());
        for ((bystander, before), after) in
            self.bystanders.iter().zip(&self.changes).zip(changes(tx, &self.bystanders).await?)
        {
            let own: i64 = step
                .parts()
                .iter()
                .zip(rows)
                .filter(|(part, _)| bystander.is_in(part))
                .map(|(_, rows)| rows)
                .sum();
            if after - before > own {
                reached.extend(bystander.harmed(plan, step, holds).map(|query| (bystander, query)));
            }
        }
        if reached.is_empty() {
            return Ok(false);
        }
        // The rows keep the number of the savepoint's transaction, which only a row written in it can tell.
        let sql = tx.sql(
            "INSERT INTO lapse.rewrites VALUES (gen_random_uuid()) RETURNING xmin::text".to_owned(),
        );
        let undone: [String; 1] = [sqlx::query_scalar(sql).fetch_one(&mut **tx).await?];
        sqlx::raw_sql("ROLLBACK TO watched").execute(&mut **tx).await?;
        let mut values = values;
        values.within = &undone;
        for (bystander, query) in reached {
            if values.count(tx, &query).await? > 0 {
                return Err(DbError::of_rows(bystander.complaint(plan)).into());
            }
        }
        Ok(true)
    }
}

/// For each, a counter of this session's changes.
async fn changes(tx: &mut Tx, bystanders: &[Bystander]) -> Result<Vec<i64>, Error> {
    let (mut places, mut tables, mut are_updated) = (Vec::new(), Vec::new(), Vec::new());
    for (bystander, place) in bystanders.iter().zip(0_i32..) {
        for table in &bystander.tables {
            places.push(place);
            tables.push(Oid(*table));
            are_updated.push(bystander.is_updated);
        }
    }
    let query = sqlx::query_scalar(
        "SELECT sum(CASE WHEN is_updated THEN pg_stat_get_xact_tuples_updated(oid) ELSE pg_stat_get_xact_tuples_deleted(oid) END)::bigint
         FROM unnest($1::integer[], $2::oid[], $3::boolean[]) watched (place, oid, is_updated) GROUP BY place ORDER BY place",
    );
    Ok(query.bind(places).bind(tables).bind(are_updated).fetch_all(&mut **tx).await?)
}

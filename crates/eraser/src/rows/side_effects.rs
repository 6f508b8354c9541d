//! Keeps the application's triggers, rules and foreign keys from taking a batch to rows that have to stay.

use lapse_ledger::{DbError, Tx};
use lapse_planner::statements::{SideEffectTarget, side_effect_targets};
use lapse_planner::{Holds, Plan, Step};
use lapse_rulebook::{Error, Values};
use sqlx::postgres::types::Oid;

/// Compares counters from before a statement with those after it.
pub(super) struct SideEffectCheck<'a> {
    plan: &'a Plan<'a>,
    step: &'a Step,
    targets: Vec<SideEffectTarget>,
    changes: Vec<i64>,
}

impl<'a> SideEffectCheck<'a> {
    /// `None` if the statement can reach no row that it doesn't name.
    pub(super) async fn begin(
        tx: &mut Tx,
        plan: &'a Plan<'a>,
        step: &'a Step,
    ) -> Result<Option<Self>, Error> {
        let targets = side_effect_targets(plan, step);
        if targets.is_empty() {
            return Ok(None);
        }
        tx.script("SAVEPOINT watched").await?;
        let changes = changes(tx, &targets).await?;
        Ok(Some(Self { plan, step, targets, changes }))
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
        for ((target, before), after) in
            self.targets.iter().zip(&self.changes).zip(changes(tx, &self.targets).await?)
        {
            let own = step.parts().iter().zip(rows).filter(|(part, _)| target.is_in(part));
            let own: i64 = own.map(|(_, rows)| rows).sum();
            if after - before > own {
                reached.extend(target.harmed(plan, step, holds).map(|query| (target, query)));
            }
        }
        if reached.is_empty() {
            return Ok(false);
        }
        // The rows keep the number of the savepoint's transaction, which only a row written in it can tell.
        let sql = tx.sql(
            "INSERT INTO lapse.rewrites VALUES (gen_random_uuid()) RETURNING xmin::text".to_owned(),
        );
        let undone: String = sqlx::query_scalar(sql).fetch_one(&mut **tx).await?;
        tx.script("ROLLBACK TO watched").await?;
        let values = Values { transaction: Some(&undone), ..values };
        for (target, query) in reached {
            if values.count(tx, &query).await? > 0 {
                return Err(DbError::of_rows(target.complaint(plan)).into());
            }
        }
        Ok(true)
    }
}

/// For each target, a counter of this session's changes.
async fn changes(tx: &mut Tx, targets: &[SideEffectTarget]) -> Result<Vec<i64>, Error> {
    let (mut places, mut tables, mut are_updated) = (Vec::new(), Vec::new(), Vec::new());
    for (target, place) in targets.iter().zip(0_i32..) {
        for table in &target.tables {
            places.push(place);
            tables.push(Oid(*table));
            are_updated.push(target.is_updated);
        }
    }
    let query = sqlx::query_scalar(
        "SELECT sum(CASE WHEN is_updated THEN pg_stat_get_xact_tuples_updated(oid) ELSE pg_stat_get_xact_tuples_deleted(oid) END)::bigint
         FROM unnest($1::integer[], $2::oid[], $3::boolean[]) watched (place, oid, is_updated) GROUP BY place ORDER BY place",
    );
    Ok(query.bind(places).bind(tables).bind(are_updated).fetch_all(&mut **tx).await?)
}

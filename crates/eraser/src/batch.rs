//! The one function that runs destructive SQL.

use lapse_events::outgoing::Counts;
use lapse_ledger::Tx;
use lapse_planner::{Action, Plan, Step};
use sqlx::Row;
use sqlx::postgres::types::Oid;

use crate::Error;
use crate::address::Address;
use crate::permit::Permit;
use crate::scan::{self, Focus};

pub(crate) struct Batch<'a> {
    pub(crate) plan: &'a Plan<'a>,
    pub(crate) step: &'a Step,
    pub(crate) focus: Focus<'a>,
    pub(crate) rows: &'a [Address],
    /// Passes over rows that the application has locked, instead of waiting for them.
    pub(crate) skips_locked: bool,
}

pub(crate) struct Applied {
    pub(crate) counts: Counts,
    pub(crate) changed: bool,
    /// Some row was locked, or had moved, so it is left for another pass.
    pub(crate) skipped: bool,
}

pub(crate) async fn apply(
    tx: &mut Tx,
    permit: &Permit<'_>,
    batch: Batch<'_>,
) -> Result<Applied, Error> {
    let Batch { plan, step, focus, rows, skips_locked } = batch;
    let locked = if skips_locked || plan.locks_first(step) {
        Some(scan::addresses(
            &focus.on_batch(plan.lock_sql(step), rows).fetch_one(&mut **tx).await?,
        )?)
    } else {
        None
    };
    let ours = locked.as_deref().unwrap_or(rows);
    let statement = focus.on_batch(plan.apply_sql(step, permit.holds()), ours);

    if permit.is_guarded {
        let sql = "INSERT INTO lapse.permits VALUES (pg_current_xact_id())";
        sqlx::query(sql).execute(&mut **tx).await?;
    }
    let changed = if step.action() == Action::Delete {
        let deleted = statement.execute(&mut **tx).await?.rows_affected();
        refuse_unknown_foreign_keys(tx, plan, step).await?;
        deleted as i64
    } else {
        let updated = statement.fetch_all(&mut **tx).await?;
        if !updated.iter().all(|row| row.try_get(0).is_ok_and(|in_place: bool| in_place)) {
            return Err(Error::RowsStay(plan.dataset(step).to_owned()));
        }
        updated.len() as i64
    };
    if permit.is_guarded {
        let sql = "DELETE FROM lapse.permits WHERE transaction = pg_current_xact_id()";
        sqlx::query(sql).execute(&mut **tx).await?;
    }

    let mut counts = Counts::default();
    match step.action() {
        Action::Delete => counts.deleted = changed,
        Action::Anonymize => counts.anonymized = changed,
        Action::Detach => counts.detached = changed,
        Action::Disable | Action::Flag | Action::Unflag => {}
    }
    Ok(Applied { counts, changed: changed > 0, skipped: ours.len() < rows.len() })
}

/// A foreign key added since the catalog was read may have cascaded into rows that the policy knows
/// nothing about. None can be added between the DELETE and the commit, so this test is exact.
async fn refuse_unknown_foreign_keys(
    tx: &mut Tx,
    plan: &Plan<'_>,
    step: &Step,
) -> Result<(), Error> {
    let (tables, known) = plan.known_foreign_keys(step);
    let oids = |oids: &[u32]| oids.iter().copied().map(Oid).collect::<Vec<_>>();
    let unknown: Option<String> = sqlx::query_scalar(
        "SELECT conname::text FROM pg_constraint
         WHERE contype = 'f' AND confrelid = ANY($1) AND oid <> ALL($2) LIMIT 1",
    )
    .bind(oids(&tables))
    .bind(oids(known))
    .fetch_optional(&mut **tx)
    .await?;
    match unknown {
        Some(name) => Err(Error::Drift(format!("the foreign key {name} is new"))),
        None => Ok(()),
    }
}

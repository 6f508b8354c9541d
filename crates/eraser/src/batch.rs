//! The one function that runs destructive SQL.

use std::collections::{BTreeMap, BTreeSet};

use lapse_events::outgoing::Counts;
use lapse_ledger::{Tx, tally};
use lapse_planner::{Action, Plan, Step};
use sqlx::FromRow;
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

/// See [`Plan::reports`].
type Change = (bool, Option<Vec<Option<String>>>, i64);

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
    let inserted_before = inserted(tx, plan, step).await?;
    let changes: Vec<Change> = if plan.reports(step) {
        statement
            .fetch_all(&mut **tx)
            .await?
            .iter()
            .map(FromRow::from_row)
            .collect::<Result<_, _>>()?
    } else {
        vec![(true, None, statement.execute(&mut **tx).await?.rows_affected() as i64)]
    };
    if !changes.iter().all(|(in_place, ..)| *in_place) {
        return Err(Error::RowsStay(plan.dataset(step).to_owned()));
    } else if step.action() == Action::Delete {
        refuse_unknown_foreign_keys(tx, plan, step).await?;
    }
    if permit.is_guarded {
        let sql = "DELETE FROM lapse.permits WHERE transaction = pg_current_xact_id()";
        sqlx::query(sql).execute(&mut **tx).await?;
    }

    let mut applied =
        Applied { counts: Counts::default(), changed: false, skipped: ours.len() < rows.len() };
    let (subjects, mut by_subject) = (BTreeSet::from_iter(focus.subjects), BTreeMap::new());
    for (_, owners, rows) in changes.into_iter().filter(|(.., rows)| *rows > 0) {
        let counts = counted(step.action(), rows);
        applied.counts += counts;
        applied.changed = true;
        let owner = owners.into_iter().flatten().flatten().find(|id| subjects.contains(id));
        if let Some(owner) = owner.or_else(|| focus.subjects.first().cloned()) {
            *by_subject.entry(owner).or_default() += counts;
        }
    }
    // A trigger that writes each row back would otherwise keep the passes going for ever.
    if plan.sets_off_hooks(step) {
        applied.changed =
            applied.counts.deleted > inserted(tx, plan, step).await? - inserted_before;
    }
    if let Some(kind) = plan.subjects() {
        tally::add(tx, kind, plan.dataset(step), &by_subject).await?;
    }
    Ok(applied)
}

/// A counter of this session's inserts into the step's table, where a trigger could make any.
async fn inserted(tx: &mut Tx, plan: &Plan<'_>, step: &Step) -> Result<i64, Error> {
    if !plan.sets_off_hooks(step) {
        return Ok(0);
    }
    let tables: Vec<_> = plan.known_foreign_keys(step).0.into_iter().map(Oid).collect();
    let sql =
        "SELECT sum(pg_stat_get_xact_tuples_inserted(oid))::bigint FROM unnest($1::oid[]) oid";
    Ok(sqlx::query_scalar(sql).bind(tables).fetch_one(&mut **tx).await?)
}

pub(crate) fn counted(action: Action, rows: i64) -> Counts {
    match action {
        Action::Delete => Counts { deleted: rows, ..Counts::default() },
        Action::Anonymize => Counts { anonymized: rows, ..Counts::default() },
        Action::Detach => Counts { detached: rows, ..Counts::default() },
        Action::Disable | Action::Flag | Action::Unflag => Counts::default(),
    }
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

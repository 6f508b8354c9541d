//! The one function that runs destructive SQL.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use lapse_events::outgoing::Counts;
use lapse_ledger::{Tx, tally};
use lapse_planner::{Action, Plan, Step};
use sqlx::postgres::types::Oid;
use sqlx::{AssertSqlSafe, FromRow};

use crate::Error;
use crate::address::Address;
use crate::permit::Permit;
use crate::scan::{self, Focus, Scan};

pub(crate) struct Batch<'a> {
    pub(crate) plan: &'a Plan<'a>,
    pub(crate) step: &'a Step,
    pub(crate) focus: Focus<'a>,
    pub(crate) rows: Rows<'a>,
}

/// Which rows a batch looks at. It changes only those of them that the step may.
#[derive(Clone)]
pub(crate) enum Rows<'a> {
    Listed {
        rows: &'a [Address],
        /// Passes over rows that the application has locked, instead of waiting for them.
        skips_locked: bool,
    },
    Pages(Range<u32>),
    /// Up to so many rows of the subjects at these places in the focus.
    Subjects(Range<u32>, usize),
    /// All or none of a partition, named as in SQL.
    Partition(&'a str),
}

#[derive(Default)]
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
    let Batch { plan, step, mut focus, .. } = batch;
    let (statement, skipped) = match &batch.rows {
        Rows::Partition(name) => return drop_partition(tx, permit, &batch, name).await,
        Rows::Pages(pages) => (
            focus.query(
                plan.apply_to_pages_sql(step, permit.holds()),
                &[],
                Scan::of_pages(pages),
                0,
            ),
            false,
        ),
        Rows::Subjects(places, limit) => {
            focus.subjects = &focus.subjects[places.start as usize..places.end as usize];
            (
                focus.query(
                    plan.apply_to_subjects_sql(step, permit.holds()),
                    &[],
                    Scan::default(),
                    *limit,
                ),
                false,
            )
        }
        Rows::Listed { rows, skips_locked } if *skips_locked || plan.locks_first(step) => {
            let locked = focus.on_batch(plan.lock_sql(step), rows).fetch_one(&mut **tx).await?;
            let ours = scan::addresses(&locked)?;
            (focus.on_batch(plan.apply_sql(step, permit.holds()), &ours), ours.len() < rows.len())
        }
        Rows::Listed { rows, .. } => {
            (focus.on_batch(plan.apply_sql(step, permit.holds()), rows), false)
        }
    };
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
        refuse_what_is_new(tx, plan, step).await?;
    }
    if permit.is_guarded {
        let sql = "DELETE FROM lapse.permits WHERE transaction = pg_current_xact_id()";
        sqlx::query(sql).execute(&mut **tx).await?;
    }

    let mut applied = Applied { skipped, ..Applied::default() };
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

async fn drop_partition(
    tx: &mut Tx,
    permit: &Permit<'_>,
    batch: &Batch<'_>,
    name: &str,
) -> Result<Applied, Error> {
    // Dropping locks the parent, and the application's queries queue behind the wait for that.
    let lock = format!("SET LOCAL lock_timeout = '100ms'; LOCK TABLE {name} IN SHARE MODE");
    sqlx::raw_sql(AssertSqlSafe(lock)).execute(&mut **tx).await?;
    let census = batch.focus.on_batch(batch.plan.census_sql(batch.step, permit.holds(), name), &[]);
    let (rows, free): (i64, i64) = FromRow::from_row(&census.fetch_one(&mut **tx).await?)?;
    if free != rows {
        return Ok(Applied::default());
    }
    sqlx::raw_sql(AssertSqlSafe(format!("DROP TABLE {name}"))).execute(&mut **tx).await?;
    Ok(Applied { counts: counted(Action::Delete, rows), changed: true, skipped: false })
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
/// nothing about, and in a foreign table an address may name other rows too. No key can be added
/// between the DELETE and the commit, so this test is exact.
async fn refuse_what_is_new(tx: &mut Tx, plan: &Plan<'_>, step: &Step) -> Result<(), Error> {
    let (tables, known) = plan.known_foreign_keys(step);
    let oids = |oids: &[u32]| oids.iter().copied().map(Oid).collect::<Vec<_>>();
    let unknown: Option<String> = sqlx::query_scalar(
        "SELECT 'key ' || conname FROM pg_constraint
         WHERE contype = 'f' AND confrelid = ANY($1) AND oid <> ALL($2)
         UNION ALL SELECT 'table ' || relname FROM pg_inherits JOIN pg_class ON oid = inhrelid
         WHERE inhparent = ANY($1) AND relkind = 'f' LIMIT 1",
    )
    .bind(oids(&tables))
    .bind(oids(known))
    .fetch_optional(&mut **tx)
    .await?;
    match unknown {
        Some(name) => Err(Error::Drift(format!("the foreign {name} is new"))),
        None => Ok(()),
    }
}

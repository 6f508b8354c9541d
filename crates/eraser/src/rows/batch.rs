//! One batch, which is one transaction. Every step of every plan changes its rows through [`apply`].

use std::ops::Range;
use std::time::{Duration, Instant};

use lapse_events::outgoing::Counts;
use lapse_ledger::runs::{self, Wait, Work};
use lapse_ledger::{DbError, Tx, stops};
use lapse_planner::statements::{self, Change, History, StepRows};
use lapse_planner::{Action, Destructive, Plan, Statement, Step};
use lapse_rulebook::{Error, Permit, RowAddress, Scan, Values};
use sqlx::postgres::types::Oid;

use super::moved_clocks::Clocks;
use super::subjects::{Report, Subjects};
use super::trigger_history::TriggerHistory;
use crate::telemetry;
use crate::turn::{Checkpoint, Halt, Place, Turn};

/// PostgreSQL's own limit, for its usual pages of 8 kB.
pub(super) const MOST_ROWS_PER_PAGE: usize = 291;

/// For a batch that has met a lock before, and may be one of many that look for the row behind it.
const SECOND_LOCK_WAIT: Duration = Duration::from_millis(100);

/// The batches of one step.
#[derive(Clone, Copy)]
pub(super) struct Batches<'a> {
    pub(super) turn: &'a Turn<'a>,
    pub(super) plan: &'a Plan<'a>,
    pub(super) step: &'a Step,
    /// With the chunk's subjects and parents, or some of them.
    pub(super) values: Values<'a>,
}

/// Which rows a batch looks at. It changes only those of them that the step may.
#[derive(Clone, Copy)]
pub(crate) enum Rows<'a> {
    Listed {
        rows: &'a [RowAddress],
        /// Passes over rows that the application has locked, instead of waiting for them.
        skips_locked: bool,
    },
    Pages(&'a Range<u32>),
    /// Up to so many of those below the subjects or the parents.
    Below(usize),
    /// All or none of a partition, named as in SQL.
    Partition(&'a str),
}

/// A batch that has left nothing more to do in its range.
pub(super) struct Done {
    pub(super) took: Duration,
    pub(super) was_idle: bool,
}

#[derive(Default)]
pub(crate) struct Applied {
    /// For each part of the step.
    counts: Vec<Counts>,
    /// Some rows were those of a subject whose own row had gone already, and so may be its heir's. The
    /// transaction must not commit.
    meets_heir: bool,
    pub(crate) changed: bool,
    /// Some row was locked, or had moved, so it is left for another pass.
    pub(crate) skipped: bool,
}

impl Applied {
    /// The datasets in which it changed rows.
    pub(crate) fn by_dataset<'p>(&self, plan: &'p Plan, step: &Step) -> Vec<(&'p str, Counts)> {
        let all =
            step.parts().iter().map(|part| plan.dataset(part)).zip(self.counts.iter().copied());
        all.filter(|(_, counts)| *counts != Counts::default()).collect()
    }
}

impl Batches<'_> {
    /// Commits the change with its counts, and with `after` as the checkpoint's place. Gives `None` if the
    /// range had too many rows for one batch.
    pub(super) async fn commit(
        self,
        rows: Rows<'_>,
        after: Option<Place>,
    ) -> Result<Option<Done>, Halt> {
        let Self { turn, plan, step, values } = self;
        let is_paced = !plan.is_revocation() && !turn.ledger.is_sandbox();
        let listed = if let Rows::Listed { rows, .. } = rows { Some(rows.len()) } else { None };
        if is_paced && turn.balance.look(turn.ledger, turn.record).await? {
            turn.pacer.end_turn();
        }
        let share = if is_paced { turn.pacer.admit(turn.ledger, listed).await? } else { None };

        let mut tx = turn.gate.begin_for(plan).await?;
        let mut permit = tx.permit(turn.rulebook, plan, &turn.record.work).await?;
        if let Rows::Listed { skips_locked: true, .. } = rows {
            permit.tx().wait_for_locks_up_to(SECOND_LOCK_WAIT).await?;
        }
        let began = Instant::now();
        match self.count_first(&mut permit, rows).await? {
            Some(0) => {
                tx.into_tx().commit().await?;
                let took = began.elapsed();
                turn.pacer.rest(took).await;
                return Ok(Some(Done { took, was_idle: true }));
            }
            Some(found) if found > turn.pacer.most_rows as i64 => return Ok(None),
            _ => {}
        }
        let applied = apply(&mut permit, plan, step, values, rows).await?;
        if applied.meets_heir {
            // The next turn notices the heir before it goes on.
            return Err(Halt::Wait(Wait::NextTurn));
        } else if is_paced && !Change::new(plan, step, &permit.holds()).queues_objects() {
            permit.tx().commit_lazily().await?;
        }
        if let (Some(spared), Work::Revoke { subject }) = (permit.spared.take(), &*turn.record.work)
        {
            stops::raise_for_access(permit.tx(), subject, &spared).await?;
        }
        self.record(tx.into_tx(), &applied, after).await?;

        let (took, mut total) = (began.elapsed(), Counts::default());
        for (part, counts) in step.parts().iter().zip(applied.counts) {
            telemetry::count_batch(plan.dataset(part), counts, took);
            total += counts;
        }
        let Counts { deleted, anonymized, detached } = total;
        if let Some(mut share) = share {
            share.used = (deleted + anonymized + detached) as usize;
        }
        if is_paced && !matches!(rows, Rows::Partition(_)) {
            turn.pacer.rest(took).await;
        }
        let has_more = matches!(rows, Rows::Below(limit) if deleted >= limit as i64);
        Ok((!has_more).then_some(Done { took, was_idle: !applied.changed }))
    }

    /// Up to this many pages can't have too many rows for a batch, and so need no count.
    fn most_uncounted_pages(self) -> usize {
        let tables = self.plan.known_foreign_keys(self.step).0.len();
        self.turn.pacer.most_rows / (tables * MOST_ROWS_PER_PAGE)
    }

    /// A DELETE of pages has no limit of its own, and would lock every row before it could be undone.
    async fn count_first(
        self,
        permit: &mut Permit<'_>,
        rows: Rows<'_>,
    ) -> Result<Option<i64>, Halt> {
        match rows {
            Rows::Pages(pages) if pages.len() > self.most_uncounted_pages() => {
                let query = StepRows::new(self.plan, self.step, &permit.holds()).count_in_range();
                Ok(Some(
                    self.values.in_range(Scan::of_pages(pages)).count(permit.tx(), &query).await?,
                ))
            }
            _ => Ok(None),
        }
    }

    async fn record(self, mut tx: Tx, applied: &Applied, after: Option<Place>) -> Result<(), Halt> {
        let Turn { record, journal, observer, .. } = self.turn;
        let counts = applied.by_dataset(self.plan, self.step);
        for (dataset, counts) in counts.iter().filter(|_| observer.is_none()) {
            runs::count(&mut tx, record.credited(), dataset, *counts).await?;
        }
        let progress = |at: &mut Checkpoint| {
            at.pass.skipped |= applied.skipped;
            at.pass.changed |= applied.changed;
            at.pass.place = after.or(at.pass.place);
            at.pass.verdicts.clear();
        };
        if applied.changed {
            journal.advance();
        }
        journal.commit(tx, progress).await?;
        if let Some(observer) = observer {
            counts.into_iter().for_each(|(dataset, counts)| observer.count(dataset, counts));
        }
        Ok(())
    }
}

/// Changes those of the rows that the step may, under the permit's holds.
pub(crate) async fn apply(
    permit: &mut Permit<'_>,
    plan: &Plan<'_>,
    step: &Step,
    mut values: Values<'_>,
    rows: Rows<'_>,
) -> Result<Applied, Error> {
    let holds = permit.holds();
    let queries = StepRows::new(plan, step, &holds);
    let tx = permit.tx();
    if let Some(objection) = plan.objection(step) {
        return match values.count(tx, &queries.count()).await? {
            0 => Ok(Applied::default()),
            _ => Err(DbError::of_rows(objection).into()),
        };
    }
    let looks_up = matches!(rows, Rows::Listed { .. } | Rows::Below(_));
    if looks_up {
        tx.plan_for_lookups(true).await?;
        values = values.one_off();
    }
    let ours;
    let mut skipped = false;
    let values = match rows {
        Rows::Partition(name) => {
            return drop_partition(permit, name, values, &queries.census(name)).await;
        }
        Rows::Pages(pages) => values.in_range(Scan::of_pages(pages)),
        Rows::Below(limit) => values.up_to(limit),
        Rows::Listed { rows, skips_locked } if skips_locked || plan.locks_first(step) => {
            ours = values.of_batch(rows).addresses(tx, &queries.lock()).await?;
            skipped = ours.len() < rows.len() && step.parts().len() == 1;
            values.of_batch(&ours)
        }
        Rows::Listed { rows, .. } => values.of_batch(rows),
    };
    let subjects = match tx.is_in_sandbox() {
        true => None,
        false => Some(Subjects::before(permit, plan, step, values).await?),
    };
    let clocks = Clocks::read(permit.tx(), plan, step, &holds, values).await?;
    let watched = TriggerHistory::begin(permit.tx(), plan, step).await?;
    let attempt = Attempt { plan, step, values, rows };
    let mut outcome = attempt.run(permit, &[]).await?;
    if let Some(watched) = watched {
        let written = watched.end(permit.tx()).await?;
        if !written.history.is_empty() {
            outcome = attempt.run(permit, &written.history).await?;
            written.settle(permit.tx(), plan, values).await?;
        }
    }
    if outcome.1.iter().any(|rows| *rows > 0) {
        for statement in Change::new(plan, step, &holds).of_counters() {
            permit.run::<()>(&values, &statement).await?;
        }
    }
    let tx = permit.tx();
    // No verdict follows the setting of flags, so the batch itself has to notice a row that another update has moved.
    if let Rows::Listed { rows: listed, .. } = rows
        && plan.is_flagging()
        && let missed @ 1.. = listed.len() as i64 - outcome.1.iter().sum::<i64>()
    {
        skipped |= missed > values.addresses(tx, &queries.lock()).await?.len() as i64;
    }
    clocks.note_moved(tx).await?;
    if looks_up {
        tx.plan_for_lookups(false).await?;
    }
    let (reports, rows, inserted_before) = outcome;
    if !reports.iter().all(|(_, in_place, ..)| *in_place) {
        return Err(Error::RowsStay(plan.dataset(step).to_owned()));
    }
    for part in step.parts().iter().filter(|part| part.action() == Action::Delete) {
        refuse_what_is_new(tx, plan, part).await?;
    }
    let meets_heir = match subjects {
        Some(subjects) => subjects.after(tx, &reports).await?,
        None => false,
    };
    // A trigger that writes each row back would otherwise keep the passes going for ever.
    let counters = inserted(tx, plan, step).await?.zip(inserted_before);
    let changed = counters.is_some_and(|(after, before)| rows.iter().sum::<i64>() > after - before);
    let counts =
        step.parts().iter().zip(rows).map(|(part, rows)| part.action().counts(rows)).collect();
    Ok(Applied { counts, meets_heir, changed, skipped })
}

/// One batch's statement.
#[derive(Clone, Copy)]
struct Attempt<'a> {
    plan: &'a Plan<'a>,
    step: &'a Step,
    values: Values<'a>,
    rows: Rows<'a>,
}

impl Attempt<'_> {
    /// Gives its reports, the rows that each part changed, and [`inserted`] as it was before.
    async fn run(
        self,
        permit: &mut Permit<'_>,
        history: &[History],
    ) -> Result<(Vec<Report>, Vec<i64>, Option<i64>), Error> {
        let Self { plan, step, rows, .. } = self;
        let holds = permit.holds();
        let change = Change::new(plan, step, &holds).noting(history);
        let statement = match rows {
            Rows::Pages(_) => change.of_pages(),
            Rows::Below(_) => change.of_subjects(),
            _ => change.of_batch(),
        };
        let before = inserted(permit.tx(), plan, step).await?;
        let reports = self.change(permit, &statement, change.reports()).await?;
        let mut rows = vec![0; step.parts().len()];
        reports.iter().for_each(|(part, .., count)| rows[*part as usize] += count);
        Ok((reports, rows, before))
    }

    async fn change(
        self,
        permit: &mut Permit<'_>,
        statement: &Destructive,
        reports: bool,
    ) -> Result<Vec<Report>, Error> {
        let Self { step, values, .. } = self;
        Ok(match (step.parts(), reports) {
            ([_], false) => {
                vec![(0, true, None, permit.run::<()>(&values, statement).await?.affected as i64)]
            }
            ([_], true) => {
                let reports = permit.run(&values, statement).await?.rows.into_iter();
                reports.map(|(in_place, owners, rows)| (0, in_place, owners, rows)).collect()
            }
            _ => permit.run(&values, statement).await?.rows,
        })
    }
}

async fn drop_partition(
    permit: &mut Permit<'_>,
    name: &str,
    values: Values<'_>,
    census: &Statement,
) -> Result<Applied, Error> {
    // Dropping locks the parent, and the application's queries queue behind the wait for that.
    let lock = format!("SET LOCAL lock_timeout = '100ms'; LOCK TABLE {name} IN SHARE MODE");
    permit.tx().script(&lock).await?;
    let (rows, free): (i64, i64) = values.one(permit.tx(), census).await?;
    if free != rows {
        return Ok(Applied::default());
    }
    permit.run::<()>(&values.one_off(), &statements::drop_partition(name)).await?;
    Ok(Applied { counts: vec![Action::Delete.counts(rows)], changed: true, ..Applied::default() })
}

/// A counter of this session's inserts into the step's table, where a trigger could make any. `None` if the server keeps
/// none. It only tells whether a pass has made progress, and never what may go.
async fn inserted(tx: &mut Tx, plan: &Plan<'_>, step: &Step) -> Result<Option<i64>, Error> {
    if !plan.sets_off_hooks(step) {
        return Ok(Some(0));
    }
    let tables: Vec<_> = plan.known_foreign_keys(step).0.into_iter().map(Oid).collect();
    let sql = "SELECT sum(pg_stat_get_xact_tuples_inserted(oid))::bigint FROM unnest($1::oid[]) oid
               WHERE current_setting('track_counts')::boolean";
    Ok(sqlx::query_scalar(sql).bind(tables).fetch_one(&mut **tx).await?)
}

/// A foreign key added since the catalog was read may have cascaded into rows that the policy knows
/// nothing about, and in a foreign table an address may name other rows too. No key can be added
/// between the DELETE and the commit, so this test is exact.
async fn refuse_what_is_new(tx: &mut Tx, plan: &Plan<'_>, step: &Step) -> Result<(), Error> {
    let (tables, known) = plan.known_foreign_keys(step);
    let oids = |oids: &[u32]| oids.iter().copied().map(Oid).collect::<Vec<_>>();
    let query = sqlx::query_scalar::<_, String>(
        "SELECT 'key ' || conname FROM pg_constraint
         WHERE contype = 'f' AND confrelid = ANY($1) AND oid <> ALL($2)
         UNION ALL SELECT 'table ' || relname FROM pg_inherits JOIN pg_class ON oid = inhrelid
         WHERE inhparent = ANY($1) AND relkind = 'f' LIMIT 1",
    );
    match query.bind(oids(&tables)).bind(oids(&known)).fetch_optional(&mut **tx).await? {
        Some(name) => Err(Error::Drift(format!("the foreign {name} is new"))),
        None => Ok(()),
    }
}

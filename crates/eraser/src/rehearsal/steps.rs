//! A rehearsal's erasure. It has the workers' statements, and a savepoint where they have a transaction.

use std::collections::HashSet;

use lapse_events::SubjectKind;
use lapse_inspector::rehearsal::{Finding, Report};
use lapse_inspector::search::{Progress, why_unfinished};
use lapse_ledger::subjects::SubjectId;
use lapse_ledger::{DbError, Fault, Tx};
use lapse_planner::inspection::rehearsal::Script;
use lapse_planner::statements::StepRows;
use lapse_planner::{Claimant, Plan, Step, Task};
use lapse_policy::Concern;
use lapse_rulebook::{Error, Scan, Values};

use crate::access;
use crate::rows::batch::{Rows, apply};
use crate::turn::Permit;

const ROWS_PER_BATCH: usize = 10_000;
/// Triggers that write rows for one another could keep the passes going for ever.
const MOST_PASSES: usize = 100;

#[derive(Clone, Copy)]
pub(super) struct Steps<'a> {
    pub(super) permit: &'a Permit<'a>,
    pub(super) script: Script<'a>,
    pub(super) values: Values<'a>,
    pub(super) progress: Progress<'a>,
}

/// What one pass did in one step.
#[derive(Default)]
struct Effect {
    has_rows: bool,
    changed: bool,
    skipped: bool,
}

impl Steps<'_> {
    /// As on request: disables, revokes, and then erases.
    pub(super) async fn erase(
        self,
        tx: &mut Tx,
        kind: SubjectKind,
        plan: &Plan<'_>,
        report: &mut Report,
    ) -> Result<(), Error> {
        let (rulebook, subject) =
            (self.permit.rulebook, SubjectId { kind, id: self.values.ids[0].clone() });
        if let Err(error) =
            batch(tx, async |tx| access::disable(tx, rulebook, &subject, self.values.now).await)
                .await?
        {
            let fix = vec![format!(
                "# Give the columns in `{kind}.disable` values that the table takes."
            )];
            report.add(Finding::new(
                Concern::Stopped,
                plan.top(),
                format!("the {kind} can't be disabled: {error}"),
                fix,
            ));
        }
        self.passes(tx, &rulebook.plan(&Task::Revoke(kind))?, report).await?;
        self.passes(tx, plan, report).await?;
        let claimant = Claimant::Rehearsal(kind);
        for _ in 0..MOST_PASSES {
            let mut changed = false;
            for dataset in rulebook.follow_ups(tx, claimant).await? {
                changed |= self.passes(tx, &rulebook.follow_up(dataset, claimant)?, report).await?;
            }
            // What has gone may have kept a shell.
            if !changed || report.is_cut_short() {
                break;
            }
            self.passes(tx, plan, report).await?;
        }
        Ok(())
    }

    /// Goes on past a step that fails, so that one rehearsal shows them all. Gives whether it changed a row.
    async fn passes(
        self,
        tx: &mut Tx,
        plan: &Plan<'_>,
        report: &mut Report,
    ) -> Result<bool, Error> {
        let (mut failed, mut left, mut has_changed) = (HashSet::new(), Vec::new(), false);
        for _ in 0..MOST_PASSES {
            let mut changed = false;
            left.clear();
            for (place, step) in plan.steps().iter().enumerate() {
                (self.progress)(place, plan.steps().len(), plan.dataset(step));
                if failed.contains(&place) {
                    continue;
                }
                match self.step(tx, (plan, step), report).await? {
                    Ok(effect) => {
                        changed |= effect.changed;
                        left.extend(effect.has_rows.then_some((step, effect.skipped)));
                    }
                    Err(error) => {
                        failed.insert(place);
                        report.add(self.finding((plan, step), &error));
                    }
                }
            }
            if !changed {
                break;
            }
            has_changed = true;
        }
        for (step, is_locked) in left {
            let (query, name) =
                (StepRows::new(plan, step, self.permit.holds()).count(), plan.dataset(step));
            report.add(
                match batch(tx, async |tx| Ok(self.values.count(tx, &query).await?)).await? {
                    Ok(0) => continue,
                    Ok(_) if is_locked => Finding::unfinished(
                        name,
                        "the erasure",
                        "somebody else has locked some rows",
                    ),
                    Ok(rows) => {
                        self.finding((plan, step), &Error::RowsStay(name.to_owned())).in_rows(rows)
                    }
                    Err(error) => self.finding((plan, step), &error),
                },
            );
        }
        Ok(has_changed)
    }

    async fn step(
        self,
        tx: &mut Tx,
        (plan, step): (&Plan<'_>, &Step),
        report: &mut Report,
    ) -> Result<Result<Effect, Error>, Error> {
        let (query, mut scan, mut effect) = (
            StepRows::new(plan, step, self.permit.holds()).find(),
            Scan::default(),
            Effect::default(),
        );
        while !scan.is_done() {
            let next = async |tx: &mut Tx| {
                let rows =
                    self.values.in_range(scan).up_to(ROWS_PER_BATCH).addresses(tx, &query).await?;
                scan = scan.past_query(&rows, ROWS_PER_BATCH);
                match rows.is_empty() {
                    true => Ok(None),
                    false => apply(
                        tx,
                        self.permit,
                        (plan, step),
                        self.values,
                        Rows::Listed { rows: &rows, skips_locked: false },
                    )
                    .await
                    .map(Some),
                }
            };
            match batch(tx, next).await? {
                Ok(None) => {}
                Ok(Some(applied)) => {
                    effect = Effect {
                        has_rows: true,
                        changed: effect.changed || applied.changed,
                        skipped: effect.skipped || applied.skipped,
                    };
                    for (dataset, counts) in applied.by_dataset(plan, step) {
                        report.datasets.entry(dataset.to_owned()).or_default().counts.deleted +=
                            counts.deleted;
                    }
                }
                Err(error) => return Ok(Err(error)),
            }
        }
        Ok(Ok(effect))
    }

    fn finding(self, (plan, step): (&Plan<'_>, &Step), error: &Error) -> Finding {
        if let Error::Database(error @ DbError { fault: Fault::Contention | Fault::Timeout, .. }) =
            error
        {
            return Finding::unfinished(plan.dataset(step), "the erasure", &why_unfinished(error));
        }
        let hooks = match &self.script.hooks(step)[..] {
            [] => String::new(),
            hooks => format!(". It sets off the {}", hooks.join(" and the ")),
        };
        let message = format!("the erasure would stop in {}: {error}{hooks}", plan.table(step));
        Finding::new(Concern::Stopped, plan.dataset(step), message, self.script.fix_for_step(step))
    }
}

/// Ends as a commit would, with the deferred constraints and triggers. If it fails, only it is undone.
async fn batch<T>(
    tx: &mut Tx,
    work: impl AsyncFnOnce(&mut Tx) -> Result<T, Error>,
) -> Result<Result<T, Error>, Error> {
    sqlx::raw_sql("SAVEPOINT batch").execute(&mut **tx).await?;
    let mut outcome = work(tx).await;
    if outcome.is_ok() {
        let end = sqlx::raw_sql(
            "SET CONSTRAINTS ALL IMMEDIATE; SET CONSTRAINTS ALL DEFERRED; RELEASE batch",
        );
        outcome = end.execute(&mut **tx).await.map_err(Error::from).and(outcome);
    }
    if outcome.is_err() {
        sqlx::raw_sql("ROLLBACK TO batch; RELEASE batch").execute(&mut **tx).await?;
    }
    Ok(outcome)
}

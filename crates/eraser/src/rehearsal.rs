//! Tries an erasure for real, in a transaction that can't commit, and searches for what it has left.

mod steps;

use lapse_events::SubjectKind;
use lapse_inspector::dry_run::DryRun;
use lapse_inspector::rehearsal::{Finding, Identity, Report, judge};
use lapse_inspector::search::{Progress, search, why_unfinished};
use lapse_ledger::{Limits, Sandbox, Tx};
use lapse_planner::inspection::rehearsal::Script;
use lapse_planner::{Plan, Task};
use lapse_policy::Concern;
use lapse_rulebook::{Error, Rulebook, Values};

use self::steps::Steps;
use crate::turn::Permit;

pub struct Rehearsal<'a> {
    rulebook: &'a Rulebook,
    kind: SubjectKind,
    limits: Limits,
    progress: Progress<'a>,
}

impl<'a> Rehearsal<'a> {
    /// `limits` are for each statement.
    pub fn new(
        rulebook: &'a Rulebook,
        kind: SubjectKind,
        limits: Limits,
        progress: Progress<'a>,
    ) -> Self {
        Self { rulebook, kind, limits, progress }
    }

    /// Undoes the erasure afterwards, since it could hide what another subject's would leave.
    pub async fn of(
        &self,
        sandbox: &mut Sandbox,
        id: &str,
        report: &mut Report,
    ) -> Result<(), Error> {
        let (permit, ids) = (Permit::for_rehearsal(sandbox, self.rulebook).await?, [id.to_owned()]);
        let values = Values::new(sandbox.tx().now().await?, &ids);
        sandbox
            .tx()
            .aside_within(self.limits, async |tx| self.play(tx, &permit, values, report).await)
            .await?
    }

    async fn play(
        &self,
        tx: &mut Tx,
        permit: &Permit<'_>,
        values: Values<'_>,
        report: &mut Report,
    ) -> Result<(), Error> {
        let Self { rulebook, kind, limits, progress } = *self;
        let plan = rulebook.plan(&Task::Erase(kind))?;
        let script = Script::new(&plan, permit.holds(), &rulebook.policy, &rulebook.catalog);
        let identity = Identity::note(tx, script, values, limits, report).await?;
        self.find_shared_rows(tx, script, values, report).await?;
        self.forecast(tx, &plan, values, report).await?;
        Steps { permit, script, values, progress }.erase(tx, kind, &plan, report).await?;
        let outcome = search(tx, &identity.needles, limits, progress).await?;
        // These know the history that has had to stay.
        let holds = rulebook.holds(tx).await?;
        let script = Script::new(&plan, &holds, &rulebook.policy, &rulebook.catalog);
        judge(tx, (script, plan.top()), (values, limits), (&identity, outcome), report).await
    }

    async fn find_shared_rows(
        &self,
        tx: &mut Tx,
        script: Script<'_>,
        values: Values<'_>,
        report: &mut Report,
    ) -> Result<(), Error> {
        let sharings = script.sharings();
        for (done, sharing) in sharings.iter().enumerate() {
            (self.progress)(done, sharings.len(), &sharing.dataset);
            match tx
                .aside_within(self.limits, async |tx| {
                    values.one::<(i64, Vec<bool>)>(tx, &sharing.sql).await
                })
                .await?
            {
                Ok((0, _)) => {}
                Ok((rows, goes_by)) => {
                    let (message, fix) = (
                        "rows would go that also belong to somebody else",
                        script.fix_for_sharing(sharing, &goes_by),
                    );
                    report.add(
                        Finding::new(Concern::Shared, &sharing.dataset, message, fix).in_rows(rows),
                    );
                }
                Err(error) => report.add(Finding::unfinished(
                    &sharing.dataset,
                    "looking for others' rows",
                    &why_unfinished(&error),
                )),
            }
        }
        Ok(())
    }

    /// The steps count what they delete. They would count any other row once for each link that it loses.
    async fn forecast(
        &self,
        tx: &mut Tx,
        plan: &Plan<'_>,
        values: Values<'_>,
        report: &mut Report,
    ) -> Result<(), Error> {
        let forecast = async |tx: &mut Tx| {
            let mut run = DryRun::within(tx, self.rulebook, values.now).await?;
            run.erase(self.kind, values.ids).await.map(|()| run.datasets)
        };
        match tx.aside_within(self.limits, forecast).await? {
            Ok(datasets) => {
                for (name, mut forecast) in datasets {
                    let total = report.datasets.entry(name).or_default();
                    forecast.counts.deleted = 0;
                    total.counts += forecast.counts;
                    forecast
                        .kept
                        .into_iter()
                        .for_each(|(why, rows)| *total.kept.entry(why).or_default() += rows);
                }
            }
            Err(Error::Database(error)) => report.add(Finding::unfinished(
                plan.top(),
                "counting the rows below it",
                &why_unfinished(&error),
            )),
            Err(error) => return Err(error),
        }
        Ok(())
    }
}

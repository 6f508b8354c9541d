//! Tries an erasure for real, in a transaction that can't commit, and searches for what it has left.

mod counters;
mod identity;
mod leftovers;
mod report;
mod sharing;
mod watcher;

use chrono::{DateTime, Utc};
use lapse_eraser::{access, sandbox};
use lapse_inspector::dry_run::DryRun;
use lapse_ledger::subjects::SubjectId;
use lapse_ledger::{Limits, Patience, Sandbox, Tx};
use lapse_planner::Task;
use lapse_policy::Concern;
use lapse_rulebook::{Error, Rulebook, Values};
use lapse_witness::search::{Progress, search};
use lapse_witness::{Erasure, KeepReason};

use self::counters::Counters;
use self::identity::Identity;
use self::leftovers::judge;
pub use self::report::{Finding, Report};
use self::sharing::Sharings;
use self::watcher::Watcher;

pub struct Rehearsal<'a> {
    pub sandbox: &'a Sandbox,
    pub rulebook: &'a Rulebook,
    pub subject: SubjectId,
    /// For each statement.
    pub limits: Limits,
    pub progress: Progress<'a>,
}

impl Rehearsal<'_> {
    /// Undoes the erasure afterwards, since it could hide what another subject's would leave.
    pub async fn run(&self, report: &mut Report) -> Result<(), Error> {
        self.sandbox.undoing(self.play(report)).await?
    }

    async fn begin(&self) -> Result<Tx, Error> {
        Ok(self.sandbox.ledger().begin(Patience::Long).await?)
    }

    async fn play(&self, report: &mut Report) -> Result<(), Error> {
        let Self { sandbox, rulebook, ref subject, limits, progress } = *self;
        let plan = rulebook.plan(&Task::Erase(subject.kind))?;
        let mut tx = self.begin().await?;
        let now = tx.now().await?;
        let values = Values::new(now, subject.ids());
        let holds = rulebook.holds(&mut tx).await?;
        let before = Erasure::new(&plan, &holds, rulebook);
        let identity = Identity::note(&mut tx, before, values, limits, report).await?;
        self.find_shared_rows(&mut tx, before, values, report).await?;
        let counters = Counters::note(&mut tx, before, values, limits, report).await?;
        self.forecast(&mut tx, plan.top(), now, report).await?;
        tx.commit().await?;

        if let Err(error) = self.disable(now).await {
            let kind = subject.kind;
            let fix =
                format!("# Give the columns in `{kind}.disable` values that the table takes.");
            let message = format!("the {kind} can't be disabled: {error}");
            report.add(Finding::new(Concern::Stopped, plan.top(), message, vec![fix]));
        }
        sandbox::erase(sandbox, rulebook, subject, now, &Watcher::new(before, progress, report))
            .await?;

        let mut tx = self.begin().await?;
        for one in &counters {
            one.judge(&mut tx, plan.model, limits, report).await?;
        }
        let outcome = search(&mut tx, &identity.needles, limits, progress).await?;
        // The holds are read again, so that they know the history that has had to stay.
        let holds = rulebook.holds(&mut tx).await?;
        let after = Erasure::new(&plan, &holds, rulebook);
        judge(&mut tx, after, values, limits, &identity, outcome, report).await
    }

    async fn disable(&self, now: DateTime<Utc>) -> Result<(), Error> {
        let mut tx = self.begin().await?;
        access::disable(&mut tx, self.rulebook, self.subject.kind, self.subject.ids(), now).await?;
        Ok(tx.commit().await?)
    }

    async fn find_shared_rows(
        &self,
        tx: &mut Tx,
        erasure: Erasure<'_>,
        values: Values<'_>,
        report: &mut Report,
    ) -> Result<(), Error> {
        let sharings = Sharings(erasure).all();
        for (done, sharing) in sharings.iter().enumerate() {
            let dataset = &sharing.dataset;
            (self.progress)(done, sharings.len(), dataset);
            let count = async |tx: &mut Tx| values.one::<(i64, Vec<bool>)>(tx, &sharing.sql).await;
            match tx.in_savepoint_within(self.limits, count).await? {
                Ok((0, _)) => {}
                Ok((rows, goes_by)) => {
                    let message = "rows would go that also belong to somebody else";
                    let fix = erasure.fix_for_sharing(sharing.id, &sharing.ways, &goes_by);
                    report.add(Finding::new(Concern::Shared, dataset, message, fix).in_rows(rows));
                }
                Err(error) => {
                    report.add(Finding::unfinished(dataset, "looking for others' rows", &error))
                }
            }
        }
        Ok(())
    }

    /// Takes all counts but those of deleted rows from a dry run. The passes would count a row once for each link
    /// that it loses.
    async fn forecast(
        &self,
        tx: &mut Tx,
        top: &str,
        now: DateTime<Utc>,
        report: &mut Report,
    ) -> Result<(), Error> {
        let forecast = async |tx: &mut Tx| {
            let mut run = DryRun::within(tx, self.rulebook, now).await?;
            run.erase(self.subject.kind, self.subject.ids()).await.map(|()| run.datasets)
        };
        match tx.in_savepoint_within(self.limits, forecast).await? {
            Ok(datasets) => {
                if datasets.values().any(|own| {
                    own.kept.keys().any(|why| matches!(why, KeepReason::Hold | KeepReason::Pinned))
                }) {
                    let message = "a hold keeps some rows, so this doesn't show what their erasure would leave";
                    report.add(Finding::new(
                        Concern::Skipped,
                        top,
                        message,
                        vec!["# Try another subject.".to_owned()],
                    ));
                }
                for (name, mut forecast) in datasets {
                    let total = report.datasets.entry(name).or_default();
                    forecast.counts.deleted = 0;
                    total.counts += forecast.counts;
                    for (why, rows) in forecast.kept {
                        *total.kept.entry(why).or_default() += rows;
                    }
                }
            }
            Err(Error::Database(error)) => {
                report.add(Finding::unfinished(top, "counting the rows below it", &error))
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }
}

//! Reads a policy file, and checks it alone or against the database.

use std::path::Path;

use anyhow::{anyhow, bail};
use lapse_ledger::{DbError, Fault, Tx, policies};
use lapse_planner::catalog::Catalog;
use lapse_planner::{Inferred, Model, Quirks};
use lapse_policy::{Policy, Problem, Severity, Source, printable};
use lapse_rulebook::{Rulebook, catalog, stored_inferences};
use lapse_workers::mail;
use sqlx::AssertSqlSafe;

use super::inputs::unreadable;

pub(crate) struct PolicyFile {
    pub(crate) name: String,
    pub(crate) source: Source,
    pub(crate) policy: Policy,
    /// Reported by the checks, together with what the database shows.
    errors: Vec<Problem>,
}

impl PolicyFile {
    pub(crate) fn read(path: &Path) -> anyhow::Result<Self> {
        let name = printable(&path.display().to_string());
        let bytes = std::fs::read(path).map_err(unreadable(path))?;
        let source = Source::decode(&bytes).map_err(|cause| anyhow!("{name}: {cause}"))?;
        match source.read() {
            Ok((policy, mut errors)) => {
                errors.extend(mail::problems(&policy));
                Ok(Self { name, source, policy, errors })
            }
            Err(problems) => {
                eprint!("{}", source.report(&name, &problems));
                bail!("{name} has {} error(s)", problems.len())
            }
        }
    }

    /// Prints every problem that shows without a database, and fails if one is an error.
    pub(crate) fn check_alone(&self) -> anyhow::Result<()> {
        self.report(&[self.errors.clone(), self.policy.warnings()].concat())
    }

    /// Prints every problem, and fails if one is an error. Changes nothing.
    pub(crate) async fn check_against(&self, tx: &mut Tx) -> anyhow::Result<Schema> {
        self.check(tx, false).await
    }

    /// The same, except that what an earlier release accepted in the policy in force doesn't stop an upgrade.
    pub(crate) async fn check_for_setup(&self, tx: &mut Tx) -> anyhow::Result<Schema> {
        self.check(tx, true).await
    }

    async fn check(&self, tx: &mut Tx, tolerates_hazards: bool) -> anyhow::Result<Schema> {
        let version = "SELECT current_setting('server_version_num')::integer";
        if sqlx::query_scalar::<_, i32>(version).fetch_one(&mut **tx).await? < 140_000 {
            bail!("Lapse needs PostgreSQL 14 or later");
        }
        let catalog = catalog::read_in_full(tx).await?;
        let quirks = catalog::read_quirks_in_full(tx).await?;
        let model = Model::bind_with_quirks(&self.policy, &catalog, &quirks);
        let (warnings, advice) = (self.policy.warnings(), model.advice(&self.policy, &catalog));
        let mut problems = [&self.errors, &warnings, model.problems(), &advice].concat();
        for probe in model.probes(&self.policy) {
            let query = sqlx::query(AssertSqlSafe(probe.sql)).persistent(false);
            let message = match tx.aside(async |tx| query.fetch_optional(&mut **tx).await).await? {
                Ok(row) => probe.if_empty.filter(|_| row.is_none()).map(str::to_owned),
                // A probe selects no column, so its message can only quote the policy.
                Err(error) => match (
                    error.as_database_error().map(|error| error.message().to_owned()),
                    DbError::from(error),
                ) {
                    (Some(message), DbError { fault: Fault::Other, .. }) => Some(message),
                    (_, error) => return Err(error.into()),
                },
            };
            problems
                .extend(message.map(|message| Problem::error(probe.at, message).fix(probe.fix)));
        }
        let stored = stored(tx).await?;
        if stored.as_ref().is_some_and(|(text, _)| text == self.source.text()) && tolerates_hazards
        {
            let hazards = model.hazards();
            for problem in problems.iter_mut().filter(|problem| hazards.contains(problem)) {
                problem.severity = Severity::Warning;
                problem.message += ", so the work that this concerns is stopped";
            }
        }
        let shifts = stored
            .iter()
            .flat_map(|(_, inferred)| inferred.shifts(&self.policy, &model, &catalog).0);
        problems.extend(shifts.map(|mut shift| {
            shift.problem.severity =
                if shift.needs_choice { Severity::Error } else { Severity::Warning };
            shift.problem
        }));
        self.report(&problems)?;
        Ok(Schema { catalog, quirks })
    }

    pub(crate) fn report(&self, problems: &[Problem]) -> anyhow::Result<()> {
        eprint!("{}", self.source.report(&self.name, problems));
        match problems.iter().filter(|problem| problem.is_error()).count() {
            0 => Ok(()),
            errors => bail!("{} has {errors} error(s)", self.name),
        }
    }
}

/// The text of the policy in force, and what setup inferred for it. The ledger may be old, or missing.
async fn stored(tx: &mut Tx) -> anyhow::Result<Option<(String, Inferred)>> {
    let readable = "SELECT count(*) FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace
                    WHERE nspname = 'lapse' AND relname IN ('policies', 'bindings')
                    AND has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(pg_class.oid, 'SELECT')";
    let tables: i64 = sqlx::query_scalar(readable).fetch_one(&mut **tx).await?;
    let current = if tables > 0 { policies::current(tx).await? } else { None };
    let Some((version, text)) = current else { return Ok(None) };
    Ok(Some((
        text,
        if tables > 1 { stored_inferences(tx, version).await? } else { Inferred::default() },
    )))
}

/// The application's tables, as a check found them.
pub(crate) struct Schema {
    catalog: Catalog,
    quirks: Quirks,
}

impl Schema {
    pub(crate) fn bind(&self, version: i32, policy: Policy) -> Rulebook {
        Rulebook::with_quirks(version, policy, self.catalog.clone(), &self.quirks)
    }

    /// As the workers have it.
    pub(crate) async fn bind_stored(&self, tx: &mut Tx) -> anyhow::Result<Option<Rulebook>> {
        let Some((version, text)) = policies::current(tx).await? else { return Ok(None) };
        let (policy, inferred) =
            (Source::new(&text).parse().ok(), stored_inferences(tx, version).await?);
        Ok(policy.map(|policy| {
            Rulebook::as_set_up(version, policy, self.catalog.clone(), &self.quirks, &inferred)
        }))
    }
}

//! Reads a policy file, and checks it alone or against the database.

use std::path::Path;

use anyhow::{anyhow, bail};
use lapse_ledger::{DbError, Fault, Tx, policies};
use lapse_planner::catalog::Catalog;
use lapse_planner::{Inferred, Model, Quirks};
use lapse_policy::{Concern, Document, KeyPath, Problem, Severity, Source, printable};
use lapse_rulebook::{Rulebook, catalog, stored_inferences};
use lapse_workers::mail;
use sqlx::AssertSqlSafe;

use super::inputs::unreadable;

pub(crate) struct PolicyFile {
    pub(crate) name: String,
    pub(crate) source: Source,
    pub(crate) document: Document,
    /// Reported by the checks, together with what the database shows.
    errors: Vec<Problem>,
}

impl PolicyFile {
    pub(crate) fn read(path: &Path) -> anyhow::Result<Self> {
        let name = printable(&path.display().to_string());
        let bytes = std::fs::read(path).map_err(unreadable(path))?;
        let source = Source::decode(&bytes).map_err(|cause| anyhow!("{name}: {cause}"))?;
        match source.read_whole() {
            Ok((document, mut errors)) => {
                errors.extend(mail::problems(&document.policy));
                Ok(Self { name, source, document, errors })
            }
            Err(problems) => {
                eprint!("{}", source.report(&name, &problems));
                bail!("{name} has {} error(s)", problems.len())
            }
        }
    }

    /// The problems that show without a database.
    pub(crate) fn own_problems(&self) -> Vec<Problem> {
        [self.errors.clone(), self.document.policy.warnings()].concat()
    }

    /// Prints the errors, and fails if there is one. Changes nothing.
    pub(crate) async fn check_for_errors(&self, tx: &mut Tx) -> anyhow::Result<Schema> {
        let (schema, mut problems) = self.problems(tx, false).await?;
        problems.retain(Problem::is_error);
        self.report(&problems).map(|()| schema)
    }

    /// For a command that only reads, and so needs none of the rights to delete.
    pub(crate) async fn bind_to_read(&self, tx: &mut Tx) -> anyhow::Result<Rulebook> {
        self.report(&self.errors)?;
        let (catalog, quirks) = (catalog::read(tx).await?, catalog::read_quirks(tx).await?);
        let rulebook = Schema { catalog, quirks }.bind(0, &self.document);
        rulebook.model()?;
        Ok(rulebook)
    }

    /// Prints the warnings too. What an earlier release accepted in the policy in force doesn't stop an upgrade.
    pub(crate) async fn check_for_setup(&self, tx: &mut Tx) -> anyhow::Result<Schema> {
        let (schema, problems) = self.problems(tx, true).await?;
        self.report(&problems).map(|()| schema)
    }

    pub(crate) async fn problems(
        &self,
        tx: &mut Tx,
        tolerates_hazards: bool,
    ) -> anyhow::Result<(Schema, Vec<Problem>)> {
        let version = "SELECT current_setting('server_version_num')::integer";
        if sqlx::query_scalar::<_, i32>(version).fetch_one(&mut **tx).await? < 140_000 {
            bail!("Lapse needs PostgreSQL 14 or later");
        }
        let catalog = catalog::read_in_full(tx).await?;
        let quirks = catalog::read_quirks_in_full(tx).await?;
        let model = Model::bind_with_quirks(&self.document, &catalog, &quirks);
        let mut problems = [
            &self.own_problems(),
            model.problems(),
            &model.advice(&self.document.policy, &catalog),
        ]
        .concat();
        for suspicion in model.suspicions() {
            let query = sqlx::query_scalar::<_, Option<String>>(AssertSqlSafe(suspicion.sql))
                .persistent(false);
            let mut problem = suspicion.problem;
            problems.extend(match tx.aside(async |tx| query.fetch_one(&mut **tx).await).await? {
                Ok(None) => None,
                Ok(Some(detail)) => {
                    problem.message += &detail;
                    Some(problem)
                }
                Err(error) => {
                    problem.message =
                        format!("no sample could be read, so it may be that {}", problem.message);
                    Some(problem.fix(format!("try again: {}", DbError::from(error))))
                }
            });
        }
        for probe in model.probes(&self.document.policy) {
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
            .flat_map(|(_, inferred)| inferred.shifts(&self.document.policy, &model, &catalog).0);
        problems.extend(shifts.map(|mut shift| {
            shift.problem.severity =
                if shift.needs_choice { Severity::Error } else { Severity::Warning };
            shift.problem
        }));
        Ok((Schema { catalog, quirks }, problems))
    }

    /// Without the warnings that the policy accepts. The second part is the advice on indexes.
    pub(crate) fn open(&self, problems: &[Problem]) -> (Vec<Problem>, Vec<Problem>) {
        let accepted = self.source.accepted();
        let open = problems.iter().filter(|problem| {
            problem.topic().is_none_or(|topic| accepted.reason(&topic).is_none())
        });
        open.cloned().partition(|problem| {
            problem.topic().is_none_or(|topic| topic.concern != Concern::Index)
        })
    }

    pub(crate) fn report(&self, problems: &[Problem]) -> anyhow::Result<()> {
        let (mut problems, indexes) = self.open(problems);
        if !indexes.is_empty() {
            let message = format!(
                "{} link(s), clock(s) or file column(s) have no index, so Lapse would read whole tables",
                indexes.len()
            );
            let summary = Problem::warning(KeyPath::default(), message).about(Concern::Index, "");
            problems.push(
                summary.fix(format!("`lapse check --indexes {}` prints the statements", self.name)),
            );
        }
        eprint!("{}", self.source.report(&self.name, &problems));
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
    pub(crate) fn bind(&self, version: i32, document: &Document) -> Rulebook {
        Rulebook::with_quirks(version, document.clone(), self.catalog.clone(), &self.quirks)
    }

    /// As the workers have it.
    pub(crate) async fn bind_stored(&self, tx: &mut Tx) -> anyhow::Result<Option<Rulebook>> {
        let Some((version, text)) = policies::current(tx).await? else { return Ok(None) };
        let (policy, inferred) =
            (Source::new(&text).parse_whole().ok(), stored_inferences(tx, version).await?);
        Ok(policy.map(|policy| {
            Rulebook::as_set_up(version, policy, self.catalog.clone(), &self.quirks, &inferred)
        }))
    }
}

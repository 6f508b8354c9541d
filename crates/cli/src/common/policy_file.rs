//! Reads a policy file, and checks it alone or against the database.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Result, anyhow, bail, ensure};
use lapse_eraser::unmatched_files;
use lapse_ledger::{DbError, Fault, Tx, policies};
use lapse_planner::Inferred;
use lapse_planner::catalog::Catalog;
use lapse_policy::{Concern, KeyPath, Policy, Problem, Severity, Source, printable};
use lapse_rulebook::catalog::{self, Depth};
use lapse_rulebook::{Rulebook, stored_inferences};
use lapse_witness::warnings;
use lapse_workers::{mail, settings};
use sqlx::AssertSqlSafe;

use super::inputs::unreadable;
use super::output::printable_path;
use super::upgrade;
use super::wording::joined;

pub(crate) struct PolicyFile {
    pub(crate) name: String,
    pub(crate) source: Source,
    pub(crate) policy: Policy,
    /// Reported by the checks, together with what the database shows.
    errors: Vec<Problem>,
}

/// A policy against the live database.
pub(crate) struct Checked {
    pub(crate) rulebook: Rulebook,
    pub(crate) problems: Vec<Problem>,
    /// Those of `problems` that only a sample of the data shows.
    pub(crate) sampled: Vec<Problem>,
    /// What has changed its meaning since the last `lapse setup`. The next one accepts those that are warnings.
    pub(crate) shifts: Vec<Problem>,
    /// Whether this very text is in force, or has been.
    pub(crate) was_in_force: bool,
}

impl PolicyFile {
    pub(crate) fn read(path: &Path) -> Result<Self> {
        let name = printable_path(path);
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

    /// The problems that show without a database.
    pub(crate) fn own_problems(&self) -> Vec<Problem> {
        [self.errors.clone(), self.policy.warnings()].concat()
    }

    /// Prints the errors, and fails if there is one. Gives the open warnings too.
    pub(crate) async fn check_for_errors(&self, tx: &mut Tx) -> Result<(Rulebook, Vec<Problem>)> {
        let Checked { rulebook, problems, shifts, .. } = self.check(tx, false).await?;
        let (errors, warnings): (Vec<_>, Vec<_>) =
            [problems, shifts].concat().into_iter().partition(Problem::is_error);
        self.report(&errors).map(|()| (rulebook, self.open(&warnings).0))
    }

    /// For a command that only reads, and so needs none of the rights to delete.
    pub(crate) async fn bind_to_read(&self, tx: &mut Tx) -> Result<Rulebook> {
        self.report(&self.errors)?;
        let rulebook = self.bind(catalog::read(tx, Depth::Work).await?);
        rulebook.model()?;
        Ok(rulebook)
    }

    /// The policy is not stored, and so has the version 0.
    pub(crate) fn bind(&self, catalog: Catalog) -> Rulebook {
        Rulebook::new(0, self.policy.clone(), catalog)
    }

    /// `is_for_setup` excuses what an earlier release accepted in the policy in force, so that it doesn't stop an upgrade.
    pub(crate) async fn check(&self, tx: &mut Tx, is_for_setup: bool) -> Result<Checked> {
        let sql = "SELECT current_setting('server_version_num')::integer";
        let version: i32 = sqlx::query_scalar(sql).fetch_one(&mut **tx).await?;
        ensure!(version >= 140_000, "Lapse needs PostgreSQL 14 or later");
        let rulebook = self.bind(catalog::read(tx, Depth::Full).await?);
        let (Rulebook { policy, catalog, .. }, model) = (&rulebook, rulebook.unchecked_model());
        let (mut problems, mut sampled) =
            ([self.errors.clone(), warnings::all(&rulebook)].concat(), Vec::new());
        if let Some(store) = settings::object_store()? {
            // A function of the ledger's reads the key from a URL, and there may be no ledger yet.
            let sample = async |tx: &mut Tx| unmatched_files(tx, &rulebook, &store).await;
            sampled = if policy.object_urls.is_some() {
                tx.with_stand_in(sample).await??
            } else {
                sample(tx).await?
            };
        }
        for suspicion in lapse_advisor::suspicions(model) {
            let sql = AssertSqlSafe(suspicion.sql);
            let query = sqlx::query_scalar::<_, Option<String>>(sql).persistent(false);
            let mut problem = suspicion.problem;
            match tx.in_savepoint(async |tx| query.fetch_one(&mut **tx).await).await? {
                Ok(None) => continue,
                Ok(Some(detail)) => problem.message += &detail,
                Err(error) => {
                    problem.message.insert_str(0, "no sample could be read, so it may be that ");
                    problem = problem.fix(format!("try again: {}", DbError::from(error)));
                }
            }
            sampled.push(problem);
        }
        problems.extend(sampled.clone());
        for probe in lapse_advisor::probes(model, policy) {
            let query = sqlx::query(AssertSqlSafe(probe.sql)).persistent(false);
            let answer = tx.in_savepoint(async |tx| query.fetch_optional(&mut **tx).await).await?;
            let message = match answer {
                Ok(row) => probe.if_empty.filter(|_| row.is_none()).map(str::to_owned),
                // A probe selects no column, so its message can only quote the policy.
                Err(error) => Some(server_message(error)?),
            };
            let problem = |message| Problem::error(probe.at, message).fix(probe.fix);
            problems.extend(message.map(problem));
        }
        let stored = stored(tx).await?;
        let is_in_force = stored.as_ref().is_some_and(|(text, _)| text == self.source.text());
        if is_in_force && is_for_setup {
            upgrade::excuse_new_errors(model, &mut problems);
        }
        let mut shifts = Vec::new();
        if let Some((_, inferred)) = &stored {
            for mut shift in inferred.shifts(policy, model, catalog).0 {
                shift.problem.severity =
                    if shift.needs_choice { Severity::Error } else { Severity::Warning };
                shifts.push(shift.problem);
            }
        }
        let was_in_force = stored.is_some() && policies::has_had(tx, self.source.text()).await?;
        Ok(Checked { rulebook, problems, sampled, shifts, was_in_force })
    }

    /// Fails if one of the problems is a warning that the policy doesn't accept, and prints the lines that would.
    pub(crate) fn require_accepted(&self, problems: &[Problem]) -> Result<()> {
        let open = self.open(problems).0;
        if open.is_empty() {
            return Ok(());
        }
        let lines = open.iter().filter_map(Problem::topic).map(|topic| printable(&topic.line()));
        let lines = joined(BTreeSet::from_iter(lines), "\n");
        eprintln!("\nTo accept a warning, add its line with your reason:\n[accept]\n{lines}\n");
        bail!("{} has warnings that it doesn't accept", self.name)
    }

    /// Leaves out the warnings that the policy accepts, and gives the advice on indexes second.
    pub(crate) fn open(&self, problems: &[Problem]) -> (Vec<Problem>, Vec<Problem>) {
        let open = problems.iter().filter(|problem| {
            problem.topic().is_none_or(|topic| self.policy.accept.reason(&topic).is_none())
        });
        open.cloned().partition(|problem| {
            problem.topic().is_none_or(|topic| topic.concern != Concern::Index)
        })
    }

    pub(crate) fn report(&self, problems: &[Problem]) -> Result<()> {
        let (mut problems, indexes) = self.open(problems);
        if !indexes.is_empty() {
            let message = format!(
                "{} link(s), clock(s) or file column(s) have no index, so Lapse would read whole tables",
                indexes.len()
            );
            let summary = Problem::warning(KeyPath::default(), message).about(Concern::Index, "");
            let fix = format!("`lapse check --indexes {}` prints the statements", self.name);
            problems.push(summary.fix(fix));
        }
        eprint!("{}", self.source.report(&self.name, &problems));
        let errors = problems.iter().filter(|problem| problem.is_error()).count();
        ensure!(errors == 0, "{} has {errors} error(s)", self.name);
        Ok(())
    }
}

/// The server's reason for rejecting a statement. Any other kind of failure stays an error.
fn server_message(error: sqlx::Error) -> Result<String, DbError> {
    let message = error.as_database_error().map(|error| error.message().to_owned());
    let error = DbError::from(error);
    message.filter(|_| matches!(error.fault, Fault::Other)).ok_or(error)
}

/// The text of the policy in force, and what setup inferred for it. The ledger may be old, or missing.
async fn stored(tx: &mut Tx) -> Result<Option<(String, Inferred)>> {
    let readable = "SELECT count(*) FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace
                    WHERE nspname = 'lapse' AND relname IN ('policies', 'bindings')
                    AND has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(pg_class.oid, 'SELECT')";
    let tables: i64 = sqlx::query_scalar(readable).fetch_one(&mut **tx).await?;
    let current = if tables > 0 { policies::current(tx).await? } else { None };
    let Some((version, text)) = current else { return Ok(None) };
    let inferred =
        if tables > 1 { stored_inferences(tx, version).await? } else { Inferred::default() };
    Ok(Some((text, inferred)))
}

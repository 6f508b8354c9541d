//! `lapse check`, and the same checks for `lapse setup`.

use std::path::{Path, PathBuf};

use anyhow::{anyhow, bail};
use lapse_eraser::{Rulebook, catalog, guard};
use lapse_ledger::{DbError, Fault, Patience, Tx, migrate, policies};
use lapse_planner::catalog::Catalog;
use lapse_planner::{Model, Quirks};
use lapse_policy::{KeyPath, Policy, Problem, Source, printable};
use lapse_workers::{WrongCall, mail, settings};
use sqlx::AssertSqlSafe;

use crate::{connect, say};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  lapse check policy.toml")]
pub(crate) struct Check {
    /// The policy file
    file: PathBuf,
}

impl Check {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let file = PolicyFile::read(&self.file)?;
        let against = match settings::optional_address()? {
            Some(database) => {
                let mut tx = connect(database).await?.begin(Patience::Long).await?;
                let schema = file.check_against(&mut tx).await?;
                file.report(&guard_faults(&mut tx, &schema).await?)?;
                "and fits the database"
            }
            None => {
                file.check_alone()?;
                "as a file; set DATABASE_URL to check it against the database"
            }
        };
        let (datasets, jobs) = (file.policy.datasets.len(), file.policy.jobs.len());
        say(format!("{} ({datasets} datasets, {jobs} jobs) is valid {against}", file.name));
        Ok(())
    }
}

/// Whoever owns a table can drop its triggers. This tests them against the policy in force.
async fn guard_faults(tx: &mut Tx, schema: &Schema) -> anyhow::Result<Vec<Problem>> {
    if tx.aside(async |tx| migrate::require_current(tx).await).await?.is_err() {
        return Ok(Vec::new());
    }
    let stored = policies::current(tx).await?.and_then(|stored| schema.bind_stored(&stored));
    let Some(stored) = stored.filter(|stored| stored.policy.guard) else { return Ok(Vec::new()) };
    let Ok(model) = stored.model() else {
        let message = "the guard was written for a policy that no longer fits the database";
        return Ok(vec![Problem::warning(KeyPath::top("guard"), message).fix("run `lapse setup`")]);
    };
    let mut repairs = guard::repairs(tx, &model.guards(&stored.catalog)).await?;
    repairs.dedup_by(|one, other| (&one.dataset, &one.fault) == (&other.dataset, &other.fault));
    let problem = |repair: guard::Repair| {
        let dataset = repair.dataset.filter(|_| repair.is_fault)?;
        let message = format!("the guard of `{dataset}` is broken: {}", repair.fault);
        Some(Problem::error(KeyPath::dataset(&dataset), message).fix("run `lapse setup`"))
    };
    Ok(repairs.into_iter().filter_map(problem).collect())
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

    pub(crate) fn bind_stored(&self, (version, text): &(i32, String)) -> Option<Rulebook> {
        Some(self.bind(*version, Source::new(text).parse().ok()?))
    }
}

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
        let bytes = std::fs::read(path)
            .map_err(|error| WrongCall(format!("can't read {name}: {error}")))?;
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
        let version = "SELECT current_setting('server_version_num')::integer";
        if sqlx::query_scalar::<_, i32>(version).fetch_one(&mut **tx).await? < 140_000 {
            bail!("Lapse needs PostgreSQL 14 or later");
        }
        let catalog = catalog::read_in_full(tx).await?;
        let quirks = catalog::read_quirks_in_full(tx).await?;
        let model = Model::bind_with_quirks(&self.policy, &catalog, &quirks);
        let mut problems = [
            &self.errors,
            &self.policy.warnings(),
            model.problems(),
            &model.advice(&self.policy, &catalog),
        ]
        .concat();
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

//! `lapse check`.

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::Result;
use lapse_eraser::guard;
use lapse_ledger::{Tx, migrate};
use lapse_planner::catalog::Catalog;
use lapse_policy::{KeyPath, Problem, printable};
use lapse_workers::settings;

use crate::common::inputs::{begin_in, stored_rulebook};
use crate::common::output::say;
use crate::common::policy_file::{Checked, PolicyFile};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  lapse check --strict policy.toml
  lapse check --indexes policy.toml | psql")]
pub(crate) struct Check {
    /// The policy file
    file: PathBuf,
    /// Fail on any warning that the policy doesn't accept, except advice on indexes
    #[arg(long)]
    strict: bool,
    /// Print the statements that create the missing indexes, and nothing else
    #[arg(long, conflicts_with = "strict")]
    indexes: bool,
}

impl Check {
    pub(crate) async fn run(self) -> Result<()> {
        let file = PolicyFile::read(&self.file)?;
        let database =
            if self.indexes { Some(settings::database()?) } else { settings::optional_database()? };
        let against = match database {
            Some(_) => "and fits the database",
            None => "as a file; set DATABASE_URL to check it against the database",
        };
        let problems = match database {
            Some(database) => live_problems(&mut begin_in(database).await?, &file).await?,
            None => file.own_problems(),
        };
        let (open, indexes) = file.open(&problems);
        if self.indexes && !open.iter().any(Problem::is_error) {
            let fixes = BTreeSet::from_iter(indexes.iter().flat_map(|problem| &problem.fix));
            fixes.into_iter().for_each(|statements| say(printable(statements)));
            return Ok(());
        }
        file.report(&problems)?;
        if self.strict {
            file.require_accepted(&problems)?;
        }
        let (datasets, jobs) = (file.policy.datasets.len(), file.policy.jobs.len());
        say(format!("{} ({datasets} datasets, {jobs} jobs) is valid {against}", file.name));
        Ok(())
    }
}

async fn live_problems(tx: &mut Tx, file: &PolicyFile) -> Result<Vec<Problem>> {
    let Checked { rulebook, problems, shifts, .. } = file.check(tx, false).await?;
    let mut problems = [problems, shifts].concat();
    if !problems.iter().any(Problem::is_error) {
        problems.extend(guard_faults(tx, &rulebook.catalog).await?);
    }
    Ok(problems)
}

/// Whoever owns a table can drop its triggers. This tests them against the policy in force.
async fn guard_faults(tx: &mut Tx, catalog: &Catalog) -> Result<Vec<Problem>> {
    if tx.in_savepoint(async |tx| migrate::require_current(tx).await).await?.is_err() {
        return Ok(Vec::new());
    }
    let stored = stored_rulebook(tx, catalog).await?;
    let Some(stored) = stored.filter(|stored| stored.policy.has_guard()) else {
        return Ok(Vec::new());
    };
    let Ok(model) = stored.model() else {
        let message = "the guard was written for a policy that no longer fits the database";
        return Ok(vec![Problem::warning(KeyPath::top("guard"), message).fix("run `lapse setup`")]);
    };
    let mut repairs =
        guard::repairs(tx, &model.guards(&stored.catalog, stored.policy.has_strict_guard()))
            .await?;
    repairs.dedup_by(|one, other| (&one.dataset, &one.fault) == (&other.dataset, &other.fault));
    let problem = |repair: guard::Repair| {
        let (at, part) = match &repair.dataset {
            Some(name) => (KeyPath::dataset(name), format!(" of `{name}`")),
            None => (KeyPath::top("guard"), String::new()),
        };
        let message = format!("the guard{part} is broken: {}", repair.fault);
        repair.is_fault.then(|| Problem::error(at, message).fix("run `lapse setup`"))
    };
    Ok(repairs.into_iter().filter_map(problem).collect())
}

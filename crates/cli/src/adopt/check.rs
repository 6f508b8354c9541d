//! `lapse check`.

use std::path::PathBuf;

use lapse_eraser::guard;
use lapse_ledger::{Patience, Tx, migrate};
use lapse_policy::{KeyPath, Problem};
use lapse_workers::settings;

use crate::common::inputs::connect;
use crate::common::output::say;
use crate::common::policy_file::{PolicyFile, Schema};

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
    let stored = schema.bind_stored(tx).await?;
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

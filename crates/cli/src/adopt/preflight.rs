//! `lapse preflight`.

use std::path::PathBuf;

use anyhow::Result;
use clap::builder::PossibleValuesParser;
use lapse_workers::{Role, roles};

use crate::common::output::say;
use crate::common::policy_file::PolicyFile;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  lapse preflight --policy policy.toml timers scheduler")]
pub(crate) struct Preflight {
    /// The policy file
    #[arg(long, value_name = "FILE")]
    policy: PathBuf,
    /// The workers that will have these settings [default: all]
    #[arg(value_name = "WORKER", value_parser = PossibleValuesParser::new(roles::all().map(Role::name)))]
    workers: Vec<String>,
}

impl Preflight {
    pub(crate) async fn run(self) -> Result<()> {
        let file = PolicyFile::read(&self.policy)?;
        let mut roles = roles::all().to_vec();
        roles.retain(|role| {
            self.workers.is_empty() || self.workers.iter().any(|name| name == role.name())
        });
        lapse_workers::preflight(&roles, file.policy).await?;
        say(format!("The workers have all that {} needs.", file.name));
        Ok(())
    }
}

//! `lapse init`.

mod update;

use std::path::PathBuf;

use lapse_advisor::{Drafter, Evidence};
use lapse_events::SubjectKind;
use lapse_rulebook::catalog::{self, Depth};
use lapse_workers::{WrongCall, settings};
use sqlx::AssertSqlSafe;

use crate::common::inputs::begin_in;
use crate::common::output::print_text;
use crate::common::policy_file::PolicyFile;
use crate::common::progress;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  lapse init --account users --workspace teams > policy.toml
  lapse init --update policy.toml")]
pub(crate) struct Init {
    /// The table of accounts [default: guessed from the names]
    #[arg(long, value_name = "TABLE")]
    account: Option<String>,
    /// The table of workspaces, if there are tenants [default: guessed from the names]
    #[arg(long, value_name = "TABLE")]
    workspace: Option<String>,
    /// Add to this policy file the tables, links and columns that it lacks, and keep the rest as it is
    #[arg(long, value_name = "FILE", conflicts_with_all = ["account", "workspace"])]
    update: Option<PathBuf>,
}

impl Init {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let file = self.update.as_deref().map(PolicyFile::read).transpose()?;
        let mut tx = begin_in(settings::database()?).await?;
        tx.only_read().await?;
        let catalog = catalog::read(&mut tx, Depth::Full).await?;
        let roots = file.as_ref().map_or([self.account, self.workspace], |file| {
            SubjectKind::ALL.map(|kind| {
                let name = &file.policy.root(kind)?.dataset;
                Some(file.policy.datasets.get(name)?.table_name(name).to_owned())
            })
        });
        let [account, workspace] = roots.each_ref().map(Option::as_deref);
        let mut drafter = Drafter::new(&catalog, account, workspace).map_err(WrongCall)?;
        if file.is_some() && workspace.is_none() {
            drafter = drafter.without_workspaces();
        }
        let questions = drafter.questions();
        let bar = progress::bar("Sampling".to_owned(), questions.len() as u32);
        let mut evidence = Evidence::default();
        let mut unanswered = 0;
        for question in questions {
            let query = sqlx::query_as(AssertSqlSafe(question.clone())).persistent(false);
            match tx.in_savepoint(async |tx| query.fetch_all(&mut **tx).await).await? {
                Ok(answer) => evidence.add(question, answer),
                Err(_) => unanswered += 1,
            }
            bar.inc(1);
        }
        match file.zip(self.update) {
            Some((file, path)) => {
                update::write(&file, &path, drafter.additions(&evidence, &file.policy), &catalog)?
            }
            None => print_text(&drafter.text(&evidence)),
        }
        if unanswered > 0 {
            eprintln!(
                "warning: {unanswered} column(s) couldn't be sampled, for want of a right or of time, so only their names count"
            );
        }
        Ok(())
    }
}

//! `lapse init`.

use lapse_advisor::{Drafter, Evidence};
use lapse_rulebook::catalog::{self, Depth};
use lapse_workers::{WrongCall, settings};
use sqlx::AssertSqlSafe;

use crate::common::inputs::begin_in;
use crate::common::output::print_text;
use crate::common::progress;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  lapse init --account users --workspace teams > policy.toml")]
pub(crate) struct Init {
    /// The table of accounts [default: guessed from the names]
    #[arg(long, value_name = "TABLE")]
    account: Option<String>,
    /// The table of workspaces, if there are tenants [default: guessed from the names]
    #[arg(long, value_name = "TABLE")]
    workspace: Option<String>,
}

impl Init {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let mut tx = begin_in(settings::database()?).await?;
        tx.only_read().await?;
        let catalog = catalog::read(&mut tx, Depth::Full).await?;
        let drafter = Drafter::new(&catalog, self.account.as_deref(), self.workspace.as_deref())
            .map_err(WrongCall)?;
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
        print_text(&drafter.text(&evidence));
        if unanswered > 0 {
            eprintln!(
                "warning: {unanswered} column(s) couldn't be sampled, for want of a right or of time, so only their names count"
            );
        }
        Ok(())
    }
}

//! `lapse init`.

use lapse_ledger::Patience;
use lapse_rulebook::catalog;
use lapse_workers::{WrongCall, settings};

use crate::common::inputs::connect;
use crate::common::output::print_text;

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
        let mut tx = connect(settings::address()?).await?.begin(Patience::Long).await?;
        let catalog = catalog::read(&mut tx).await?;
        let draft =
            lapse_planner::draft(&catalog, self.account.as_deref(), self.workspace.as_deref());
        print_text(&draft.map_err(WrongCall)?);
        Ok(())
    }
}

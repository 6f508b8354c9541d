//! `lapse pause` and `lapse resume`.

use anyhow::Result;
use lapse_ledger::pause;

use crate::common::inputs::begin;
use crate::common::output::commit_and_say;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  lapse pause --reason 'incident 112'")]
pub(crate) struct Pause {
    /// Shown by `lapse status`, and kept in the evidence for good
    #[arg(long)]
    reason: Option<String>,
}

impl Pause {
    pub(crate) async fn run(self) -> Result<()> {
        let mut tx = begin().await?;
        let is_new = pause::begin(&mut tx, self.reason.as_deref()).await?;
        let state = if is_new { "Paused" } else { "Paused already" };
        let said = format!(
            "{state}. Until `lapse resume`, only credentials are deleted. Holds and requests are still recorded."
        );
        commit_and_say(tx, said).await
    }
}

pub(crate) async fn resume() -> Result<()> {
    let mut tx = begin().await?;
    let was_paused = pause::end(&mut tx).await?;
    let resumed = "Resumed. Waiting runs go on within seconds.";
    commit_and_say(tx, if was_paused { resumed } else { "It is not paused." }).await
}

//! `lapse audit`.

use anyhow::{Result, ensure};
use lapse_inspector::audit::{self, Options};
use lapse_rulebook::Rulebook;

use crate::common::inputs::begin;
use crate::common::output::{Format, cells, say};
use crate::common::progress;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  lapse audit --strict --json")]
pub(crate) struct Audit {
    /// Also report rows that have become due since their job's last slot
    #[arg(long)]
    strict: bool,
    /// About how many rows of each table to search for card numbers
    #[arg(long, default_value_t = 1000, value_name = "ROWS")]
    sample: u32,
    #[command(flatten)]
    format: Format,
}

impl Audit {
    pub(crate) async fn run(self) -> Result<()> {
        let mut tx = begin().await?;
        let rulebook = Rulebook::load(&mut tx).await?;
        let options = Options { is_strict: self.strict, sample: self.sample as usize };
        progress::spinner("Auditing");
        let findings = audit::run(&mut tx, &rulebook, options).await?;
        if findings.is_empty() && !self.format.json {
            say("No findings.");
            return Ok(());
        }
        self.format.list(&findings, ["finding", "where", "count", "detail"], |finding| {
            cells![finding.kind, finding.place, finding.count, finding.detail]
        })?;
        ensure!(findings.is_empty(), "{} finding(s)", findings.len());
        Ok(())
    }
}

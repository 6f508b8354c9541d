//! `lapse blocker`.

use anyhow::bail;
use clap::builder::NonEmptyStringValueParser;
use lapse_ledger::blockers;
use lapse_policy::printable;
use uuid::Uuid;

use crate::common::inputs::begin;
use crate::common::output::{Format, say, time};

#[derive(clap::Subcommand)]
#[command(after_help = "Example:\n  lapse blocker list")]
pub(crate) enum Blocker {
    /// List the open blockers; exits 1 if there is one
    List(Format),
    /// Let deletion go on without the dead letter ever being applied
    Dismiss {
        /// The blocker's id
        id: Uuid,
        /// Why that is safe; kept in the ledger
        #[arg(long, value_parser = NonEmptyStringValueParser::new())]
        reason: String,
    },
}

impl Blocker {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let mut tx = begin().await?;
        match self {
            Self::List(format) => {
                let open = blockers::open(&mut tx).await?;
                tx.commit().await?;
                format.either(&open, || match open.is_empty() {
                    true => say("No dead letter blocks deletion."),
                    false => open.iter().for_each(describe),
                })?;
                if !open.is_empty() {
                    bail!(
                        "deletion is blocked: send each event again, corrected, with its source and id, or dismiss it"
                    );
                }
            }
            Self::Dismiss { id, reason } => {
                if !blockers::close(&mut tx, id, &reason).await? {
                    bail!("there is no open blocker {id}");
                }
                tx.commit().await?;
                say(format!("Dismissed {id}."));
            }
        }
        Ok(())
    }
}

fn describe(blocker: &blockers::Blocker) {
    let blocks = if blocker.is_narrowed { "its own subject" } else { "all deletion" };
    let known = |text: &Option<String>| printable(text.as_deref().unwrap_or("(unreadable)"));
    say(format!("{}  blocks {blocks} since {}", blocker.id, time(blocker.created_at)));
    say(format!("  type    {}", printable(&blocker.routing_key)));
    say(format!("  source  {}", known(&blocker.source)));
    say(format!("  id      {}", known(&blocker.event_id)));
    say(format!("  reason  {}", printable(&blocker.reason)));
}

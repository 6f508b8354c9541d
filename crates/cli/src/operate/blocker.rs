//! `lapse blocker`.

use anyhow::{Result, bail, ensure};
use clap::builder::NonEmptyStringValueParser;
use lapse_ledger::blockers;
use lapse_policy::{Policy, printable};
use uuid::Uuid;

use super::consequences;
use crate::common::inputs::{begin, policy_if_any};
use crate::common::output::{Format, say, say_hanging, say_wrapped, time};
use crate::common::wording;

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
    pub(crate) async fn run(self) -> Result<()> {
        let mut tx = begin().await?;
        match self {
            Self::List(format) => {
                let (open, policy) = (blockers::open(&mut tx).await?, policy_if_any(&mut tx).await);
                tx.commit().await?;
                let with_scope = |blocker: &blockers::Blocker| {
                    let mut json = serde_json::json!(blocker);
                    json["scope"] = serde_json::json!(blocker.scope);
                    json
                };
                format.either(&Vec::from_iter(open.iter().map(with_scope)), || {
                    match open.is_empty() {
                        true => say("No dead letter blocks deletion."),
                        false => open.iter().for_each(|found| describe(found, policy.as_ref())),
                    }
                })?;
                if !open.is_empty() {
                    bail!(
                        "deletion is blocked: send each event again, corrected, with its source and id, or dismiss it"
                    );
                }
            }
            Self::Dismiss { id, reason } => {
                let found = blockers::open(&mut tx).await?.into_iter().find(|found| found.id == id);
                let policy = policy_if_any(&mut tx).await;
                let said =
                    consequences::of_ending(&mut tx, policy.as_ref(), found.as_slice()).await?;
                let is_closed = blockers::close(&mut tx, id, &reason).await?;
                ensure!(is_closed, "there is no open blocker {id}");
                tx.commit().await?;
                said.iter().for_each(|line| say_hanging(line));
                say(format!("Dismissed {id}."));
            }
        }
        Ok(())
    }
}

fn describe(blocker: &blockers::Blocker, policy: Option<&Policy>) {
    let blocks = wording::blocked(blocker, policy);
    let known = |text: &Option<String>| printable(text.as_deref().unwrap_or("(unreadable)"));
    say_hanging(&format!("{}  blocks {blocks} since {}", blocker.id, time(blocker.created_at)));
    say(format!("  type    {}", printable(&blocker.routing_key)));
    say(format!("  source  {}", known(&blocker.source)));
    say(format!("  id      {}", known(&blocker.event_id)));
    say_wrapped(&blocker.reason, ["  reason  ", "          "]);
}

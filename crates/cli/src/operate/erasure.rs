//! `lapse erasure`.

use std::collections::BTreeSet;

use anyhow::{Result, bail};
use clap::builder::NonEmptyStringValueParser;
use lapse_ledger::stops;
use lapse_ledger::subjects::SubjectId;
use lapse_policy::printable;

use crate::common::inputs::{begin, subject_kind};
use crate::common::output::{Listing, cells, commit_and_say, print_text, time};

#[derive(clap::Subcommand)]
#[command(
    after_help = "Example:\n  lapse erasure dismiss account 42 --reason 'the rows belong to the new owner'"
)]
pub(crate) enum Erasure {
    /// List the accounts and workspaces that are stopped, and why, oldest first
    List(Listing),
    /// End a stop over a reused or lost id, or over a value that the search found. An erasure whose id is lost is dropped, and not called erased
    Dismiss {
        #[arg(value_parser = ["account", "workspace"])]
        kind: String,
        /// As the list shows it
        id: String,
        /// What you have done about it; kept in the evidence for good
        #[arg(long, value_parser = NonEmptyStringValueParser::new())]
        reason: String,
    },
}

impl Erasure {
    pub(crate) async fn run(self) -> Result<()> {
        let mut tx = begin().await?;
        match self {
            Self::List(Listing { limit, format }) => {
                let stopped = stops::list(&mut tx, limit.into()).await?;
                format.list(&stopped, ["subject", "since", "reason"], |stop| {
                    cells![
                        format!("{} {}", stop.kind, stop.id),
                        time(stop.since),
                        stop.reason.lines().next().unwrap_or_default()
                    ]
                })?;
                let fixes = stopped.iter().filter_map(|stop| Some(stop.reason.split_once('\n')?.1));
                BTreeSet::from_iter(fixes.filter(|_| !format.json))
                    .into_iter()
                    .for_each(|lines| print_text(&format!("\n{lines}")));
                Ok(())
            }
            Self::Dismiss { kind, id, reason } => {
                let name = format!("{kind} {}", printable(&id));
                let subject = SubjectId { kind: subject_kind(&kind), id };
                if !stops::dismiss(&mut tx, &subject, &reason).await? {
                    bail!("{name} has no stop that can be dismissed: see `lapse erasure list`");
                }
                commit_and_say(tx, format!("Dismissed {name}.")).await
            }
        }
    }
}

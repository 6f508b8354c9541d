//! `lapse object`.

use anyhow::{Result, ensure};
use clap::builder::NonEmptyStringValueParser;
use lapse_ledger::objects;

use crate::common::inputs::begin;
use crate::common::output::{Listing, cells, commit_and_say, time};

#[derive(clap::Subcommand)]
#[command(after_help = "Example:\n  lapse object dismiss 17 --reason 'removed by hand'")]
pub(crate) enum Object {
    /// List the objects that wait, those that fail most first. Their keys are in lapse.objects
    List(Listing),
    /// Give up on an object that Lapse can't remove, so that its erasure can end
    Dismiss {
        id: i64,
        /// What became of it; kept in the evidence for good
        #[arg(long, value_parser = NonEmptyStringValueParser::new())]
        reason: String,
    },
}

impl Object {
    pub(crate) async fn run(self) -> Result<()> {
        let mut tx = begin().await?;
        match self {
            Self::List(Listing { limit, format }) => {
                let waiting = objects::list(&mut tx, limit.into()).await?;
                format.list(&waiting, ["object", "queued", "attempts", "state"], |object| {
                    let error = object.last_error.as_deref();
                    let state = if object.is_held { "held" } else { error.unwrap_or("waiting") };
                    cells![object.id, time(object.queued_at), object.attempts, state]
                })
            }
            Self::Dismiss { id, reason } => {
                let is_dismissed = objects::dismiss(&mut tx, id, &reason).await?;
                ensure!(is_dismissed, "there is no object {id} whose removal has failed");
                commit_and_say(tx, format!("Dismissed {id}.")).await
            }
        }
    }
}

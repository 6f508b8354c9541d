//! `lapse object`.

use anyhow::bail;
use clap::builder::NonEmptyStringValueParser;
use lapse_ledger::objects;

use crate::common::inputs::begin;
use crate::common::output::{Format, cells, say, time};

#[derive(clap::Subcommand)]
#[command(after_help = "Example:\n  lapse object dismiss 17 --reason 'removed by hand'")]
pub(crate) enum Object {
    /// List the objects that wait, those that fail most first. Their keys are in lapse.objects
    List {
        #[arg(long, default_value_t = 50)]
        limit: u32,
        #[command(flatten)]
        format: Format,
    },
    /// Give up on an object that Lapse can't remove, so that its erasure can end
    Dismiss {
        id: i64,
        /// What became of it; kept in the evidence for good
        #[arg(long, value_parser = NonEmptyStringValueParser::new())]
        reason: String,
    },
}

impl Object {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let mut tx = begin().await?;
        match self {
            Self::List { limit, format } => {
                let waiting = objects::list(&mut tx, limit.into()).await?;
                format.list(&waiting, ["object", "queued", "attempts", "state"], |object| {
                    let state =
                        if object.is_held { Some("held") } else { object.last_error.as_deref() };
                    let state = state.unwrap_or("waiting");
                    cells![object.id, time(object.queued_at), object.attempts, state]
                })
            }
            Self::Dismiss { id, reason } => {
                if !objects::dismiss(&mut tx, id, &reason).await? {
                    bail!("there is no object {id} whose removal has failed");
                }
                tx.commit().await?;
                say(format!("Dismissed {id}."));
                Ok(())
            }
        }
    }
}

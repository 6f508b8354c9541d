//! `lapse dlq`.

mod browse;
mod selection;
mod settle;
mod warnings;

use std::path::PathBuf;

use clap::builder::NonEmptyStringValueParser;

use self::selection::Filter;
use self::settle::{Fate, Options};
use crate::common::output::Format;

#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  lapse dlq list --newer-than 2h
  lapse dlq show 6f1c
  lapse dlq replay --queue accounts --cause 'lock timeout' --rate 50
  lapse dlq replay --id 6f1c --body corrected.json
  lapse dlq discard --id 6f1c --reason 'sent by a test'")]
pub(crate) enum Dlq {
    /// Count the dead letters by cause
    List {
        #[command(flatten)]
        filter: Filter,
        /// List this many of them one by one instead
        #[arg(long, value_name = "COUNT", num_args = 0..=1, default_missing_value = "50")]
        each: Option<usize>,
        #[command(flatten)]
        format: Format,
    },
    /// Print a dead letter, with its headers and body
    Show {
        /// Its event's id, or its digest
        id: String,
        #[command(flatten)]
        format: Format,
    },
    /// Send dead letters again, each to the queue where it failed
    Replay {
        #[command(flatten)]
        options: Options,
        /// A corrected body for one letter. It must keep the event's source and id
        #[arg(long, value_name = "FILE", requires = "id")]
        body: Option<PathBuf>,
    },
    /// Remove dead letters for good, saying first what that lets happen
    Discard {
        #[command(flatten)]
        options: Options,
        /// Why that is safe; kept in the evidence for good
        #[arg(long, value_parser = NonEmptyStringValueParser::new())]
        reason: String,
    },
}

impl Dlq {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::List { filter, each, format } => match each {
                Some(most) => browse::each(&filter, most, format).await,
                None => browse::print_groups(&browse::groups(&filter).await?, format),
            },
            Self::Show { id, format } => browse::show(id, format).await,
            Self::Replay { options, body } => options.replay(body.as_deref()).await,
            Self::Discard { options, reason } => options.settle(Fate::Discard { reason }).await,
        }
    }
}

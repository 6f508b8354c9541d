//! Which dead letters a command is about, and going through them a page at a time.

use anyhow::{Context, Result};
use chrono::{DateTime, Utc};
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use lapse_broker::DeadLetter;
use lapse_events::Worker;
use lapse_policy::Period;
use lapse_workers::settings;
use serde::Serialize;
use sha2::{Digest, Sha256};

use crate::common::progress;

#[derive(Clone, Default, PartialEq, clap::Args)]
pub(crate) struct Filter {
    /// Only this worker's
    #[arg(long, value_parser = queues())]
    pub(super) queue: Option<Worker>,
    /// Only events of this type, or `command` for Lapse's messages to itself
    #[arg(long = "type", value_name = "TYPE")]
    pub(super) event_type: Option<String>,
    /// Only those with this event id or digest; can be repeated
    #[arg(long)]
    pub(super) id: Vec<String>,
    /// Only those whose cause contains this
    #[arg(long, value_name = "TEXT")]
    pub(super) cause: Option<String>,
    /// Only those that failed longer ago than this, like 2h
    #[arg(long, value_name = "PERIOD", value_parser = ago)]
    pub(super) older_than: Option<DateTime<Utc>>,
    /// Only those that failed since then
    #[arg(long, value_name = "PERIOD", value_parser = ago)]
    pub(super) newer_than: Option<DateTime<Utc>>,
}

/// Takes `holds`, and also a queue's whole name, like `lapse.holds.dlq`.
fn queues() -> impl TypedValueParser<Value = Worker> {
    let namespace =
        settings::optional("LAPSE_NAMESPACE").ok().flatten().unwrap_or("lapse".to_owned());
    let aliases = |name| [format!("{namespace}.{name}"), format!("{namespace}.{name}.dlq")];
    let value = |name| PossibleValue::new(name).aliases(aliases(name));
    PossibleValuesParser::new(Worker::with_queues().map(Worker::as_str).map(value))
        .try_map(|name| name.rsplit('.').find_map(Worker::named).ok_or("no such queue"))
}

fn ago(text: &str) -> Result<DateTime<Utc>, String> {
    Ok(text.parse::<Period>()?.before(Utc::now()))
}

/// A letter without its content.
#[derive(Clone, Serialize)]
pub(super) struct Summary {
    pub(super) queue: &'static str,
    #[serde(rename = "type")]
    pub(super) event_type: String,
    pub(super) source: Option<String>,
    pub(super) event_id: Option<String>,
    /// The body's digest, which names a letter that has no readable id.
    pub(super) digest: String,
    pub(super) cause: String,
    pub(super) attempts: Option<u32>,
    pub(super) failed_at: Option<DateTime<Utc>>,
}

pub(super) fn digest(body: &[u8]) -> String {
    hex::encode(&Sha256::digest(body)[..8])
}

impl Summary {
    fn of(letter: &DeadLetter) -> Self {
        let (message, is_command) = (letter.message(), letter.received.is_command);
        let identity = message.identity();
        Self {
            queue: letter.worker.as_str(),
            event_type: if is_command { "command".to_owned() } else { message.routing_key.clone() },
            source: identity.as_ref().map(|identity| identity.source.to_string()),
            event_id: identity.map(|identity| identity.id.to_string()),
            digest: digest(&message.body),
            cause: letter.reason.clone(),
            attempts: letter.attempts,
            failed_at: letter.failed_at,
        }
    }

    pub(super) fn id(&self) -> &str {
        self.event_id.as_ref().unwrap_or(&self.digest)
    }
}

pub(super) type Page = Vec<(Summary, DeadLetter)>;

impl Filter {
    fn takes(&self, letter: &Summary) -> bool {
        self.event_type.as_ref().is_none_or(|wanted| *wanted == letter.event_type)
            && (self.id.is_empty()
                || self.id.iter().any(|id| id == letter.id() || *id == letter.digest))
            && self.cause.as_ref().is_none_or(|text| letter.cause.contains(text))
            && self.older_than.is_none_or(|time| letter.failed_at.is_some_and(|at| at < time))
            && self.newer_than.is_none_or(|time| letter.failed_at >= Some(time))
    }

    /// `visit` gives how many of the page it removed from the queue.
    pub(super) async fn pages(
        &self,
        mut visit: impl AsyncFnMut(Page) -> Result<usize>,
    ) -> Result<()> {
        let broker = settings::broker()?;
        let is_chosen = |worker: &Worker| self.queue.is_none_or(|queue| queue == *worker);
        for worker in Worker::with_queues().filter(is_chosen) {
            let context = || format!("can't read the dead letters of {}", worker.as_str());
            let mut letters = broker.dead_letters(worker).await.with_context(context)?;
            let bar = progress::bar(worker.as_str().to_owned(), letters.left());
            let mut returning = 0;
            let mut read = async || {
                while let page = letters.next_page().await.with_context(context)?
                    && !page.is_empty()
                {
                    bar.inc(page.len() as u64);
                    returning += page.len();
                    let page = page.into_iter().map(|letter| (Summary::of(&letter), letter));
                    let chosen = page.filter(|(summary, _)| self.takes(summary));
                    returning -= visit(chosen.collect()).await?;
                }
                anyhow::Ok(())
            };
            let outcome = read().await;
            letters.close(returning as u32).await;
            progress::clear();
            outcome?;
        }
        Ok(())
    }
}

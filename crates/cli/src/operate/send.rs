//! `lapse send`.

use std::io::Read;

use anyhow::{Context, Result, anyhow};
use chrono::{DateTime, Utc};
use clap::builder::PossibleValuesParser;
use lapse_broker::{Broker, Destination, Outbound, Publisher};
use lapse_events::{Event, MAX_BODY_BYTES, Message, Structured, Unreadable, Worker};
use lapse_policy::{printable, printable_json};
use lapse_workers::{WrongCall, settings};
use serde_json::Value;

use crate::common::output::say;

pub(crate) const SOURCE: &str = "lapse-cli";

#[derive(clap::Args)]
#[command(after_help = r#"Example:
  lapse send account.deletion_requested '{"account_id": 42, "actor": {"id": 42, "role": "user"}}'"#)]
pub(crate) struct Send {
    /// The event's type
    #[arg(value_name = "TYPE", value_parser = event_types())]
    event_type: String,
    /// The event's `data` as JSON, or - to read it from standard input
    data: String,
    /// The event's id [default: a new one]
    #[arg(long)]
    id: Option<String>,
    /// The event's source
    #[arg(long, default_value = SOURCE)]
    source: String,
    /// When it happened, like 2026-12-20T09:00:00Z [default: now]
    #[arg(long, value_parser = |text: &str| text.parse().or_else(|_| lapse_events::parse_time(text)))]
    time: Option<DateTime<Utc>>,
    /// Check and print the event, but don't publish it
    #[arg(long)]
    dry_run: bool,
}

fn event_types() -> PossibleValuesParser {
    Worker::ALL.into_iter().flat_map(Worker::event_types).copied().collect::<Vec<_>>().into()
}

impl Send {
    pub(crate) async fn run(self) -> Result<()> {
        let id = self.id.clone().unwrap_or_else(|| uuid::Uuid::now_v7().to_string());
        let json = self.compose(&id)?;
        if self.dry_run {
            say(printable_json(&json));
            return Ok(());
        }
        publish(settings::broker()?, &self.event_type, &id, json).await?;
        say(printable(&id));
        Ok(())
    }

    fn compose(&self, id: &str) -> Result<String> {
        let mut data = self.data.clone().into_bytes();
        if self.data == "-" {
            data.clear();
            let mut input = std::io::stdin().take(2 * MAX_BODY_BYTES as u64 + 4);
            input.read_to_end(&mut data).context("can't read standard input")?;
            // What can't be decoded is left for the event's own error.
            data = lapse_text::decode(&data).map_or(data, String::into_bytes);
        }
        let data = &lapse_events::parse_json(&data).map_err(unreadable)?;
        let (source, event_type) = (&self.source, &self.event_type);
        let time = self.time.unwrap_or_else(Utc::now);
        Ok(Checked::new(Structured { id, source, event_type, time, data })?.json)
    }
}

fn unreadable(cause: Unreadable) -> WrongCall {
    WrongCall(format!("the event is unreadable: {cause}"))
}

/// An event that no worker would dead-letter on sight.
pub(crate) struct Checked {
    pub(crate) json: String,
    pub(crate) event: Event,
}

impl Checked {
    pub(crate) fn new(event: Structured<'_, Value>) -> Result<Self, WrongCall> {
        let json = event.to_json();
        let routing_key = event.event_type.to_owned();
        let message = Message { routing_key, body: json.clone().into(), ..Message::default() };
        Ok(Self { json, event: Event::read(&message).map_err(unreadable)? })
    }
}

pub(crate) async fn publish(
    broker: Broker,
    event_type: &str,
    id: &str,
    json: String,
) -> Result<()> {
    let outbound = Outbound::new(&broker.names, Destination::Incoming(event_type), id, json, None);
    let publisher = Publisher::new(broker);
    publisher.publish(&[outbound]).await.map_err(|error| match error {
        lapse_broker::Error::Missing(cause) => anyhow!("{cause}: run `lapse setup` first"),
        other => anyhow!("can't publish to the server in AMQP_URL: {other}"),
    })?;
    publisher.close().await;
    Ok(())
}

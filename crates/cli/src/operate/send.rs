//! `lapse send`.

use std::io::Read;

use anyhow::{Context, anyhow};
use chrono::{DateTime, Utc};
use clap::builder::PossibleValuesParser;
use lapse_broker::{Broker, Destination, Outbound, Publisher};
use lapse_events::{Event, MAX_BODY_BYTES, Message, Structured, Unreadable, Worker};
use lapse_policy::printable;
use lapse_workers::{WrongCall, printable_json, settings};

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
    /// When it happened, as RFC 3339 [default: now]
    #[arg(long)]
    time: Option<DateTime<Utc>>,
    /// Check and print the event, but don't publish it
    #[arg(long)]
    dry_run: bool,
}

fn event_types() -> PossibleValuesParser {
    Worker::ALL.into_iter().flat_map(Worker::event_types).copied().collect::<Vec<_>>().into()
}

impl Send {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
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

    /// Refuses here what a worker would dead-letter on sight.
    fn compose(&self, id: &str) -> anyhow::Result<String> {
        let mut data = self.data.clone().into_bytes();
        if self.data == "-" {
            data.clear();
            let mut input = std::io::stdin().take(MAX_BODY_BYTES as u64 + 1);
            input.read_to_end(&mut data).context("can't read standard input")?;
        }
        let unreadable = |cause: Unreadable| WrongCall(format!("the event is unreadable: {cause}"));
        let data = &lapse_events::parse_json(&data).map_err(unreadable)?;
        let (source, event_type) = (&self.source, &self.event_type);
        let time = self.time.unwrap_or_else(Utc::now);
        let json = Structured { id, source, event_type, time, data }.to_json();
        let (routing_key, body) = (event_type.clone(), json.clone().into());
        let message = Message { routing_key, body, ..Message::default() };
        Event::read(&message).map_err(unreadable)?;
        Ok(json)
    }
}

pub(crate) async fn publish(
    broker: Broker,
    event_type: &str,
    id: &str,
    json: String,
) -> anyhow::Result<()> {
    let outbound = Outbound::new(&broker.names, Destination::Incoming(event_type), id, json, None);
    let publisher = Publisher::new(broker);
    publisher.publish(&[outbound]).await.map_err(|error| match error {
        lapse_broker::Error::Missing(cause) => anyhow!("{cause}: run `lapse setup` first"),
        other => anyhow!("can't publish to the server in AMQP_URL: {other}"),
    })?;
    publisher.close().await;
    Ok(())
}

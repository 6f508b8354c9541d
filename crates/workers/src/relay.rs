//! Sends one lane of the outbox to the broker. The lane of commands also wakes the runs whose time has come.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use lapse_broker::{Destination, Names, Outbound, Pauses, Publisher};
use lapse_events::{Structured, Worker};
use lapse_ledger::outbox::{self, Entry, Lane};
use lapse_ledger::{Ledger, Patience, Tx, leavings, runs, watched};
use serde_json::Value;
use tokio_util::sync::CancellationToken;

/// How soon a parked run, or what another process has left in the outbox, is noticed. There is one for each [`Lane`].
const POLL_EVERY: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(1)];
const MESSAGES_PER_ROUND: i64 = 200;

pub(crate) struct Relay {
    pub(crate) ledger: Ledger,
    pub(crate) publisher: Arc<Publisher>,
    pub(crate) names: Names,
    pub(crate) lane: Lane,
}

impl Relay {
    /// Runs until `stop`, and then once more.
    pub(crate) async fn run(&self, stop: &CancellationToken) {
        let mut pauses = Pauses::default();
        // Connects now, so that the first message doesn't wait. The loop reports any failure.
        stop.run_until_cancelled(self.publisher.publish(&[])).await;
        loop {
            let is_last = stop.is_cancelled();
            let pause = match watched(self.flush(is_last)).await {
                Ok(()) => {
                    pauses = Pauses::default();
                    POLL_EVERY[self.lane as usize]
                }
                Err(error) => {
                    tracing::warn!(error = format!("{error:#}"), "can't relay the outbox yet");
                    pauses.next_pause()
                }
            };
            if is_last {
                return;
            }
            stop.run_until_cancelled(tokio::time::timeout(
                pause,
                self.ledger.outbox_written(self.lane),
            ))
            .await;
        }
    }

    async fn flush(&self, just_once: bool) -> anyhow::Result<()> {
        while outbox::has_work(&self.ledger, self.lane).await? {
            if self.lane == Lane::Commands {
                let mut tx = self.ledger.begin(Patience::Long).await?;
                runs::send_due_commands(&mut tx).await?;
                leavings::send_due_commands(&mut tx).await?;
                tx.commit().await?;
            }
            let mut tx = self.ledger.begin(Patience::Long).await?;
            let entries = outbox::oldest(&mut tx, self.lane, MESSAGES_PER_ROUND).await?;
            self.send(&mut tx, &entries).await?;
            tx.commit().await?;
            if just_once || entries.len() < MESSAGES_PER_ROUND as usize {
                break;
            }
        }
        Ok(())
    }

    async fn send(&self, tx: &mut Tx, entries: &[Entry]) -> anyhow::Result<()> {
        let mut messages =
            entries.iter().map(|entry| self.outbound(entry)).collect::<Result<Vec<_>, _>>()?;
        let spans: Vec<_> = messages.iter_mut().map(Outbound::start_span).collect();
        let outcomes = self.publisher.publish_each(&messages).await;
        for (place, span) in spans.into_iter().enumerate() {
            if !outcomes.as_ref().is_ok_and(|all| all[place].is_ok()) {
                span.record("otel.status_code", "ERROR");
            }
        }
        let (mut sent, mut refused) = (Vec::new(), Vec::<(_, String)>::new());
        for (entry, outcome) in entries.iter().zip(outcomes?) {
            let Err(error) = outcome else {
                sent.push(entry);
                continue;
            };
            let route = route(entry);
            if refused.iter().all(|(_, known)| *known != route) {
                tracing::warn!(route, %error, "a message is refused, and waits in the outbox");
            }
            refused.push((entry, route));
        }
        outbox::put_off(tx, &refused).await?;
        Ok(outbox::remove(tx, &sent).await?)
    }

    fn outbound(&self, entry: &Entry) -> anyhow::Result<Outbound> {
        let (id, data) = (entry.id.to_string(), &entry.data);
        let (to, json) = match &entry.event_type {
            Some(event_type) => {
                let (source, time) = (self.names.namespace(), entry.created_at);
                let event = Structured { id: &id, source, event_type, time, data };
                (Destination::Outgoing(event_type, narrow_key(event_type, data)), event.to_json())
            }
            None => {
                let worker = entry.worker.as_deref().and_then(Worker::named);
                let worker = worker.context("a command is for a newer release's worker")?;
                (Destination::Worker(worker), data.to_string())
            }
        };
        Ok(Outbound::new(&self.names, to, &id, json, entry.traceparent.as_deref()))
    }
}

/// Messages with the same route reach the same queues.
fn route(entry: &Entry) -> String {
    let of_event = |own: &String| narrow_key(own, &entry.data).unwrap_or_else(|| own.clone());
    entry.event_type.as_ref().map(of_event).or_else(|| entry.worker.clone()).unwrap_or_default()
}

/// A second routing key, by which a listener can be allowed only the answers to what it may publish, and nothing about
/// holds and court orders.
fn narrow_key(event_type: &str, data: &Value) -> Option<String> {
    let about = match event_type {
        "retention.confirmed" if data["override_id"].is_null() => "setting",
        "retention.confirmed" => "override",
        "notification.requested" => data["kind"].as_str()?,
        "event.accepted" | "request.refused" | "event.rejected" => {
            data["event_type"].as_str().filter(|about| Worker::for_type(about).is_some())?
        }
        _ => return None,
    };
    Some(format!("{event_type}.{about}"))
}

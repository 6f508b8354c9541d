//! Publishes `timer.fired` once for each job and slot.
//!
//! The event's id names the slot, so one that a crash makes the scheduler send again counts once.

use std::sync::Arc;
use std::time::Duration;

use chrono::{DateTime, SecondsFormat, Utc};
use lapse_broker::{Destination, Names, Outbound, Publisher};
use lapse_events::Structured;
use lapse_ledger::schedule::{self, JobSlot};
use lapse_ledger::{Ledger, Patience, watched};
use lapse_policy::Policy;
use lapse_rulebook::cached_policy;
use serde_json::json;
use tokio_util::sync::CancellationToken;

const LOOK_EVERY: Duration = Duration::from_secs(1);

pub(crate) struct Scheduler {
    pub(crate) ledger: Ledger,
    pub(crate) publisher: Arc<Publisher>,
    pub(crate) names: Names,
}

impl Scheduler {
    pub(crate) async fn run(self, stop: CancellationToken) {
        tracing::info!("scheduling");
        let mut known = None;
        while !stop.is_cancelled() {
            match watched(self.fire_due(&mut known)).await {
                Ok(()) => tracing::debug!("looked at the schedule"),
                Err(error) => tracing::warn!(error = format!("{error:#}"), "can't schedule yet"),
            }
            stop.run_until_cancelled(tokio::time::sleep(LOOK_EVERY)).await;
        }
    }

    async fn fire_due(&self, known: &mut Option<(i32, Policy)>) -> anyhow::Result<()> {
        let mut tx = self.ledger.begin(Patience::Long).await?;
        let (_, policy) = cached_policy(&mut tx, known).await?;
        let jobs: Vec<_> = policy.jobs.keys().map(String::as_str).collect();
        let source = format!("{}.scheduler", self.names.namespace());
        let slots = schedule::lock(&mut tx, &jobs, &source).await?;
        let now = tx.now().await?;

        let mut timers = Vec::new();
        for last in slots {
            let latest = policy.jobs.get(&last.job).and_then(|job| job.schedule.latest_slot(now));
            let Some((slot, id)) = next_event(&last, latest) else { continue };
            schedule::fired(&mut tx, &last.job, slot, &id).await?;
            // Several namespaces may share the incoming exchange.
            let data = &json!({ "job": last.job, "namespace": self.names.namespace() });
            let (event_type, to) = ("timer.fired", Destination::Incoming("timer.fired"));
            let json =
                Structured { id: &id, source: &source, event_type, time: now, data }.to_json();
            timers.push(Outbound::new(&self.names, to, &id, json, None));
            tracing::info!(job = last.job, %slot, "firing");
        }
        let outcomes = if timers.is_empty() {
            Vec::new()
        } else {
            self.publisher.publish_each(&timers).await?
        };
        for outcome in outcomes {
            match outcome {
                // The queue that refuses may be another listener's. An event that has not arrived is sent again later.
                Err(error @ lapse_broker::Error::Unavailable(_)) => {
                    tracing::warn!(%error, "a timer is refused")
                }
                outcome => outcome?,
            }
        }
        Ok(tx.commit().await?)
    }
}

/// However many slots have passed, one event covers them.
fn next_event(last: &JobSlot, latest: Option<DateTime<Utc>>) -> Option<(DateTime<Utc>, String)> {
    let due = latest.filter(|slot| *slot > last.slot);
    match (&last.in_flight, due) {
        (Some(id), Some(slot)) => Some((slot, id.clone())),
        (Some(id), None) if last.may_be_lost => Some((last.slot, id.clone())),
        (None, Some(slot)) if !last.is_running => {
            let time = slot.to_rfc3339_opts(SecondsFormat::Secs, true);
            Some((slot, format!("{}@{time}", last.job)))
        }
        _ => None,
    }
}

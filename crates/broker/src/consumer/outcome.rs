//! Handles one delivery, and then acknowledges, retries or dead-letters it, or leaves it unsettled.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::{Duration, Instant};

use chrono::Utc;
use futures_util::FutureExt;
use lapin::Acker;
use lapse_events::Worker;
use tokio_util::sync::CancellationToken;
use tracing::Span;

use crate::delivery::Cause;
use crate::in_hand::{InHand, Ticket};
use crate::pages::acknowledge;
use crate::{Broker, Outbound, Pauses, Publisher, Received, Retries, trace};

/// The holds queue has one retry queue, in which a message waits behind those with a longer delay.
const LONGEST_DELAY_OF_HOLDS: Duration = Duration::from_secs(10);
/// After a message has met a lock for the first time, and after any later time.
const DELAYS_FOR_LOCK: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(5)];
const GIVE_UP_AFTER_RETURNS: u32 = 20;

const OUTCOMES: [&str; 4] = ["handled", "unreadable", "failed", "outage"];

/// Prometheus sees no increase in a series that first appears above zero.
pub fn start_counters(worker: Worker) {
    let queue = worker.as_str();
    for outcome in OUTCOMES {
        metrics::counter!("lapse_deliveries_total", "queue" => queue, "outcome" => outcome)
            .increment(0);
    }
    let _ = metrics::histogram!("lapse_delivery_seconds", "queue" => queue);
}

/// Why a handler failed. Each variant has a reason that is safe to log.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub enum Failure {
    /// Trying again can't help, so the message is dead-lettered at once.
    Unreadable(String),
    /// The message is retried after a delay, and is dead-lettered when its retries run out.
    Transient(String),
    /// The message is retried after a delay, for as long as the lock lasts.
    Locked(String),
    /// A server is down. The message waits, and uses up no retries.
    Outage(String),
}

/// What becomes of a message that has failed.
#[derive(Clone, Copy, PartialEq)]
pub enum Fate {
    Retried,
    Dead,
}

pub trait Handler: Send + Sync + 'static {
    fn handle(&self, received: &Received) -> impl Future<Output = Result<(), Failure>> + Send;

    /// This is repeated until it succeeds, and only then does the message leave its queue.
    fn record_failure(
        &self,
        received: &Received,
        reason: &str,
        fate: Fate,
    ) -> impl Future<Output = Result<(), Failure>> + Send;
}

pub struct Consumer<H> {
    pub broker: Broker,
    pub publisher: Arc<Publisher>,
    pub worker: Worker,
    /// How many deliveries are handled at once. The holds queue ignores it.
    pub prefetch: u16,
    pub retries: Retries,
    pub handler: H,
    pub in_hand: Arc<InHand>,
}

/// The signals that end a delivery's waits.
#[derive(Clone)]
pub(super) struct Signals {
    /// The worker is stopping. Only this ends the wait for an outage, and no new subscription starts
    /// before then. Otherwise the broker's consumer time-out would take the message back again and
    /// again, until it counted as poison.
    pub(super) stop: CancellationToken,
    /// The worker stops, or has lost the queue.
    pub(super) leaving: CancellationToken,
    /// The subscription is lost, so the broker has its messages back.
    pub(super) lost: CancellationToken,
}

impl<H: Handler> Consumer<H> {
    pub(super) async fn settle(
        self: Arc<Self>,
        mut received: Received,
        acker: Acker,
        ticket: Ticket,
        signals: Signals,
    ) {
        let is_concluded = self.conclude(&mut received, &ticket, &signals).await.is_some();
        if is_concluded && acknowledge(&acker).await.is_err() {
            tracing::warn!("could not acknowledge, so the message will come again");
        }
    }

    /// `None` leaves the message with the broker, to be delivered again.
    async fn conclude(
        &self,
        received: &mut Received,
        ticket: &Ticket,
        signals: &Signals,
    ) -> Option<()> {
        let Signals { stop, leaving, .. } = signals;
        let (names, mut pauses) = (&self.broker.names, Pauses::default());
        let failure = loop {
            match self.attempt(received).await.inspect_err(|failure| ticket.note(failure)) {
                Ok(()) => return Some(()),
                Err(Failure::Outage(reason)) => {
                    tracing::warn!(reason, "waiting out an outage");
                    pause(pauses.next_pause(), stop).await?;
                }
                // The broker has it back, and its next delivery decides.
                Err(_) if received.is_lost() => return None,
                Err(failure) => break failure,
            }
        };
        Span::current().record("otel.status_code", "ERROR");
        let (reason, delay) = (failure.to_string(), self.delay_after(&failure, received));
        let fate = if delay.is_some() { Fate::Retried } else { Fate::Dead };
        self.record(received, &reason, fate, ticket, stop)
            .await
            .filter(|()| !received.is_lost())?;
        if let Some(delay) = delay {
            tracing::warn!(reason, failures = received.failures, "will retry");
            return self.send(received.for_retry(names, self.worker, delay), ticket, leaving).await;
        }
        let cause = Cause {
            reason: &reason,
            attempts: Some(received.failures),
            failed_at: Some(Utc::now()),
        };
        self.send(received.for_dead_letter(names, self.worker, cause), ticket, leaving).await?;
        tracing::error!(reason, "dead-lettered");
        Some(())
    }

    /// Counts the failure. `None` if the message is not to be tried again.
    fn delay_after(&self, failure: &Failure, received: &mut Received) -> Option<Duration> {
        if let Failure::Locked(_) = failure {
            return Some(DELAYS_FOR_LOCK[usize::from(received.is_retry())]);
        }
        received.failures = received.failures.saturating_add(1);
        let delay = self
            .retries
            .delay_after(received.failures)
            .filter(|_| matches!(failure, Failure::Transient(_)))?;
        Some(if self.worker == Worker::Holds { delay.min(LONGEST_DELAY_OF_HOLDS) } else { delay })
    }

    pub(super) async fn record(
        &self,
        received: &Received,
        reason: &str,
        fate: Fate,
        ticket: &Ticket,
        stop: &CancellationToken,
    ) -> Option<()> {
        let mut pauses = Pauses::default();
        while let Err(failure) =
            catch_panic(self.handler.record_failure(received, reason, fate)).await
        {
            tracing::warn!(reason = failure.to_string(), "can't record a failure yet");
            ticket.note(&failure);
            pause(pauses.next_pause(), stop).await?;
        }
        Some(())
    }

    async fn attempt(&self, received: &Received) -> Result<(), Failure> {
        let began = Instant::now();
        let queue = self.worker.as_str();
        let result = match received.returns {
            ..GIVE_UP_AFTER_RETURNS => catch_panic(self.handler.handle(received)).await,
            returns => Err(Failure::Unreadable(format!(
                "{returns} workers died or lost the broker while they had this message"
            ))),
        };
        let [handled, unreadable, failed, outage] = OUTCOMES;
        let outcome = match result {
            Ok(()) => handled,
            Err(Failure::Unreadable(_)) => unreadable,
            Err(Failure::Transient(_) | Failure::Locked(_)) => failed,
            Err(Failure::Outage(_)) => outage,
        };
        metrics::counter!("lapse_deliveries_total", "queue" => queue, "outcome" => outcome)
            .increment(1);
        metrics::histogram!("lapse_delivery_seconds", "queue" => queue).record(began.elapsed());
        result
    }

    async fn send(
        &self,
        mut outbound: Outbound,
        ticket: &Ticket,
        leaving: &CancellationToken,
    ) -> Option<()> {
        let mut pauses = Pauses::default();
        // A retry of a message that came with no trace joins the trace of its first attempt.
        outbound.trace_by_default(trace::current());
        while let Err(error) = self.publisher.publish(std::slice::from_ref(&outbound)).await {
            tracing::warn!(%error, "can't pass the message on yet");
            ticket.note(&error);
            pause(pauses.next_pause(), leaving).await?;
        }
        Some(())
    }
}

/// A panic fails its own message, and no other.
async fn catch_panic(work: impl Future<Output = Result<(), Failure>>) -> Result<(), Failure> {
    let outcome = AssertUnwindSafe(work).catch_unwind().await;
    outcome.unwrap_or_else(|_| Err(Failure::Transient("the handler panicked".to_owned())))
}

async fn pause(duration: Duration, leaving: &CancellationToken) -> Option<()> {
    leaving.run_until_cancelled(tokio::time::sleep(duration)).await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_is_a_failure_of_its_own_message() {
        let outcome = catch_panic(async { panic!("a fault") }).now_or_never();
        assert!(matches!(outcome, Some(Err(Failure::Transient(_)))));
    }
}

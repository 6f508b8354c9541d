//! Consumes one worker's queue, and gives every delivery one of its endings.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use futures_util::{FutureExt, StreamExt};
use lapin::options::{BasicAckOptions, BasicConsumeOptions, BasicQosOptions};
use lapin::types::FieldTable;
use lapin::{Acker, Channel};
use lapse_events::Worker;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tracing::{Instrument, Span};

use crate::connection::{Line, in_time};
use crate::{Broker, Error, Outbound, Pauses, Publisher, Received, Retries, trace};

/// The holds queue is retried in place, with every later hold waiting behind the message.
const LONGEST_DELAY_IN_PLACE: Duration = Duration::from_secs(10);

/// How often a message has come back unacknowledged. Once is any restart.
const SUSPECT_AFTER_RETURNS: u32 = 2;
const GIVE_UP_AFTER_RETURNS: u32 = 20;

static CONSUMING: AtomicUsize = AtomicUsize::new(0);

/// How many queues this process is subscribed to.
pub fn consuming() -> usize {
    CONSUMING.load(Ordering::Relaxed)
}

/// Each holds a reason that is safe to log.
#[derive(Debug)]
pub enum Failure {
    /// Trying again can't help. Straight to the dead-letter queue.
    Unreadable(String),
    /// Tried again after a delay, and in the end dead-lettered.
    Transient(String),
    /// No fault of the message. It waits, and uses up no retries.
    Outage(String),
}

pub trait Handler: Send + Sync + 'static {
    fn handle(&self, received: &Received) -> impl Future<Output = Result<(), Failure>> + Send;

    /// Repeated until it succeeds, and only then is the message dead-lettered.
    fn before_dead_letter(
        &self,
        received: &Received,
        reason: &str,
    ) -> impl Future<Output = Result<(), Failure>> + Send;
}

pub struct Consumer<H> {
    pub broker: Broker,
    pub publisher: Arc<Publisher>,
    pub worker: Worker,
    /// Also how many deliveries are handled at once. The holds queue ignores it.
    pub prefetch: u16,
    pub retries: Retries,
    pub handler: H,
}

impl<H: Handler> Consumer<H> {
    /// Consumes, and reconnects, until `stop`. Then it lets the deliveries in hand finish.
    pub async fn run(self, stop: CancellationToken) {
        let consumer = Arc::new(self);
        let queue = consumer.broker.names.queue(consumer.worker);
        let mut pauses = Pauses::default();
        while let Some(subscribed) = stop.run_until_cancelled(consumer.subscribe(&queue)).await {
            match subscribed {
                Ok((line, deliveries)) => {
                    tracing::info!(queue, "consuming");
                    pauses = Pauses::default();
                    consumer.drain(&queue, (&line.channel, deliveries), &stop).await;
                    line.close().await;
                }
                Err(error) => tracing::warn!(queue, %error, "can't consume yet"),
            }
            stop.run_until_cancelled(tokio::time::sleep(pauses.next_pause())).await;
        }
    }

    async fn subscribe(&self, queue: &str) -> Result<(Line, lapin::Consumer), Error> {
        let line = self.broker.open(self.worker.as_str()).await?;
        let deliveries = consume(&line.channel, queue, 1).await?;
        Ok((line, deliveries))
    }

    /// A crash counts against every message in hand. So this takes one at a time, until it has one
    /// that no crash is suspected of.
    async fn drain(
        self: &Arc<Self>,
        queue: &str,
        (channel, mut deliveries): (&Channel, lapin::Consumer),
        stop: &CancellationToken,
    ) {
        let leaving = stop.child_token();
        let mut in_hand = JoinSet::new();
        let mut may_widen = self.worker != Worker::Holds && self.prefetch > 1;
        CONSUMING.fetch_add(1, Ordering::Relaxed);
        // A broker that cancels the consumer ends the stream with no error.
        while let Some(Some(Ok(delivery))) = stop.run_until_cancelled(deliveries.next()).await {
            while in_hand.try_join_next().is_some() {}
            let (received, acker) = Received::new(&self.broker.names, delivery);
            if may_widen && received.returns < SUSPECT_AFTER_RETURNS {
                let widened = async {
                    in_time(channel.basic_cancel(deliveries.tag(), Default::default())).await?;
                    consume(channel, queue, self.prefetch).await
                };
                let Ok(widened) = widened.await else { break };
                (deliveries, may_widen) = (widened, false);
            }
            let span = trace::processing(queue, &received.message);
            in_hand.spawn(self.clone().settle(received, acker, leaving.clone()).instrument(span));
        }
        CONSUMING.fetch_sub(1, Ordering::Relaxed);
        if !stop.is_cancelled() {
            tracing::warn!(queue, "lost the queue");
        }
        leaving.cancel();
        while in_hand.join_next().await.is_some() {}
    }

    async fn settle(
        self: Arc<Self>,
        mut received: Received,
        acker: Acker,
        leaving: CancellationToken,
    ) {
        if self.conclude(&mut received, &leaving).await.is_some()
            && !matches!(acker.ack(BasicAckOptions::default()).await, Ok(true))
        {
            tracing::warn!("could not acknowledge, so the message will come again");
        }
    }

    /// `None` leaves the message with the broker, to be delivered again.
    async fn conclude(&self, received: &mut Received, leaving: &CancellationToken) -> Option<()> {
        let names = &self.broker.names;
        let mut pauses = Pauses::default();
        let reason = loop {
            let failure = match self.attempt(received).await {
                Ok(()) => return Some(()),
                Err(Failure::Outage(reason)) => {
                    tracing::warn!(reason, "waiting out an outage");
                    pause(pauses.next_pause(), leaving).await?;
                    continue;
                }
                Err(failure) => failure,
            };
            Span::current().record("otel.status_code", "ERROR");
            received.failures = received.failures.saturating_add(1);
            let delay = self.retries.delay_after(received.failures);
            let (Failure::Transient(reason), Some(delay)) = (&failure, delay) else {
                break failure.into_reason();
            };
            tracing::warn!(reason, failures = received.failures, "will retry");
            if self.worker != Worker::Holds {
                return self.send(received.for_retry(names, self.worker, delay), leaving).await;
            }
            pause(delay.min(LONGEST_DELAY_IN_PLACE), leaving).await?;
        };

        while let Err(failure) = guarded(self.handler.before_dead_letter(received, &reason)).await {
            tracing::warn!(reason = failure.into_reason(), "can't record a dead letter yet");
            pause(pauses.next_pause(), leaving).await?;
        }
        self.send(received.for_dead_letter(names, self.worker, &reason), leaving).await?;
        tracing::error!(reason, "dead-lettered");
        Some(())
    }

    async fn attempt(&self, received: &Received) -> Result<(), Failure> {
        let (began, queue) = (Instant::now(), self.worker.as_str());
        let result = match received.returns {
            ..GIVE_UP_AFTER_RETURNS => guarded(self.handler.handle(received)).await,
            returns => Err(Failure::Unreadable(format!(
                "{returns} workers died or lost the broker while they had this message"
            ))),
        };
        let outcome = match result {
            Ok(()) => "handled",
            Err(Failure::Unreadable(_)) => "unreadable",
            Err(Failure::Transient(_)) => "failed",
            Err(Failure::Outage(_)) => "outage",
        };
        metrics::counter!("lapse_deliveries_total", "queue" => queue, "outcome" => outcome)
            .increment(1);
        metrics::histogram!("lapse_delivery_seconds", "queue" => queue).record(began.elapsed());
        result
    }

    async fn send(&self, outbound: Outbound, leaving: &CancellationToken) -> Option<()> {
        let (mut pauses, mut outbound) = (Pauses::default(), outbound);
        // A retry of a message that came with no trace still belongs to its first attempt's.
        outbound.trace_by_default(trace::current());
        while let Err(error) = self.publisher.publish(std::slice::from_ref(&outbound)).await {
            tracing::warn!(%error, "can't pass the message on yet");
            pause(pauses.next_pause(), leaving).await?;
        }
        Some(())
    }
}

impl Failure {
    fn into_reason(self) -> String {
        let (Self::Unreadable(reason) | Self::Transient(reason) | Self::Outage(reason)) = self;
        reason
    }
}

async fn consume(channel: &Channel, queue: &str, prefetch: u16) -> Result<lapin::Consumer, Error> {
    in_time(channel.basic_qos(prefetch, BasicQosOptions::default())).await?;
    let (options, none) = (BasicConsumeOptions::default(), FieldTable::default());
    in_time(channel.basic_consume(queue.into(), "".into(), options, none)).await
}

/// A panic fails its own message, and no other.
async fn guarded(work: impl Future<Output = Result<(), Failure>>) -> Result<(), Failure> {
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
        let outcome = guarded(async { panic!("a fault") }).now_or_never();
        assert!(matches!(outcome, Some(Err(Failure::Transient(_)))));
    }
}

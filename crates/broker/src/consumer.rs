//! Consumes one worker's queue, and gives every delivery one of its endings.

use std::convert::Infallible;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use chrono::Utc;
use futures_util::FutureExt;
use lapin::options::BasicAckOptions;
use lapin::{Acker, Channel};
use lapse_events::Worker;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tracing::{Instrument, Span};

use crate::connection::{Line, in_time};
use crate::dead_letters::last_death;
use crate::delivery::Cause;
use crate::order::Order;
use crate::pages::{Pages, consume, next_delivery};
use crate::{Broker, DeadLetter, Error, Outbound, Pauses, Publisher, Received, Retries, trace};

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

struct Subscription {
    line: Line,
    deliveries: lapin::Consumer,
    sees_dropped: bool,
}

/// What ends the waiting of a delivery in hand.
#[derive(Clone)]
struct Ends {
    /// Only this ends the wait for an outage, and until then nothing more is taken. Otherwise the
    /// broker's consumer time-out would take the message back again and again, and count it as poison.
    stop: CancellationToken,
    /// The worker stops, or has lost the queue.
    leaving: CancellationToken,
    lost: CancellationToken,
}

impl<H: Handler> Consumer<H> {
    /// Consumes, and reconnects, until `stop`. Then it lets the deliveries in hand finish.
    pub async fn run(self, stop: CancellationToken) {
        let consumer = Arc::new(self);
        let queue = consumer.broker.names.queue(consumer.worker);
        let mut pauses = Pauses::default();
        while let Some(subscribed) = stop.run_until_cancelled(consumer.subscribe(&queue)).await {
            match subscribed {
                Ok(subscription) => {
                    tracing::info!(queue, "consuming");
                    pauses = Pauses::default();
                    consumer.serve(&queue, subscription, &stop).await;
                }
                Err(error) => tracing::warn!(queue, %error, "can't consume yet"),
            }
            stop.run_until_cancelled(tokio::time::sleep(pauses.next_pause())).await;
        }
    }

    async fn subscribe(&self, queue: &str) -> Result<Subscription, Error> {
        let line = self.broker.open(self.worker.as_str()).await?;
        let mut sees_dropped = self.worker == Worker::Holds;
        if sees_dropped && let Some(shortfall) = self.broker.names.shortfall(&line).await? {
            tracing::warn!(shortfall);
            sees_dropped = false;
        }
        let deliveries = consume(&line.channel, queue, 1).await?;
        Ok(Subscription { line, deliveries, sees_dropped })
    }

    async fn serve(
        self: &Arc<Self>,
        queue: &str,
        mut subscription: Subscription,
        stop: &CancellationToken,
    ) {
        let ends = Ends {
            stop: stop.clone(),
            leaving: stop.child_token(),
            lost: CancellationToken::new(),
        };
        let mut in_hand = JoinSet::new();
        CONSUMING.fetch_add(1, Ordering::Relaxed);
        let taking = self.take(queue, &mut subscription, &mut in_hand, &ends);
        let lost = stop.run_until_cancelled(taking).await;
        CONSUMING.fetch_sub(1, Ordering::Relaxed);
        ends.leaving.cancel();
        if let Some(Err(error)) = lost {
            tracing::warn!(queue, %error, "lost the queue");
            ends.lost.cancel();
            subscription.line.close().await;
        }
        while in_hand.join_next().await.is_some() {}
        // Before the consumer is dropped, which would cancel it: the next holds worker would then get
        // a marker while this one still had the hold before it.
        subscription.line.close().await;
    }

    /// A crash counts against every message in hand. So this takes one at a time, until it has one
    /// that no crash is suspected of.
    async fn take(
        self: &Arc<Self>,
        queue: &str,
        Subscription { line, deliveries, sees_dropped }: &mut Subscription,
        in_hand: &mut JoinSet<()>,
        ends: &Ends,
    ) -> Result<Infallible, Error> {
        let (channel, names) = (&line.channel, &self.broker.names);
        let mut order = (self.worker == Worker::Holds).then(|| Order::new(names, &self.publisher));
        let mut may_widen = order.is_none() && self.prefetch > 1;
        loop {
            let mut next = Received::new(names, next_delivery(deliveries).await?);
            while in_hand.try_join_next().is_some() {}
            if let Some(order) = &mut order {
                next = order.vet(next, deliveries).await?;
            }
            if *sees_dropped {
                self.record_dropped(channel, &ends.stop).await?;
            }
            let (mut received, acker) = next;
            received.lost = ends.lost.clone();
            if may_widen && received.returns < SUSPECT_AFTER_RETURNS {
                in_time(channel.basic_cancel(deliveries.tag(), Default::default())).await?;
                (*deliveries, may_widen) = (consume(channel, queue, self.prefetch).await?, false);
            }
            let span = trace::processing(queue, &received.message);
            in_hand.spawn(self.clone().settle(received, acker, ends.clone()).instrument(span));
        }
    }

    /// The broker dead-letters a message by itself when it expires, or is past a policy's limit.
    async fn record_dropped(
        &self,
        channel: &Channel,
        stop: &CancellationToken,
    ) -> Result<(), Error> {
        let names = &self.broker.names;
        let mut pages = Pages::open(channel, names.dropped_queue()).await?;
        while pages.left > 0 {
            for delivery in pages.next().await? {
                let is_by_broker = last_death(&delivery).is_some();
                let letter = DeadLetter::new(names, self.worker, delivery);
                if is_by_broker {
                    let recorded = self.record(&letter.received, &letter.reason, stop).await;
                    recorded.ok_or(Error::Unavailable("the worker is stopping".into()))?;
                    tracing::error!(reason = letter.reason, "dead-lettered");
                }
                letter.remove().await?;
            }
        }
        Ok(())
    }

    async fn settle(self: Arc<Self>, mut received: Received, acker: Acker, ends: Ends) {
        if self.conclude(&mut received, &ends).await.is_some()
            && !matches!(acker.ack(BasicAckOptions::default()).await, Ok(true))
        {
            tracing::warn!("could not acknowledge, so the message will come again");
        }
    }

    /// `None` leaves the message with the broker, to be delivered again.
    async fn conclude(&self, received: &mut Received, ends: &Ends) -> Option<()> {
        let Ends { stop, leaving, .. } = ends;
        let names = &self.broker.names;
        let mut pauses = Pauses::default();
        let reason = loop {
            let failure = match self.attempt(received).await {
                Ok(()) => return Some(()),
                Err(Failure::Outage(reason)) => {
                    tracing::warn!(reason, "waiting out an outage");
                    pause(pauses.next_pause(), stop).await?;
                    continue;
                }
                // The broker has it back, and its next delivery decides.
                Err(_) if received.is_lost() => return None,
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

        self.record(received, &reason, stop).await.filter(|()| !received.is_lost())?;
        let (attempts, failed_at) = (Some(received.failures), Some(Utc::now()));
        let cause = Cause { reason: &reason, attempts, failed_at };
        self.send(received.for_dead_letter(names, self.worker, cause), leaving).await?;
        tracing::error!(reason, "dead-lettered");
        Some(())
    }

    async fn record(
        &self,
        received: &Received,
        reason: &str,
        stop: &CancellationToken,
    ) -> Option<()> {
        let mut pauses = Pauses::default();
        while let Err(failure) = guarded(self.handler.before_dead_letter(received, reason)).await {
            tracing::warn!(reason = failure.into_reason(), "can't record a dead letter yet");
            pause(pauses.next_pause(), stop).await?;
        }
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

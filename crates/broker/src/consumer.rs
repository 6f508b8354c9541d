//! Consumes one worker's queue.

mod outcome;

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use lapin::Channel;
use lapse_events::Worker;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use self::outcome::Signals;
pub use self::outcome::{Consumer, Failure, Fate, Handler, start_counters};
use crate::connection::{Session, with_timeout};
use crate::dead_letters::last_death;
use crate::order_check::OrderCheck;
use crate::pages::{Pages, consume, next_delivery};
use crate::topology::shortfall;
use crate::{DeadLetter, Error, Pauses, Received, Result, trace};

/// A message that has come back unacknowledged this often may be crashing the worker. Any restart
/// causes one return.
const SUSPECT_AFTER_RETURNS: u32 = 2;

static CONSUMING: AtomicUsize = AtomicUsize::new(0);

/// How many queues this process is subscribed to.
pub fn consuming() -> usize {
    CONSUMING.load(Ordering::Relaxed)
}

struct Subscription {
    queue: String,
    session: Session,
    deliveries: lapin::Consumer,
    sees_dropped: bool,
}

impl<H: Handler> Consumer<H> {
    /// Consumes, and reconnects, until `stop`. Then it lets the deliveries in flight finish.
    pub async fn run(self, stop: CancellationToken) {
        let consumer = Arc::new(self);
        let queue = consumer.broker.names.queue(consumer.worker);
        let mut pauses = Pauses::default();
        while let Some(subscribed) = stop.run_until_cancelled(consumer.subscribe(&queue)).await {
            match subscribed {
                Ok(subscription) => {
                    tracing::info!(queue, "consuming");
                    pauses = Pauses::default();
                    consumer.serve(subscription, &stop).await;
                }
                Err(error) => tracing::warn!(queue, %error, "can't consume yet"),
            }
            stop.run_until_cancelled(tokio::time::sleep(pauses.next_pause())).await;
        }
    }

    async fn subscribe(&self, queue: &str) -> Result<Subscription> {
        let session = self.broker.open_for(self.worker.as_str(), self.in_hand.clone()).await?;
        let mut sees_dropped = self.worker == Worker::Holds;
        if sees_dropped && let Some(shortfall) = shortfall(&self.broker.names, &session).await? {
            tracing::warn!(shortfall);
            sees_dropped = false;
        }
        let deliveries = consume(&session.channel, queue, 1).await?;
        Ok(Subscription { queue: queue.to_owned(), session, deliveries, sees_dropped })
    }

    async fn serve(self: &Arc<Self>, mut subscription: Subscription, stop: &CancellationToken) {
        let signals = Signals {
            stop: stop.clone(),
            leaving: stop.child_token(),
            lost: CancellationToken::new(),
        };
        let mut in_flight = JoinSet::new();
        CONSUMING.fetch_add(1, Ordering::Relaxed);
        let taking = self.take(&mut subscription, &mut in_flight, &signals);
        let lost = stop.run_until_cancelled(taking).await;
        CONSUMING.fetch_sub(1, Ordering::Relaxed);
        signals.leaving.cancel();
        if let Some(Err(error)) = lost {
            tracing::warn!(queue = subscription.queue, %error, "lost the queue");
            signals.lost.cancel();
            subscription.session.close().await;
        }
        while in_flight.join_next().await.is_some() {}
        // The connection must close before the consumer is dropped. Dropping cancels it, and the next
        // holds worker could then get a marker while this one still had an earlier hold.
        subscription.session.close().await;
    }

    /// A crash counts against every prefetched message. So this takes one message at a time, and
    /// raises the prefetch only once it gets one that is not suspected of causing crashes.
    async fn take(
        self: &Arc<Self>,
        Subscription { queue, session, deliveries, sees_dropped }: &mut Subscription,
        in_flight: &mut JoinSet<()>,
        signals: &Signals,
    ) -> Result<Infallible> {
        let channel = &session.channel;
        let names = &self.broker.names;
        let mut order =
            (self.worker == Worker::Holds).then(|| OrderCheck::new(names, &self.publisher));
        let mut may_raise_prefetch = order.is_none() && self.prefetch > 1;
        loop {
            let (mut received, mut acker) = Received::new(names, next_delivery(deliveries).await?);
            while in_flight.try_join_next().is_some() {}
            if let Some(order) = &mut order {
                (received, acker) = order.check(received, acker, deliveries).await?;
            }
            if *sees_dropped {
                self.record_dropped(channel, &signals.stop).await?;
            }
            received.lost = signals.lost.clone();
            if may_raise_prefetch && received.returns < SUSPECT_AFTER_RETURNS {
                with_timeout(channel.basic_cancel(deliveries.tag(), Default::default())).await?;
                *deliveries = consume(channel, queue, self.prefetch).await?;
                may_raise_prefetch = false;
            }
            let span = trace::processing(queue, &received.message);
            let ticket = self.in_hand.add(received.message.body.len());
            in_flight.spawn(
                self.clone().settle(received, acker, ticket, signals.clone()).instrument(span),
            );
        }
    }

    /// The broker dead-letters a message by itself when it expires, or is past a policy's limit.
    async fn record_dropped(&self, channel: &Channel, stop: &CancellationToken) -> Result<()> {
        let names = &self.broker.names;
        let mut pages = Pages::open(channel, names.dropped_queue()).await?;
        while pages.left > 0 {
            for delivery in pages.next().await? {
                let is_by_broker = last_death(&delivery).is_some();
                let letter = DeadLetter::new(names, self.worker, delivery);
                if is_by_broker {
                    let ticket = self.in_hand.add(0);
                    let recorded = self
                        .record(&letter.received, &letter.reason, Fate::Dead, &ticket, stop)
                        .await;
                    recorded.ok_or(Error::Unavailable("the worker is stopping".into()))?;
                    tracing::error!(reason = letter.reason, "dead-lettered");
                }
                letter.remove().await?;
            }
        }
        Ok(())
    }
}

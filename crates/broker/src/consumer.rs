//! Consumes one worker's queue.

mod ending;

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use lapin::Channel;
use lapse_events::Worker;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use self::ending::Ends;
pub use self::ending::{Consumer, Failure, Handler};
use crate::connection::{Line, in_time};
use crate::dead_letters::last_death;
use crate::order::Order;
use crate::pages::{Pages, consume, next_delivery};
use crate::topology::shortfall;
use crate::{DeadLetter, Error, Pauses, Received, trace};

/// How often a message has come back unacknowledged. Once is any restart.
const SUSPECT_AFTER_RETURNS: u32 = 2;

static CONSUMING: AtomicUsize = AtomicUsize::new(0);

/// How many queues this process is subscribed to.
pub fn consuming() -> usize {
    CONSUMING.load(Ordering::Relaxed)
}

struct Subscription {
    line: Line,
    deliveries: lapin::Consumer,
    sees_dropped: bool,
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
        if sees_dropped && let Some(shortfall) = shortfall(&self.broker.names, &line).await? {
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
        let (leaving, lost) = (stop.child_token(), CancellationToken::new());
        let ends = Ends { stop: stop.clone(), leaving, lost };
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
}

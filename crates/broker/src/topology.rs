//! The exchanges and queues. The broker refuses a queue whose arguments have changed, so nothing
//! that can be configured is among them.

use lapin::options::{ExchangeDeclareOptions, QueueBindOptions, QueueDeclareOptions};
use lapin::types::{AMQPValue, FieldTable};
use lapin::{Channel, ExchangeKind};
use lapse_events::Worker;
use tokio::sync::Mutex;

use crate::connection::{Session, with_timeout};
use crate::{Broker, Error, Names, Result};

/// Crashes and lost connections count against every prefetched message, so the broker's own limit
/// is only a last resort.
const DELIVERY_LIMIT: i32 = 1000;
/// Not -1, which means "unlimited" only from RabbitMQ 4.0. With no limit at all, a requeued hold
/// would go behind the markers that follow it.
const NO_DELIVERY_LIMIT: i32 = 1_000_000_000;

impl Broker {
    /// Declares everything. Safe to repeat.
    pub async fn declare(&self) -> Result<()> {
        let session = self.open("setup").await?;
        let channel = &session.channel;
        let names = &self.names;
        for (exchange, kind) in [
            (names.incoming_exchange().to_owned(), ExchangeKind::Topic),
            (names.outgoing_exchange(), ExchangeKind::Topic),
            (names.internal_exchange(), ExchangeKind::Direct),
        ] {
            // The broker's own exchanges exist already, and may only be looked at.
            let passive = exchange.starts_with("amq.");
            let options = ExchangeDeclareOptions { passive, durable: true, ..Default::default() };
            let none = FieldTable::default();
            with_timeout(channel.exchange_declare(exchange.into(), kind, options, none)).await?;
        }
        for worker in Worker::with_queues() {
            declare_worker(channel, names, worker).await?;
        }
        session.close().await;
        Ok(())
    }

    /// Fails unless the worker's queue can be reached.
    pub async fn reach(&self, worker: Worker) -> Result<()> {
        let session = self.open("start").await?;
        depth(&session.channel, &self.names.queue(worker)).await?;
        if worker == Worker::Holds {
            depth(&session.channel, &self.names.journal_queue()).await?;
            depth(&session.channel, &self.names.retry_queue(worker, 1)).await?;
        }
        session.close().await;
        Ok(())
    }

    /// A warning if the queue of dropped holds is missing, as it is until setup has declared it.
    pub async fn shortfall(&self) -> Result<Option<String>> {
        let session = self.open("start").await?;
        let shortfall = shortfall(&self.names, &session).await;
        session.close().await;
        shortfall
    }

    /// Fails unless every queue exists. The counts leave out messages that a consumer has.
    pub async fn queue_states(&self) -> Result<Vec<QueueState>> {
        let session = self.open("status").await?;
        let states = states(&self.names, &session).await?;
        session.close().await;
        Ok(states)
    }
}

#[derive(Debug, serde::Serialize)]
pub struct QueueState {
    pub queue: &'static str,
    pub ready: u32,
    pub retrying: u32,
    pub dead: u32,
    pub consumers: u32,
}

/// Keeps its connection from one look at the queues to the next.
#[derive(Default)]
pub struct QueueWatch(Mutex<Option<Session>>);

impl QueueWatch {
    pub async fn states(&self, broker: &Broker) -> Result<Vec<QueueState>> {
        let mut slot = self.0.lock().await;
        let session = match slot.take().filter(|session| session.channel.status().connected()) {
            Some(session) => session,
            None => broker.open("status").await?,
        };
        states(&broker.names, &session).await.inspect(|_| *slot = Some(session))
    }
}

async fn states(names: &Names, session: &Session) -> Result<Vec<QueueState>> {
    depth(&session.channel, &names.journal_queue()).await?;
    let mut states = Vec::new();
    for worker in Worker::with_queues() {
        let (ready, consumers) = depth(&session.channel, &names.queue(worker)).await?;
        let (dead, _) = depth(&session.channel, &names.dead_letter_queue(worker)).await?;
        let mut retrying = 0;
        for retries in names.retry_queues(worker) {
            retrying += depth(&session.channel, &retries).await?.0;
        }
        states.push(QueueState { queue: worker.as_str(), ready, retrying, dead, consumers });
    }
    Ok(states)
}

/// The queue's ready messages, and its consumers.
pub(crate) async fn depth(channel: &Channel, queue: &str) -> Result<(u32, u32)> {
    let options = QueueDeclareOptions { passive: true, ..Default::default() };
    let hint = "to look at a queue, RabbitMQ 4.2.6 and 4.3.0 want the configure right on it, \
                and later versions any right";
    let asked = channel.queue_declare(queue.into(), options, FieldTable::default());
    let queue = match with_timeout(asked).await {
        Err(error @ Error::Rejected(_)) => return Err(error.with_hint(hint)),
        answer => answer?,
    };
    Ok((queue.message_count(), queue.consumer_count()))
}

pub(crate) async fn shortfall(names: &Names, session: &Session) -> Result<Option<String>> {
    // Asking for a queue that is missing closes the channel.
    match depth(&session.another_channel().await?, &names.dropped_queue()).await {
        Err(error) if error.is_no_such_queue() => Ok(Some(format!(
            "there is no queue {}, so a hold that the broker drops blocks no deletion: run `lapse setup` without --passive",
            names.dropped_queue()
        ))),
        found => found.map(|_| None),
    }
}

async fn declare_worker(channel: &Channel, names: &Names, worker: Worker) -> Result<()> {
    let queue = names.queue(worker);
    let dead_letters = names.dead_letter_queue(worker);
    declare_queue(channel, names, &dead_letters, NO_DELIVERY_LIMIT, None).await?;
    if worker == Worker::Holds {
        declare_queue(channel, names, &queue, NO_DELIVERY_LIMIT, Some(&dead_letters)).await?;
        declare_queue(channel, names, &names.journal_queue(), NO_DELIVERY_LIMIT, None).await?;
        let dropped = names.dropped_queue();
        declare_queue(channel, names, &dropped, NO_DELIVERY_LIMIT, None).await?;
        bind(channel, &dropped, &names.internal_exchange(), &dead_letters).await?;
    } else {
        declare_queue(channel, names, &queue, DELIVERY_LIMIT, Some(&dead_letters)).await?;
    }
    for retries in names.retry_queues(worker) {
        declare_queue(channel, names, &retries, NO_DELIVERY_LIMIT, Some(&queue)).await?;
    }
    for event_type in worker.event_types() {
        bind(channel, &queue, names.incoming_exchange(), event_type).await?;
    }
    Ok(())
}

async fn declare_queue(
    channel: &Channel,
    names: &Names,
    queue: &str,
    delivery_limit: i32,
    dead_letters_to: Option<&str>,
) -> Result<()> {
    let mut arguments = FieldTable::default();
    let mut text = |key: &str, value: &str| {
        arguments.insert(key.into(), AMQPValue::LongString(value.into()));
    };
    text("x-queue-type", "quorum");
    // Dead-lettering is at-least-once only with this overflow and this strategy together.
    text("x-overflow", "reject-publish");
    if let Some(target) = dead_letters_to {
        text("x-dead-letter-strategy", "at-least-once");
        text("x-dead-letter-exchange", &names.internal_exchange());
        text("x-dead-letter-routing-key", target);
    }
    arguments.insert("x-delivery-limit".into(), AMQPValue::LongInt(delivery_limit));
    if queue == names.queue(Worker::Holds) || queue == names.journal_queue() {
        arguments.insert("x-single-active-consumer".into(), AMQPValue::Boolean(true));
    }
    let options = QueueDeclareOptions::durable();
    with_timeout(channel.queue_declare(queue.into(), options, arguments)).await?;
    bind(channel, queue, &names.internal_exchange(), queue).await
}

async fn bind(channel: &Channel, queue: &str, exchange: &str, key: &str) -> Result<()> {
    let options = QueueBindOptions::default();
    let arguments = FieldTable::default();
    with_timeout(channel.queue_bind(queue.into(), exchange.into(), key.into(), options, arguments))
        .await
}

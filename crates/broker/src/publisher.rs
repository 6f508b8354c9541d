use std::time::Duration;

use futures_util::future::join_all;
use lapin::options::BasicPublishOptions;
use lapin::types::{AMQPValue, FieldTable, ShortString};
use lapin::{BasicProperties, Channel, Confirmation, PublisherConfirm};
use lapse_events::Worker;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout, timeout_at};
use tracing::Span;

use crate::connection::{Session, with_timeout};
use crate::headers::as_text;
use crate::trace::{self, TRACEPARENT};
use crate::{Broker, Error, Names, Result};

pub(crate) const PERSISTENT: u8 = 2;
/// The only priority that overtakes no earlier message on any RabbitMQ. From 4.3, a message with no
/// priority counts as having priority 4.
pub(crate) const LOWEST_PRIORITY: u8 = 0;

/// A queue that has lost its majority neither takes a message nor refuses it.
const CONFIRM_WITHIN: Duration = Duration::from_secs(8);
const CONFIRM_TRIAL_WITHIN: Duration = Duration::from_secs(2);

pub enum Destination<'a> {
    /// An event of this type for Lapse, published as a platform service would.
    Incoming(&'a str),
    /// An event of this type, for whoever listens. It may have a second routing key, and still reaches each queue once.
    Outgoing(&'a str, Option<String>),
    /// A command for one of Lapse's own workers.
    Worker(Worker),
}

pub struct Outbound {
    pub(crate) exchange: String,
    pub(crate) routing_key: String,
    /// Whether it is a failure if no queue takes the message.
    pub(crate) mandatory: bool,
    pub(crate) properties: BasicProperties,
    pub(crate) body: Vec<u8>,
}

impl Outbound {
    pub fn new(
        names: &Names,
        to: Destination,
        id: &str,
        json: String,
        traceparent: Option<&str>,
    ) -> Self {
        let (exchange, routing_key) = match to {
            Destination::Incoming(key) => (names.incoming_exchange().into(), key.into()),
            Destination::Outgoing(key, _) => (names.outgoing_exchange(), key.into()),
            Destination::Worker(worker) => (names.internal_exchange(), names.queue(worker)),
        };
        let mandatory = !matches!(to, Destination::Outgoing(..));
        let is_command = matches!(to, Destination::Worker(_));
        let is_marker = matches!(to, Destination::Worker(Worker::Holds));
        let content_type =
            if is_command { "application/json" } else { "application/cloudevents+json" };
        let mut headers = FieldTable::default();
        if let Destination::Outgoing(_, Some(key)) = to {
            headers.insert(
                "BCC".into(),
                AMQPValue::FieldArray(vec![AMQPValue::LongString(key.into())].into()),
            );
        }
        let properties = BasicProperties::default()
            .with_delivery_mode(PERSISTENT)
            .with_content_type(content_type.into())
            .with_message_id(ShortString::truncated(id))
            .with_headers(headers);
        let mut outbound =
            Self { exchange, routing_key, mandatory, properties, body: json.into_bytes() };
        outbound.trace_by_default(traceparent.map(str::to_owned));
        if is_marker { outbound.with_lowest_priority() } else { outbound }
    }

    /// Reaches no queue, and so shows whether the broker takes messages at all.
    pub(crate) fn trial(names: &Names) -> Self {
        let (routing_key, properties, body) = Default::default();
        Self {
            exchange: names.internal_exchange(),
            routing_key,
            mandatory: false,
            properties,
            body,
        }
    }

    pub(crate) fn with_lowest_priority(self) -> Self {
        Self { properties: self.properties.with_priority(LOWEST_PRIORITY), ..self }
    }

    /// Opens this message's `send` span below the `traceparent` that it has, and then replaces
    /// that header with the new span's.
    pub fn start_span(&mut self) -> Span {
        let parent = self.traceparent().and_then(as_text);
        let id = self.properties.message_id().as_ref().map(ShortString::as_str);
        let span = trace::sending(&self.exchange, &self.routing_key, id, parent);
        if let Some(own) = span.in_scope(trace::current) {
            self.set_traceparent(own);
        }
        span
    }

    /// Sets the `traceparent`, unless the message has one.
    pub(crate) fn trace_by_default(&mut self, traceparent: Option<String>) {
        if let Some(traceparent) = traceparent.filter(|_| self.traceparent().is_none()) {
            self.set_traceparent(traceparent);
        }
    }

    fn traceparent(&self) -> Option<&AMQPValue> {
        self.properties.headers().as_ref()?.inner().get(TRACEPARENT)
    }

    fn set_traceparent(&mut self, traceparent: String) {
        let mut headers = self.properties.headers().clone().unwrap_or_default();
        headers.insert(TRACEPARENT.into(), AMQPValue::LongString(traceparent.into()));
        self.properties = std::mem::take(&mut self.properties).with_headers(headers);
    }
}

/// Publishes with confirms, and connects again when it has to.
pub struct Publisher {
    broker: Broker,
    session: Mutex<Option<Session>>,
}

impl Publisher {
    pub fn new(broker: Broker) -> Self {
        Self { broker, session: Mutex::default() }
    }

    /// Succeeds only if the broker has taken every message. After a failure any of them may have
    /// arrived, so the caller sends them all again.
    pub async fn publish(&self, messages: &[Outbound]) -> Result<()> {
        self.publish_each(messages).await?.into_iter().collect()
    }

    /// Fails if the broker is away. Otherwise it gives for each message whether all its queues have taken it.
    pub async fn publish_each(&self, messages: &[Outbound]) -> Result<Vec<Result<()>>> {
        // One caller at a time: a returned message can attach to another publish's confirm.
        let mut slot = self.session.lock().await;
        let session = match slot.take().filter(|session| session.channel.status().connected()) {
            Some(session) => session,
            None => {
                let session = self.broker.open("publisher").await?;
                with_timeout(session.channel.confirm_select(Default::default())).await?;
                session
            }
        };
        let deadline = Instant::now() + CONFIRM_WITHIN;
        let pending = with_timeout(send(&session.channel, messages)).await?;
        let answers =
            join_all(pending.into_iter().map(|confirm| timeout_at(deadline, confirm))).await;
        let answers = answers
            .into_iter()
            .map(|answer| answer.ok().transpose())
            .collect::<lapin::Result<Vec<_>>>()?;
        if answers.iter().all(Option::is_some) {
            *slot = Some(session);
        } else {
            let trial = async {
                send(&session.channel, &[Outbound::trial(&self.broker.names)])
                    .await?
                    .remove(0)
                    .await
            };
            let silence = |_| Error::Unavailable("the broker did not answer in time".into());
            timeout(CONFIRM_TRIAL_WITHIN, trial).await.map_err(silence)??;
        }
        let returned = Vec::from_iter(answers.iter().filter_map(|answer| match answer {
            Some(Confirmation::Ack(Some(own)) | Confirmation::Nack(Some(own))) => {
                Some(own.routing_key.as_str())
            }
            _ => None,
        }));
        let outcome = |(Outbound { routing_key, .. }, answer): (&Outbound, &Option<_>)| match answer
        {
            _ if returned.contains(&routing_key.as_str()) => {
                Err(Error::Missing(format!("no queue takes `{routing_key}`")))
            }
            Some(Confirmation::Ack(_)) => Ok(()),
            _ => Err(Error::Unavailable("the broker did not accept a message".into())),
        };
        Ok(messages.iter().zip(&answers).map(outcome).collect())
    }

    pub async fn close(&self) {
        if let Some(session) = self.session.lock().await.take() {
            session.close().await;
        }
    }
}

async fn send(channel: &Channel, messages: &[Outbound]) -> lapin::Result<Vec<PublisherConfirm>> {
    let mut pending = Vec::with_capacity(messages.len());
    for Outbound { exchange, routing_key, mandatory, properties, body } in messages {
        let options = BasicPublishOptions { mandatory: *mandatory, immediate: false };
        let exchange = exchange.as_str().into();
        let key = ShortString::truncated(routing_key);
        let confirm = channel.basic_publish(exchange, key, options, body, properties.clone());
        pending.push(confirm.await?);
    }
    Ok(pending)
}

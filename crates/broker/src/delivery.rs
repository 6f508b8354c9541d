//! A message as it arrives, and as it is sent on to a retry queue or a dead-letter queue.

use std::collections::BTreeMap;
use std::time::Duration;

use chrono::{DateTime, Utc};
use lapin::message::Delivery;
use lapin::types::{AMQPValue, ShortString};
use lapin::{Acker, BasicProperties};
use lapse_events::{Message, Worker};
use tokio_util::sync::CancellationToken;

use crate::headers::{self, as_text};
use crate::publisher::PERSISTENT;
use crate::{Names, Outbound};

/// The routing key that the event was published with. A command has none.
const ROUTING_KEY: &str = "lapse-routing-key";
const FAILURES: &str = "lapse-failures";
pub(crate) const REASON: &str = "lapse-reason";
pub(crate) const ATTEMPTS: &str = "lapse-attempts";
pub(crate) const FAILED_AT: &str = "lapse-failed-at";

const MAX_REASON_CHARS: usize = 1000;

pub struct Received {
    pub message: Message,
    /// Whether Lapse sent this to itself. Nothing from the public exchange ever is.
    pub is_command: bool,
    pub(crate) failures: u32,
    is_retry: bool,
    /// How often the broker has had it back from a consumer.
    pub(crate) returns: u32,
    pub(crate) is_in_order: bool,
    pub(crate) lost: CancellationToken,
    properties: BasicProperties,
}

/// Why a message is a dead letter.
pub(crate) struct Cause<'a> {
    pub(crate) reason: &'a str,
    pub(crate) attempts: Option<u32>,
    pub(crate) failed_at: Option<DateTime<Utc>>,
}

impl Received {
    pub(crate) fn new(names: &Names, delivery: Delivery) -> (Self, Acker) {
        let Delivery { exchange, routing_key, properties, data, acker, redelivered, .. } = delivery;
        let headers = properties.headers().iter().flatten();
        let headers: BTreeMap<_, _> =
            headers.filter_map(|(name, value)| Some((name.to_string(), as_text(value)?))).collect();
        // The default exchange is how tools move a dead letter back to its queue.
        let is_trusted = exchange.as_str() == names.internal_exchange() || exchange.is_empty();
        let trusted = |name| headers.get(name).filter(|_| is_trusted).cloned();
        let original_key = trusted(ROUTING_KEY);
        // On a first delivery the header can only be the publisher's.
        let returns = headers.get("x-delivery-count").filter(|_| redelivered);
        let received = Self {
            is_command: is_trusted && original_key.is_none(),
            returns: returns.and_then(|count| count.parse().ok()).unwrap_or(0),
            failures: trusted(FAILURES).and_then(|count| count.parse().ok()).unwrap_or(0),
            is_retry: trusted(FAILURES).is_some(),
            message: Message {
                routing_key: original_key.unwrap_or_else(|| routing_key.to_string()),
                body: data,
                headers,
                message_id: properties.message_id().as_ref().map(ShortString::to_string),
                app_id: properties.app_id().as_ref().map(ShortString::to_string),
                timestamp: *properties.timestamp(),
            },
            is_in_order: false,
            lost: CancellationToken::new(),
            properties,
        };
        (received, acker)
    }

    /// Whether this is a marker, and every earlier message of the holds queue has been handled.
    pub fn is_in_order(&self) -> bool {
        self.is_in_order
    }

    /// Whether it has come back from a retry queue.
    pub fn is_retry(&self) -> bool {
        self.is_retry
    }

    /// Whether the broker has taken it back, so that another worker may have it by now.
    pub fn is_lost(&self) -> bool {
        self.lost.is_cancelled()
    }

    pub(crate) fn priority(&self) -> Option<u8> {
        *self.properties.priority()
    }

    pub(crate) fn for_retry(&self, names: &Names, worker: Worker, delay: Duration) -> Outbound {
        let count = (FAILURES, AMQPValue::LongLongInt(self.failures.into()));
        let copy = self.copy_for(names, names.retry_queue(worker, self.failures), [count]);
        let properties = copy.properties.with_expiration(delay.as_millis().to_string().into());
        Outbound { properties, ..copy }
    }

    /// The copy has no failure count, so a replay gets retries of its own.
    pub(crate) fn for_dead_letter(&self, names: &Names, worker: Worker, cause: Cause) -> Outbound {
        let Cause { reason, attempts, failed_at } = cause;
        let reason: String = reason.chars().take(MAX_REASON_CHARS).collect();
        let headers = [
            Some((REASON, AMQPValue::LongString(reason.into()))),
            failed_at.map(|time| (FAILED_AT, AMQPValue::LongString(time.to_rfc3339().into()))),
            attempts.map(|count| (ATTEMPTS, AMQPValue::LongLongInt(count.into()))),
        ];
        // The copy must go behind the letters that a command is reading, whatever their priority.
        self.copy_for(names, names.dead_letter_queue(worker), headers.into_iter().flatten())
            .with_lowest_priority()
    }

    pub(crate) fn copy_for(
        &self,
        names: &Names,
        queue: String,
        own: impl IntoIterator<Item = (&'static str, AMQPValue)>,
    ) -> Outbound {
        let original = &self.properties;
        let mut headers = headers::to_send_on(original);
        headers.extend(own.into_iter().map(|(name, value)| (name.into(), value)));
        if !self.is_command {
            let key = self.message.routing_key.as_str();
            headers.insert(ROUTING_KEY.into(), AMQPValue::LongString(key.into()));
        }

        // Not copied: `expiration`, which would empty the DLQ, and `user_id`, which the broker would
        // check against Lapse's own user.
        let mut properties =
            BasicProperties::default().with_delivery_mode(PERSISTENT).with_headers(headers.into());
        macro_rules! copy {
            ($($get:ident => $set:ident),*) => {
                $(if let Some(value) = original.$get().as_ref().filter(|value| !value.to_string().contains('\0')) {
                    properties = properties.$set(value.to_owned());
                })*
            };
        }
        copy!(content_type => with_content_type, content_encoding => with_content_encoding,
              correlation_id => with_correlation_id, reply_to => with_reply_to,
              message_id => with_message_id, timestamp => with_timestamp, kind => with_type,
              app_id => with_app_id);
        let exchange = names.internal_exchange();
        let body = self.message.body.clone();
        Outbound { exchange, routing_key: queue, mandatory: true, properties, body }
    }
}

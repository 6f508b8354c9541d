//! Checks that a marker has not overtaken an earlier message of the holds queue.
//!
//! A broker's policy can delay a message that a consumer gave back, while later ones pass. AMQP
//! doesn't show policies, so this tests the queue: it publishes a copy of the marker, requeues the
//! marker, and expects the marker to come back first.

use std::time::{Duration, Instant};

use lapin::Acker;
use lapin::options::{BasicNackOptions, BasicRejectOptions};
use lapin::types::AMQPValue;
use lapse_events::Worker;

use crate::connection::with_timeout;
use crate::pages::next_delivery;
use crate::publisher::LOWEST_PRIORITY;
use crate::{Names, Publisher, Received, Result};

const RECHECK_AFTER: Duration = Duration::from_secs(10);
/// A marker that fails the check comes back, and must not be checked for ever.
const MAX_RETURNS: u32 = 4;
const COPY: &str = "lapse-trial";
/// RabbitMQ sets this header from 4.3 on. It then treats reject and nack differently, so both are tested.
const ACQUIRED: &str = "x-acquired-count";

/// Each subscription has its own, since messages are requeued when a consumer goes.
pub(crate) struct OrderCheck<'a> {
    names: &'a Names,
    publisher: &'a Publisher,
    passed_at: Option<Instant>,
}

impl<'a> OrderCheck<'a> {
    pub(crate) fn new(names: &'a Names, publisher: &'a Publisher) -> Self {
        Self { names, publisher, passed_at: None }
    }

    /// Returns the delivery to handle next. That is another message if the marker was overtaken.
    pub(crate) async fn check(
        &mut self,
        mut marker: Received,
        mut acker: Acker,
        deliveries: &mut lapin::Consumer,
    ) -> Result<(Received, Acker)> {
        let is_marker = marker.is_command && !marker.message.headers.contains_key(COPY);
        // A marker with any other priority, or with none, may have overtaken earlier messages.
        if !is_marker || marker.priority() != Some(LOWEST_PRIORITY) || marker.returns >= MAX_RETURNS
        {
            return Ok((marker, acker));
        }
        if self.passed_at.is_none_or(|passed_at| passed_at.elapsed() > RECHECK_AFTER) {
            let queue = self.names.queue(Worker::Holds);
            let tag = (COPY, AMQPValue::LongInt(1));
            self.publisher.publish(&[marker.copy_for(self.names, queue, [tag])]).await?;
            for is_failure in [true, false] {
                if is_failure {
                    with_timeout(acker.reject(BasicRejectOptions { requeue: true })).await?;
                } else if marker.message.headers.contains_key(ACQUIRED) {
                    let options = BasicNackOptions { requeue: true, multiple: false };
                    with_timeout(acker.nack(options)).await?;
                } else {
                    break;
                }
                let next = with_timeout(next_delivery(deliveries)).await?;
                let is_back = next.redelivered && next.data == marker.message.body;
                (marker, acker) = Received::new(self.names, next);
                if !is_back {
                    tracing::error!(
                        "deletion waits, since the holds queue lets messages pass one that was given back: \
                         remove `delayed-retry-type`, or a `delivery-limit` of 0, from its policy"
                    );
                    return Ok((marker, acker));
                }
            }
            self.passed_at = Some(Instant::now());
        }
        marker.is_in_order = true;
        Ok((marker, acker))
    }
}

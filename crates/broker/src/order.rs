//! Whether a marker has really come after all that the holds queue took before it.
//!
//! A broker's policy can delay a message that a consumer gave back, while later ones pass. AMQP
//! doesn't show policies, so this finds out by trying: it gives the marker back, with a copy behind it.

use std::time::{Duration, Instant};

use lapin::Acker;
use lapin::options::{BasicNackOptions, BasicRejectOptions};
use lapin::types::AMQPValue;
use lapse_events::Worker;

use crate::connection::in_time;
use crate::pages::next_delivery;
use crate::publisher::LAST_IN_LINE;
use crate::{Error, Names, Publisher, Received};

const PROOF_LASTS: Duration = Duration::from_secs(10);
/// A marker that fails the trial comes back, and must not be tried for ever.
const MOST_RETURNS: u32 = 4;
const COPY: &str = "lapse-trial";
/// Only from RabbitMQ 4.3, which treats the two ways to give a message back differently.
const ACQUIRED: &str = "x-acquired-count";

/// One for each subscription, since messages come back when a consumer goes.
pub(crate) struct Order<'a> {
    names: &'a Names,
    publisher: &'a Publisher,
    proven: Option<Instant>,
}

impl<'a> Order<'a> {
    pub(crate) fn new(names: &'a Names, publisher: &'a Publisher) -> Self {
        Self { names, publisher, proven: None }
    }

    /// Gives the delivery to handle next, which is another if the marker was overtaken.
    pub(crate) async fn vet(
        &mut self,
        (mut marker, mut acker): (Received, Acker),
        deliveries: &mut lapin::Consumer,
    ) -> Result<(Received, Acker), Error> {
        let is_marker = marker.is_command && !marker.message.headers.contains_key(COPY);
        // An older release's relay gives it no priority.
        if !is_marker || marker.priority() != Some(LAST_IN_LINE) || marker.returns >= MOST_RETURNS {
            return Ok((marker, acker));
        }
        if self.proven.is_none_or(|proven| proven.elapsed() > PROOF_LASTS) {
            let (queue, tag) = (self.names.queue(Worker::Holds), (COPY, AMQPValue::LongInt(1)));
            self.publisher.publish(&[marker.copy_for(self.names, queue, [tag])]).await?;
            for is_failure in [true, false] {
                if is_failure {
                    in_time(acker.reject(BasicRejectOptions { requeue: true })).await?;
                } else if marker.message.headers.contains_key(ACQUIRED) {
                    in_time(acker.nack(BasicNackOptions { requeue: true, multiple: false }))
                        .await?;
                } else {
                    break;
                }
                let next = in_time(next_delivery(deliveries)).await?;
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
            self.proven = Some(Instant::now());
        }
        marker.is_in_order = true;
        Ok((marker, acker))
    }
}

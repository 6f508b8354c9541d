//! Reads a dead-letter queue. A letter leaves it only when it is acknowledged, so whatever this
//! process has merely looked at is back in the queue when it ends, however it ends.

use std::time::{Duration, Instant};

use chrono::{DateTime, Utc};
use futures_util::StreamExt;
use lapin::Acker;
use lapin::message::Delivery;
use lapin::options::{BasicAckOptions, BasicCancelOptions, BasicConsumeOptions, BasicQosOptions};
use lapin::types::{AMQPValue, FieldTable, ShortString};
use lapse_events::{Message, Worker};

use crate::connection::{Line, in_time};
use crate::delivery::{ATTEMPTS, FAILED_AT, REASON, as_text};
use crate::topology::depth;
use crate::{Broker, Error, Names, Outbound, Received};

/// How many letters are in memory at once. A quorum queue gives one consumer at most 2,000, so each
/// page has a consumer of its own.
const PAGE: u32 = 250;
/// After this long without a letter, ask whether somebody else has taken the rest.
const SILENCE: Duration = Duration::from_secs(2);

pub struct DeadLetter {
    pub worker: Worker,
    pub received: Received,
    pub reason: String,
    pub attempts: Option<u32>,
    /// Unknown for a letter of the first release.
    pub failed_at: Option<DateTime<Utc>>,
    acker: Acker,
}

pub struct DeadLetters {
    line: Line,
    names: Names,
    worker: Worker,
    /// Of those that were there at the start: a letter that fails again is not read again.
    left: u32,
    has_read: bool,
}

impl Broker {
    pub async fn dead_letters(&self, worker: Worker) -> Result<DeadLetters, Error> {
        let line = self.open("dead letters").await?;
        let left = depth(&line.channel, &self.names.dead_letter_queue(worker)).await?.0;
        Ok(DeadLetters { line, names: self.names.clone(), worker, left, has_read: left > 0 })
    }
}

impl DeadLetters {
    pub fn left(&self) -> u32 {
        self.left
    }

    /// Empty at the end.
    pub async fn next_page(&mut self) -> Result<Vec<DeadLetter>, Error> {
        let (channel, queue) = (&self.line.channel, self.names.dead_letter_queue(self.worker));
        let (wanted, mut page) = (self.left.min(PAGE), Vec::new());
        if wanted == 0 {
            return Ok(page);
        }
        // The broker takes letters back in the order of their consumers' tags.
        let tag = format!("{:010}", u32::MAX - self.left);
        in_time(channel.basic_qos(wanted as u16, BasicQosOptions::default())).await?;
        let (options, none) = (BasicConsumeOptions::default(), FieldTable::default());
        let mut deliveries = in_time(channel.basic_consume(
            queue.as_str().into(),
            tag.as_str().into(),
            options,
            none,
        ))
        .await?;
        while page.len() < wanted as usize {
            match tokio::time::timeout(SILENCE, deliveries.next()).await {
                Ok(Some(delivery)) => {
                    page.push(DeadLetter::new(&self.names, self.worker, delivery?))
                }
                Ok(None) => return Err(Error::Unavailable("the broker ended the reading".into())),
                Err(_) if depth(channel, &queue).await?.0 == 0 => break,
                Err(_) => {}
            }
        }
        in_time(channel.basic_cancel(tag.into(), BasicCancelOptions::default())).await?;
        self.left = if page.len() < wanted as usize { 0 } else { self.left - wanted };
        Ok(page)
    }

    /// Waits until the broker has the other letters back, so that the next command sees them all.
    pub async fn close(self, expected: u32) {
        if !self.has_read {
            return self.line.close().await;
        }
        let queue = self.names.dead_letter_queue(self.worker);
        let returned = async {
            let (own, channel) = (&self.line.channel, self.line.another_channel().await?);
            // A busy broker holds acknowledgements back, and forgets them if the channel closes. It
            // answers these calls only once it has caught up.
            in_time(own.basic_qos(1, BasicQosOptions::default())).await?;
            let (options, none) = (BasicConsumeOptions::default(), FieldTable::default());
            in_time(own.basic_consume(queue.as_str().into(), "last".into(), options, none)).await?;
            in_time(own.basic_cancel("last".into(), BasicCancelOptions::default())).await?;
            in_time(own.close(200, "done".into())).await?;
            let deadline = Instant::now() + SILENCE + Duration::from_micros(100) * expected;
            // Somebody else may be reading them by now.
            while depth(&channel, &queue).await?.0 < expected && Instant::now() < deadline {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            Ok::<_, Error>(())
        };
        // Closing the connection returns them too.
        let _ = returned.await;
        self.line.close().await;
    }
}

impl DeadLetter {
    fn new(names: &Names, worker: Worker, mut delivery: Delivery) -> Self {
        // Lapse strips `x-death`, so a letter that has it was put here by the broker.
        let death = last_death(&delivery);
        let field = |name: &str| death.as_ref()?.inner().get(name).cloned();
        if let (Some(exchange), Some(AMQPValue::FieldArray(keys))) =
            (field("exchange"), field("routing-keys"))
        {
            delivery.exchange =
                as_text(&exchange).map(ShortString::truncated).unwrap_or(delivery.exchange);
            let key = keys.as_slice().first().and_then(as_text);
            delivery.routing_key = key.map(ShortString::truncated).unwrap_or(delivery.routing_key);
        }
        let (received, acker) = Received::new(names, delivery);
        let header = |name| received.message.headers.get(name).cloned().filter(|_| death.is_none());
        let by_broker = field("reason")
            .as_ref()
            .and_then(as_text)
            .map(|cause| format!("the broker gave it up: {cause}"));
        let failed_at = header(FAILED_AT).or(field("time").as_ref().and_then(as_text));
        Self {
            worker,
            reason: header(REASON).or(by_broker).unwrap_or("unknown".to_owned()),
            attempts: header(ATTEMPTS).and_then(|count| count.parse().ok()),
            failed_at: failed_at.and_then(|time| time.parse().ok()),
            received,
            acker,
        }
    }

    pub fn message(&self) -> &Message {
        &self.received.message
    }

    /// For its own queue alone, with its ids and headers.
    pub fn for_replay(&self, names: &Names, body: Option<&[u8]>) -> Outbound {
        let outbound = self.received.copy_for(names, names.queue(self.worker), []);
        Outbound { body: body.map_or(outbound.body, <[u8]>::to_vec), ..outbound }
    }

    pub async fn remove(self) -> Result<(), Error> {
        match in_time(self.acker.ack(BasicAckOptions::default())).await? {
            true => Ok(()),
            false => Err(Error::Unavailable("the connection was lost".into())),
        }
    }
}

fn last_death(delivery: &Delivery) -> Option<FieldTable> {
    let deaths = delivery.properties.headers().as_ref()?.inner().get("x-death")?.as_array()?;
    deaths.as_slice().first()?.as_field_table().cloned()
}

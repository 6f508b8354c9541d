//! Reads a dead-letter queue.
//!
//! The broker counts each time that a letter is given back, and a policy's `delivery-limit`, which AMQP
//! doesn't show, then drops it. So a letter that stays is renewed instead: a copy goes to the back of
//! the queue, and once the broker has confirmed that, the letter is acknowledged.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use chrono::{DateTime, Utc};
use lapin::Acker;
use lapin::message::Delivery;
use lapin::types::{AMQPValue, FieldTable, ShortString};
use lapse_events::{Message, Worker};

use crate::connection::{Session, with_timeout};
use crate::delivery::{ATTEMPTS, Cause, FAILED_AT, REASON};
use crate::headers::as_text;
use crate::pages::{Pages, acknowledge};
use crate::topology::depth;
use crate::{Broker, Error, Names, Outbound, Publisher, Received, Result};

const BY_BROKER: &str = "the broker gave it up: ";
const RETURN_WITHIN: Duration = Duration::from_secs(2);

pub struct DeadLetter {
    pub worker: Worker,
    pub received: Received,
    pub reason: String,
    pub attempts: Option<u32>,
    /// `None` for a letter that release 0.1 left in the queue.
    pub failed_at: Option<DateTime<Utc>>,
    acker: Arc<Acker>,
}

pub struct DeadLetters {
    session: Session,
    publisher: Publisher,
    names: Names,
    worker: Worker,
    /// Covers only the letters that were there at the start, so one that fails again is not reread.
    pages: Pages,
    unsettled: Vec<Unsettled>,
}

/// A letter that has been read, and has yet to be removed or renewed.
struct Unsettled {
    copy: Outbound,
    acker: Acker,
    /// Alive while the caller has the letter, and so may still remove it.
    lent: Weak<Acker>,
}

impl Broker {
    pub async fn dead_letters(&self, worker: Worker) -> Result<DeadLetters> {
        let session = self.open("dead letters").await?;
        let publisher = Publisher::new(self.clone());
        let pages = Pages::open(&session.channel, self.names.dead_letter_queue(worker)).await?;
        if pages.left > 0 {
            require_publishing(&publisher, &self.names).await?;
        }
        let names = self.names.clone();
        Ok(DeadLetters { session, publisher, names, worker, pages, unsettled: Vec::new() })
    }
}

/// Fails if letters couldn't be renewed, as under a memory alarm.
async fn require_publishing(publisher: &Publisher, names: &Names) -> Result<()> {
    let trial = Outbound::trial(names);
    let hint = format!("reading them takes publishing to {}", trial.exchange);
    publisher.publish(&[trial]).await.map_err(|error| error.with_hint(&hint))
}

impl DeadLetters {
    pub fn left(&self) -> u32 {
        self.pages.left
    }

    /// The page is empty once every letter has been read.
    pub async fn next_page(&mut self) -> Result<Vec<DeadLetter>> {
        let mut letters = Vec::new();
        loop {
            self.renew(|letter| letter.lent.strong_count() == 0).await?;
            if !letters.is_empty() || self.pages.left == 0 {
                return Ok(letters);
            }
            for delivery in self.pages.next().await? {
                // An earlier command was killed while it had this letter. The letter is renewed first,
                // and read later as its copy, which has no delivery count.
                let has_come_back = delivery.redelivered;
                let letter = DeadLetter::new(&self.names, self.worker, delivery);
                self.unsettled.push(letter.unsettled(&self.names));
                if has_come_back {
                    self.pages.left += 1;
                } else {
                    letters.push(letter);
                }
            }
        }
    }

    async fn renew(&mut self, is_done: impl Fn(&Unsettled) -> bool) -> Result<()> {
        let done = self.unsettled.extract_if(.., |letter| is_done(letter));
        let staying = done.filter(|letter| letter.acker.usable());
        let (copies, ackers): (Vec<_>, Vec<_>) =
            staying.map(|letter| (letter.copy, letter.acker)).unzip();
        if !copies.is_empty() {
            self.publisher.publish(&copies).await?;
        }
        for acker in ackers {
            acknowledge(&acker).await?;
        }
        Ok(())
    }

    /// Waits until the queue has the `expected` letters again, so that the next command sees them all.
    pub async fn close(mut self, expected: u32) {
        let queue = self.names.dead_letter_queue(self.worker);
        // After a failure, closing gives the letters back.
        let _ = self.renew(|_| true).await;
        let returned = async {
            let channel = self.session.another_channel().await?;
            with_timeout(self.session.channel.close(200, "done".into())).await?;
            let deadline = Instant::now() + RETURN_WITHIN;
            // Somebody else may be reading them by now.
            while depth(&channel, &queue).await?.0 < expected && Instant::now() < deadline {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            Ok::<_, Error>(())
        };
        if expected > 0 {
            let _ = returned.await;
        }
        self.session.close().await;
        self.publisher.close().await;
    }
}

impl DeadLetter {
    pub(crate) fn new(names: &Names, worker: Worker, mut delivery: Delivery) -> Self {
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
        let by_broker =
            field("reason").as_ref().and_then(as_text).map(|cause| format!("{BY_BROKER}{cause}"));
        let failed_at = header(FAILED_AT).or(field("time").as_ref().and_then(as_text));
        Self {
            worker,
            reason: header(REASON).or(by_broker).unwrap_or("unknown".to_owned()),
            attempts: header(ATTEMPTS).and_then(|count| count.parse().ok()),
            failed_at: failed_at.and_then(|time| time.parse().ok()),
            received,
            acker: Arc::new(acker),
        }
    }

    fn unsettled(&self, names: &Names) -> Unsettled {
        let Self { reason, attempts, failed_at, .. } = self;
        let cause = Cause { reason, attempts: *attempts, failed_at: *failed_at };
        Unsettled {
            copy: self.received.for_dead_letter(names, self.worker, cause),
            acker: Acker::clone(&self.acker),
            lent: Arc::downgrade(&self.acker),
        }
    }

    /// Whether the broker dead-lettered it, because it expired or passed a limit.
    pub fn is_dropped_by_broker(&self) -> bool {
        self.reason.starts_with(BY_BROKER)
    }

    pub fn message(&self) -> &Message {
        &self.received.message
    }

    /// A copy that goes only to the letter's own queue, with its ids and headers.
    pub fn for_replay(&self, names: &Names, body: Option<&[u8]>) -> Outbound {
        let outbound = self.received.copy_for(names, names.queue(self.worker), []);
        Outbound { body: body.map_or(outbound.body, <[u8]>::to_vec), ..outbound }
    }

    pub async fn remove(self) -> Result<()> {
        acknowledge(&self.acker).await
    }
}

pub(crate) fn last_death(delivery: &Delivery) -> Option<FieldTable> {
    let deaths = delivery.properties.headers().as_ref()?.inner().get("x-death")?.as_array()?;
    deaths.as_slice().first()?.as_field_table().cloned()
}

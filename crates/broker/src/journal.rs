//! A copy of each event that the holds worker has handled, from which a database that has lost some gets them back.
//!
//! The queue has one active consumer, so a reader sees all that an earlier one left unacknowledged. As with dead letters,
//! an entry that stays is renewed, and never given back.

use std::sync::Arc;
use std::time::Duration;

use chrono::{DateTime, Utc};
use lapin::types::AMQPValue;
use lapin::{Acker, Consumer};
use lapse_events::{Message, Worker};

use crate::connection::{Session, with_timeout};
use crate::pages::{acknowledge, consume, next_delivery};
use crate::{Broker, Destination, Names, Outbound, Publisher, Received, Result};

/// Longer than any replica that could still be promoted lags.
const KEPT_FOR: Duration = Duration::from_secs(7 * 24 * 3600);
const PAGE: u16 = 100;

const LEDGER: &str = "lapse-ledger";
const IS_DEAD: &str = "lapse-is-dead";
const WRITTEN_AT: &str = "lapse-written-at";

#[derive(Clone)]
pub struct Journal {
    pub broker: Broker,
    pub publisher: Arc<Publisher>,
}

pub struct JournalEntry {
    received: Received,
    acker: Acker,
}

/// One pass through the entries that the journal had when it began.
pub struct Replay<'a> {
    journal: &'a Journal,
    session: Session,
    deliveries: Consumer,
    /// The id of the message that marks the end, until that has come.
    end: Option<String>,
}

impl Journal {
    /// `ledger` names the ledger that has the event or, if it became a dead letter, its blocker.
    pub async fn write(&self, received: &Received, ledger: &str, is_dead: bool) -> Result<()> {
        let entry = entry(&self.broker.names, received, ledger, is_dead, Utc::now());
        self.publisher.publish(&[entry]).await
    }

    /// `id` has to differ from that of every other pass.
    pub async fn replay(&self, id: String) -> Result<Replay<'_>> {
        let (names, session) = (&self.broker.names, self.broker.open("journal").await?);
        let end =
            Outbound::new(names, Destination::Worker(Worker::Timers), &id, String::new(), None);
        self.publisher.publish(&[Outbound { routing_key: names.journal_queue(), ..end }]).await?;
        let deliveries = consume(&session.channel, &names.journal_queue(), PAGE).await?;
        Ok(Replay { journal: self, session, deliveries, end: Some(id) })
    }
}

fn entry(
    names: &Names,
    received: &Received,
    ledger: &str,
    is_dead: bool,
    written_at: DateTime<Utc>,
) -> Outbound {
    let headers =
        [(LEDGER, ledger), (IS_DEAD, &is_dead.to_string()), (WRITTEN_AT, &written_at.to_rfc3339())];
    let headers = headers.map(|(name, text)| (name, AMQPValue::LongString(text.into())));
    let copy = received.copy_for(names, names.journal_queue(), headers);
    let left = KEPT_FOR.saturating_sub((Utc::now() - written_at).to_std().unwrap_or_default());
    Outbound {
        properties: copy.properties.with_expiration(left.as_millis().to_string().into()),
        ..copy
    }
}

impl JournalEntry {
    pub fn message(&self) -> &Message {
        &self.received.message
    }

    pub fn ledger(&self) -> Option<&str> {
        self.header(LEDGER)
    }

    pub fn is_dead(&self) -> bool {
        self.header(IS_DEAD) == Some("true")
    }

    fn header(&self, name: &str) -> Option<&str> {
        self.message().headers.get(name).map(String::as_str)
    }

    /// `None` for the mark at the end of a pass.
    fn renewed(&self, names: &Names) -> Option<Outbound> {
        let written_at = self.header(WRITTEN_AT)?.parse().ok()?;
        Some(entry(names, &self.received, self.ledger()?, self.is_dead(), written_at))
    }
}

impl Replay<'_> {
    /// Empty at the end. Each page has to be settled before the next is read.
    pub async fn next_page(&mut self) -> Result<Vec<JournalEntry>> {
        let mut page = Vec::new();
        while self.end.is_some() && page.len() < PAGE.into() {
            let delivery = with_timeout(next_delivery(&mut self.deliveries)).await?;
            let (received, acker) = Received::new(&self.journal.broker.names, delivery);
            self.end.take_if(|id| received.message.message_id.as_ref() == Some(id));
            page.push(JournalEntry { received, acker });
        }
        Ok(page)
    }

    /// Sends the `lost` entries through the holds queue, whose worker writes them here again.
    pub async fn settle(&self, lost: &[JournalEntry], others: &[JournalEntry]) -> Result<()> {
        let names = &self.journal.broker.names;
        let again =
            |entry: &JournalEntry| entry.received.copy_for(names, names.queue(Worker::Holds), []);
        let renewed = others.iter().filter_map(|entry| entry.renewed(names));
        self.journal
            .publisher
            .publish(&Vec::from_iter(lost.iter().map(again).chain(renewed)))
            .await?;
        for entry in lost.iter().chain(others) {
            acknowledge(&entry.acker).await?;
        }
        Ok(())
    }

    pub async fn close(self) {
        self.session.close().await;
    }
}

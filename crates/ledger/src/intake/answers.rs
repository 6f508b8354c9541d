//! Gives each event its one answer.

use lapse_events::answers::{EventAccepted, EventRejected};
use lapse_events::outgoing::RequestRefused;
use lapse_events::{Event, Identity, Message, Outgoing};

use sha2::{Digest, Sha256};

use crate::database::{Result, Tx};
use crate::evidence::{self, Fact};
use crate::messages::outbox;

/// What became of an event that was understood.
#[derive(Clone, Debug, Default, PartialEq, sqlx::FromRow)]
pub struct Answer {
    pub refusal: Option<String>,
    /// It was accepted, and changed nothing.
    #[sqlx(rename = "is_moot")]
    pub is_no_op: bool,
    pub notes: Vec<String>,
}

impl Answer {
    pub fn noting(notes: Vec<String>) -> Self {
        Self { notes, ..Self::default() }
    }

    pub fn no_op(why: impl Into<String>) -> Self {
        Self { is_no_op: true, ..Self::noting(vec![why.into()]) }
    }

    pub(super) fn refused(reason: &str) -> Self {
        Self { refusal: Some(reason.to_owned()), ..Self::default() }
    }
}

/// For an event in the inbox.
pub async fn give(tx: &mut Tx, event: &Event, answer: &Answer) -> Result<()> {
    if *answer != Answer::default() {
        let sql = "UPDATE lapse.inbox SET (refusal, is_moot, notes) = ($3, $4, $5) WHERE source = $1 AND event_id = $2";
        let args = (
            event.identity.source.as_str(),
            event.identity.id.as_str(),
            &answer.refusal,
            answer.is_no_op,
            &answer.notes,
        );
        tx.run(sql, args).await?;
    }
    publish(tx, event, answer);
    Ok(())
}

/// Clears the answer of an event that is about to get another, and the record of its request.
pub async fn take_back(tx: &mut Tx, Identity { source, id }: &Identity) -> Result<()> {
    let sql = "UPDATE lapse.inbox SET (refusal, is_moot, notes) = (NULL, false, '{}') WHERE source = $1 AND event_id = $2";
    tx.run(sql, (source.as_str(), id.as_str())).await?;
    let sql = "DELETE FROM lapse.requests WHERE source = $1 AND event_id = $2 RETURNING id::text";
    let requests: Vec<String> = tx.values(sql, (source.as_str(), id.as_str())).await?;
    evidence::record_change(tx, Fact::Request, &requests).await
}

/// `None` until the event has been handled.
pub async fn find(tx: &mut Tx, Identity { source, id }: &Identity) -> Result<Option<Answer>> {
    let sql = "SELECT refusal, is_moot, notes FROM lapse.inbox WHERE source = $1 AND event_id = $2";
    Ok(tx.rows(sql, (source.as_str(), id.as_str())).await?.pop())
}

/// The answer's id follows from the event's, so a listener can tell a repeated answer from a new one.
pub fn publish(tx: &mut Tx, event: &Event, answer: &Answer) {
    let Identity { source, id } = &event.identity;
    let outgoing: Outgoing = match &answer.refusal {
        None => EventAccepted::new(event, !answer.is_no_op, answer.notes.clone()).into(),
        Some(reason) => RequestRefused {
            subject: event.data.subject(),
            event_type: event.data.event_type().to_owned(),
            event_source: source.to_string(),
            event_id: id.to_string(),
            reason: reason.clone(),
        }
        .into(),
    };
    let digest = Sha256::digest(format!("{}\0{source}\0{id}", outgoing.event_type()));
    let own_id = uuid::Builder::from_custom_bytes(std::array::from_fn(|place| digest[place]));
    outbox::publish_as(tx, own_id.into_uuid(), tx.traceparent(), outgoing);
}

/// For a message that is about to become a dead letter. No text of its own can make this fail.
pub async fn reject(tx: &mut Tx, message: &Message, reason: &str) -> Result<()> {
    let mut rejected = EventRejected::new(message, reason);
    let labels = rejected.event_id.iter_mut().chain(&mut rejected.event_source);
    for text in labels.chain([&mut rejected.event_type, &mut rejected.reason]) {
        *text = tx.storable(text).await?;
    }
    outbox::publish(tx, rejected);
    Ok(())
}

//! Gives each event its one answer.

use lapse_events::answers::{EventAccepted, EventRejected};
use lapse_events::outgoing::RequestRefused;
use lapse_events::{Event, Identity, Message, Outgoing};
use serde_json::json;
use sha2::{Digest, Sha256};

use crate::database::{Result, Tx};
use crate::messages::outbox;

/// What became of an event that was understood.
#[derive(Clone, Debug, Default, PartialEq, sqlx::FromRow)]
#[non_exhaustive]
pub struct Answer {
    pub refusal: Option<String>,
    /// It was accepted, and changed nothing.
    pub is_moot: bool,
    pub notes: Vec<String>,
}

impl Answer {
    pub fn noting(notes: Vec<String>) -> Self {
        Self { notes, ..Self::default() }
    }

    pub fn moot(why: impl Into<String>) -> Self {
        Self { is_moot: true, ..Self::noting(vec![why.into()]) }
    }

    pub(super) fn refused(reason: &str) -> Self {
        Self { refusal: Some(reason.to_owned()), ..Self::default() }
    }
}

/// For an event in the inbox.
pub async fn give(tx: &mut Tx, event: &Event, answer: &Answer) -> Result<()> {
    if *answer != Answer::default() {
        let sql = "UPDATE lapse.inbox SET (refusal, is_moot, notes) = ($3, $4, $5) WHERE source = $1 AND event_id = $2";
        let query =
            sqlx::query(sql).bind(event.identity.source.as_str()).bind(event.identity.id.as_str());
        query
            .bind(&answer.refusal)
            .bind(answer.is_moot)
            .bind(&answer.notes)
            .execute(&mut **tx)
            .await?;
    }
    publish(tx, event, answer).await
}

/// `None` until the event has been handled.
pub async fn find(tx: &mut Tx, Identity { source, id }: &Identity) -> Result<Option<Answer>> {
    let sql = "SELECT refusal, is_moot, notes FROM lapse.inbox WHERE source = $1 AND event_id = $2";
    Ok(sqlx::query_as(sql)
        .bind(source.as_str())
        .bind(id.as_str())
        .fetch_optional(&mut **tx)
        .await?)
}

/// Its id follows from the event's, so a listener can tell a repeated answer from a new one.
pub async fn publish(tx: &mut Tx, event: &Event, answer: &Answer) -> Result<()> {
    let Identity { source, id } = &event.identity;
    let (event_type, data) = match &answer.refusal {
        None => (
            EventAccepted::TYPE,
            json!(EventAccepted::new(event, !answer.is_moot, answer.notes.clone())),
        ),
        Some(reason) => {
            let refused = Outgoing::from(RequestRefused {
                subject: event.data.subject(),
                event_type: event.data.event_type().to_owned(),
                event_source: source.to_string(),
                event_id: id.to_string(),
                reason: reason.clone(),
            });
            (refused.event_type(), json!(refused))
        }
    };
    let digest = Sha256::digest(format!("{event_type}\0{source}\0{id}"));
    let own_id =
        uuid::Builder::from_custom_bytes(std::array::from_fn(|place| digest[place])).into_uuid();
    outbox::announce(tx, own_id, event_type, &data);
    Ok(())
}

/// For a message that is about to become a dead letter. No text of its own can make this fail.
pub async fn reject(tx: &mut Tx, message: &Message, reason: &str) -> Result<()> {
    let mut rejected = EventRejected::new(message, reason);
    let labels = rejected.event_id.iter_mut().chain(&mut rejected.event_source);
    for text in labels.chain([&mut rejected.event_type, &mut rejected.reason]) {
        *text = tx.storable(text).await?;
    }
    outbox::announce(tx, uuid::Uuid::now_v7(), EventRejected::TYPE, &rejected);
    Ok(())
}

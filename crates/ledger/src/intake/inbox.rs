//! Makes an event count once, however often it is delivered.

use chrono::{DateTime, Utc};

use lapse_events::{Event, Id, Identity};
use serde::Serialize;
use sha2::{Digest, Sha256};

use super::answers::{self, Answer};
use crate::database::{DbError, Result, Tx, column};
use crate::erasure::requests;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    First,
    Duplicate,
    /// Its `source` and `id` were used for another type or subject.
    IdReused,
}

/// The identity as the ledger keeps it, whatever characters the database's encoding lacks.
pub async fn storable(tx: &mut Tx, identity: &Identity) -> Result<Identity> {
    Ok(Identity {
        source: storable_id(tx, &identity.source).await?,
        id: storable_id(tx, &identity.id).await?,
    })
}

pub async fn storable_id(tx: &mut Tx, id: &Id) -> Result<Id> {
    // Escaped, it may be too long.
    let digest = |_| Id::new(hex::encode(Sha256::digest(id.as_str())));
    Id::new(tx.storable(id.as_str()).await?).or_else(digest).map_err(DbError::other)
}

/// Waits for any other transaction that is recording the same event.
pub async fn record(tx: &mut Tx, event: &Event) -> Result<Arrival> {
    if record_new(tx, &[event]).await? == [true] {
        return Ok(Arrival::First);
    }
    let sql = "SELECT event_type = $3 AND subject_id = $4 FROM lapse.inbox WHERE source = $1 AND event_id = $2";
    let Identity { source, id } = &event.identity;
    let subject = event.data.subject();
    let is_same =
        tx.value(sql, (source.as_str(), id.as_str(), event.data.event_type(), subject.id()));
    Ok(if is_same.await? { Arrival::Duplicate } else { Arrival::IdReused })
}

/// For events with distinct identities. Gives whether each has arrived for the first time.
pub async fn record_new(tx: &mut Tx, events: &[&Event]) -> Result<Vec<bool>> {
    // In one order, so that two transactions don't wait for each other.
    let sql = "INSERT INTO lapse.inbox (source, event_id, event_type, subject_id, actor_id, actor_role, time)
         SELECT * FROM unnest($1::text[], $2::text[], $3::text[], $4::text[], $5::text[], $6::text[], $7::timestamptz[])
         ORDER BY 1, 2 ON CONFLICT DO NOTHING RETURNING source, event_id";
    let args = (
        column(events, |event| event.identity.source.as_str()),
        column(events, |event| event.identity.id.as_str()),
        column(events, |event| event.data.event_type()),
        column(events, |event| event.data.subject().id().to_owned()),
        column(events, |event| event.data.actor().map(|actor| actor.id.as_str())),
        column(events, |event| event.data.actor().map(|actor| actor.role.as_str())),
        column(events, |event| event.stated_time()),
    );
    let new: Vec<(String, String)> = tx.rows(sql, args).await?;
    let is_new = |Identity { source, id }: &Identity| {
        new.iter().any(|own| own.1 == id.as_str() && own.0 == source.as_str())
    };
    Ok(column(events, |event| is_new(&event.identity)))
}

/// Records why the event is not allowed, and publishes `request.refused`.
pub async fn refuse(tx: &mut Tx, event: &Event, reason: &str) -> Result<()> {
    requests::refuse(tx, event, reason).await?;
    answers::give(tx, event, &Answer::refused(reason)).await
}

#[derive(Debug, Serialize, sqlx::FromRow)]
pub struct Received {
    pub received_at: DateTime<Utc>,
    pub event_type: String,
    pub actor_id: Option<String>,
    pub actor_role: Option<String>,
    pub refusal: Option<String>,
}

/// The events about one subject, oldest first. `topic` is what their types start with.
pub async fn history(tx: &mut Tx, topic: &str, subject_id: &str) -> Result<Vec<Received>> {
    let sql = "SELECT * FROM lapse.inbox WHERE subject_id = $2 AND starts_with(event_type, $1)
               ORDER BY received_at";
    tx.rows(sql, (topic, subject_id)).await
}

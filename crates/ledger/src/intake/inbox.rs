//! Makes an event count once, however often it is delivered.

use chrono::{DateTime, Utc};

use lapse_events::{Event, Id, Identity};
use serde::Serialize;
use sha2::{Digest, Sha256};

use super::answers::{self, Answer};
use crate::database::{DbError, Result, Tx};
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
    let (subject, actor) = (event.data.subject(), event.data.actor());
    let query = |sql| {
        sqlx::query_scalar(sql)
            .bind(event.identity.source.as_str())
            .bind(event.identity.id.as_str())
            .bind(event.data.event_type())
            .bind(subject.id())
    };
    let inserted: Option<bool> = query(
        "INSERT INTO lapse.inbox (source, event_id, event_type, subject_id, actor_id, actor_role, time)
         VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT DO NOTHING RETURNING true",
    )
    .bind(actor.map(|actor| actor.id.as_str()))
    .bind(actor.map(|actor| actor.role.as_str()))
    .bind(event.stated_time())
    .fetch_optional(&mut **tx)
    .await?;
    if inserted.is_some() {
        return Ok(Arrival::First);
    }
    let is_same = query(
        "SELECT event_type = $3 AND subject_id = $4 FROM lapse.inbox
         WHERE source = $1 AND event_id = $2",
    );
    Ok(if is_same.fetch_one(&mut **tx).await? { Arrival::Duplicate } else { Arrival::IdReused })
}

/// Records why the event is not allowed, and publishes `request.refused`.
pub async fn refuse(tx: &mut Tx, event: &Event, reason: &str) -> Result<()> {
    requests::refuse(tx, event, reason).await?;
    answers::give(tx, event, &Answer::refused(reason)).await
}

#[derive(Debug, Serialize, sqlx::FromRow)]
pub struct Heard {
    pub received_at: DateTime<Utc>,
    pub event_type: String,
    pub actor_id: Option<String>,
    pub actor_role: Option<String>,
    pub refusal: Option<String>,
}

/// The events about one subject, oldest first. `topic` is what their types start with.
pub async fn history(tx: &mut Tx, topic: &str, subject_id: &str) -> Result<Vec<Heard>> {
    let sql = "SELECT * FROM lapse.inbox WHERE subject_id = $2 AND starts_with(event_type, $1)
               ORDER BY received_at";
    Ok(sqlx::query_as(sql).bind(topic).bind(subject_id).fetch_all(&mut **tx).await?)
}

//! Dead letters that might have stopped a deletion, and so stop it until someone has looked.

use chrono::{DateTime, Utc};
use lapse_events::{Event, Identity, Message, Salvage};
use serde::Serialize;
use uuid::Uuid;

use super::inbox;
use crate::database::{Result, Tx};
use crate::erasure::resume::resume_erasures;
use crate::evidence;
use crate::protection::fence;
use crate::protection::holds::{self, Targets};

#[derive(Debug, Serialize, sqlx::FromRow)]
pub struct Blocker {
    pub id: Uuid,
    pub created_at: DateTime<Utc>,
    pub routing_key: String,
    pub source: Option<String>,
    pub event_id: Option<String>,
    /// Whether it stops only the deletion of its own subject.
    pub is_narrowed: bool,
    pub reason: String,
}

/// With `targets`, the blocker acts as a hold on them. Recording a message again changes nothing.
pub async fn record(
    tx: &mut Tx,
    message: &Message,
    identity: Option<&Identity>,
    targets: Option<&Targets>,
    reason: &str,
) -> Result<()> {
    fence::exclusive(tx).await?;
    let (label, start) = fingerprinted(message, identity);
    // Whatever its text, the message must get its blocker: the queue waits for that.
    let stored = match identity {
        Some(identity) => Some(inbox::storable(tx, identity).await?),
        None => None,
    };
    let (identity, reason) = (stored.as_ref(), tx.storable(&reason.replace('\0', "")).await?);
    let routing_key = tx.storable(&message.routing_key.replace('\0', "")).await?;
    let mut targets = targets.cloned();
    for id in targets.iter_mut().flat_map(|targets| &mut targets.ids) {
        *id = tx.storable(id).await?;
    }
    let created = sqlx::query_scalar(
        "INSERT INTO lapse.blockers (id, fingerprint, source, event_id, routing_key, reason, is_narrowed)
         VALUES ($1, sha256($2 || $3), $4, $5, $6, $7, $8)
         ON CONFLICT DO NOTHING RETURNING id",
    )
    .bind(Uuid::now_v7())
    .bind(label.as_bytes())
    .bind(start)
    .bind(identity.map(|identity| identity.source.as_str()))
    .bind(identity.map(|identity| identity.id.as_str()))
    .bind(routing_key)
.bind(reason)
    .bind(targets.is_some())
    .fetch_optional(&mut **tx)
    .await?;
    match (created, targets) {
        (Some(id), Some(targets)) => holds::add_targets(tx, None, Some(id), &targets).await,
        _ => Ok(()),
    }
}

fn fingerprinted<'m>(message: &'m Message, identity: Option<&Identity>) -> (String, &'m [u8]) {
    // The size tells apart oversized bodies that begin alike.
    let label = format!("{:?}", (&message.routing_key, identity, message.body.len()));
    (label, &message.body[..message.body.len().min(lapse_events::MAX_BODY_BYTES)])
}

/// The open blocker that was recorded for this dead letter.
pub async fn of_message(tx: &mut Tx, message: &Message) -> Result<Option<Uuid>> {
    let (label, start) = fingerprinted(message, Salvage::of(message).identity.as_ref());
    let sql =
        "SELECT id FROM lapse.blockers WHERE closed_at IS NULL AND fingerprint = sha256($1 || $2)";
    Ok(sqlx::query_scalar(sql).bind(label.as_bytes()).bind(start).fetch_optional(&mut **tx).await?)
}

/// Has the blocker end when this event is applied, though its own letter had no readable id.
pub async fn await_event(tx: &mut Tx, id: Uuid, event: &Identity) -> Result<()> {
    let event = inbox::storable(tx, event).await?;
    let query = sqlx::query("UPDATE lapse.blockers SET source = $2, event_id = $3 WHERE id = $1");
    query.bind(id).bind(event.source.as_str()).bind(event.id.as_str()).execute(&mut **tx).await?;
    Ok(())
}

pub async fn open(tx: &mut Tx) -> Result<Vec<Blocker>> {
    let sql = "SELECT * FROM lapse.blockers WHERE closed_at IS NULL ORDER BY id";
    Ok(sqlx::query_as(sql).fetch_all(&mut **tx).await?)
}

pub async fn stop_everything(tx: &mut Tx) -> Result<bool> {
    let sql =
        "SELECT EXISTS (SELECT FROM lapse.blockers WHERE closed_at IS NULL AND NOT is_narrowed)";
    Ok(sqlx::query_scalar(sql).fetch_one(&mut **tx).await?)
}

/// Closes the blockers of an event that has now been applied. One of another type only shares its id.
pub async fn resolve(tx: &mut Tx, event: &Event) -> Result<()> {
    let sql = "SELECT id FROM lapse.blockers
               WHERE closed_at IS NULL AND source = $1 AND event_id = $2 AND routing_key = $3";
    let Identity { source, id } = &event.identity;
    let query = sqlx::query_scalar(sql).bind(source.as_str()).bind(id.as_str());
    let query = query.bind(event.data.event_type());
    for id in query.fetch_all(&mut **tx).await? {
        close(tx, id, "the event was applied").await?;
    }
    Ok(())
}

/// False if no open blocker has this id.
pub async fn close(tx: &mut Tx, id: Uuid, reason: &str) -> Result<bool> {
    fence::exclusive(tx).await?;
    let reason = &tx.storable(reason).await?;
    let query = sqlx::query(
        "WITH freed AS (DELETE FROM lapse.hold_targets WHERE blocker_id = $1)
         UPDATE lapse.blockers SET closed_at = lapse.now(), closed_reason = $2
         WHERE id = $1 AND closed_at IS NULL",
    );
    if query.bind(id).bind(reason).execute(&mut **tx).await?.rows_affected() == 0 {
        return Ok(false);
    }
    evidence::note(tx, "blocker_closed", &id.to_string(), &serde_json::json!({ "reason": reason }))
        .await?;
    resume_erasures(tx).await.map(|()| true)
}

//! Dead letters that might have stopped a deletion, and so stop it until someone has looked.

use chrono::{DateTime, Utc};
use lapse_events::{Event, Identity, Message, Salvage};
use serde::Serialize;
use sqlx::types::Json;
use uuid::Uuid;

use super::inbox;
use crate::database::{Result, Tx, query};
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

/// A blocker with the rows that it protects. With none, it stops all deletion.
#[derive(Debug, Serialize, sqlx::FromRow)]
#[non_exhaustive]
pub struct Scoped {
    #[serde(flatten)]
    #[sqlx(flatten)]
    pub blocker: Blocker,
    pub scope: Option<Json<Targets>>,
}

const OPEN: &str = "SELECT *, (
        SELECT jsonb_build_object('dataset', dataset, 'narrowed_to', narrowed_to, 'ids', jsonb_agg(row_id ORDER BY row_id))
        FROM lapse.hold_targets WHERE blocker_id = id GROUP BY dataset, narrowed_to) AS scope
    FROM lapse.blockers WHERE closed_at IS NULL";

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
        "WITH discarded AS (
             DELETE FROM lapse.blockers WHERE is_forestalled AND fingerprint = sha256($2 || $3) AND reason = $7 RETURNING id)
         INSERT INTO lapse.blockers (id, fingerprint, source, event_id, routing_key, reason, is_narrowed)
         SELECT $1, sha256($2 || $3), $4, $5, $6, $7, $8 WHERE NOT EXISTS (TABLE discarded)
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

fn fingerprinted_letter(message: &Message) -> (Vec<u8>, &[u8]) {
    let (label, start) = fingerprinted(message, Salvage::of(message).identity.as_ref());
    (label.into_bytes(), start)
}

/// The open blockers of this dead letter: its own, and those of the letters that it was to correct.
pub async fn of_letter(tx: &mut Tx, message: &Message) -> Result<Vec<Scoped>> {
    let (label, start) = fingerprinted_letter(message);
    let query =
        query!(query_as, "{OPEN} AND sha256($1 || $2) IN (fingerprint, corrected_to) ORDER BY id");
    Ok(query.bind(label).bind(start).fetch_all(&mut **tx).await?)
}

/// The newest of those.
pub async fn of_message(tx: &mut Tx, message: &Message) -> Result<Option<Uuid>> {
    Ok(of_letter(tx, message).await?.pop().map(|found| found.blocker.id))
}

/// Makes the blocker that of the corrected letter too, in case this fails as well.
pub async fn pass_on(tx: &mut Tx, id: Uuid, corrected: &Message) -> Result<()> {
    let (label, start) = fingerprinted_letter(corrected);
    let query =
        sqlx::query("UPDATE lapse.blockers SET corrected_to = sha256($2 || $3) WHERE id = $1");
    query.bind(id).bind(label).bind(start).execute(&mut **tx).await?;
    Ok(())
}

/// For a discarded letter that the broker dropped by itself: if it has had no blocker yet, it gets none later.
pub async fn forestall(tx: &mut Tx, message: &Message, cause: &str) -> Result<()> {
    fence::exclusive(tx).await?;
    let (label, start) = fingerprinted_letter(message);
    let query = sqlx::query(
        "INSERT INTO lapse.blockers (id, fingerprint, routing_key, reason, is_narrowed, closed_at, is_forestalled)
         SELECT $1, sha256($2 || $3), '', $4, false, lapse.now(), true
         WHERE NOT EXISTS (SELECT FROM lapse.blockers WHERE fingerprint = sha256($2 || $3))",
    );
    query.bind(Uuid::now_v7()).bind(label).bind(start).bind(cause).execute(&mut **tx).await?;
    Ok(())
}

/// Has the blocker end when this event is applied, though its own letter had no readable id.
pub async fn await_event(tx: &mut Tx, id: Uuid, event: &Identity) -> Result<()> {
    let event = inbox::storable(tx, event).await?;
    let query = sqlx::query("UPDATE lapse.blockers SET source = $2, event_id = $3 WHERE id = $1");
    query.bind(id).bind(event.source.as_str()).bind(event.id.as_str()).execute(&mut **tx).await?;
    Ok(())
}

pub async fn open(tx: &mut Tx) -> Result<Vec<Blocker>> {
    Ok(scoped(tx).await?.into_iter().map(|found| found.blocker).collect())
}

/// The open ones, oldest first.
pub async fn scoped(tx: &mut Tx) -> Result<Vec<Scoped>> {
    Ok(query!(query_as, "{OPEN} ORDER BY id").fetch_all(&mut **tx).await?)
}

pub(crate) const STOP_EVERYTHING: &str =
    "SELECT EXISTS (SELECT FROM lapse.blockers WHERE closed_at IS NULL AND NOT is_narrowed)";

pub async fn stop_everything(tx: &mut Tx) -> Result<bool> {
    Ok(sqlx::query_scalar(STOP_EVERYTHING).fetch_one(&mut **tx).await?)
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

//! Messages that might have stopped a deletion, and have not been applied. Each stops it until it has been, or until someone
//! has looked.

use chrono::{DateTime, Utc};
use lapse_events::{Event, Identity, Message};
use serde::Serialize;
use sqlx::types::Json;
use uuid::Uuid;

use super::inbox;
use crate::database::{Result, Tx, sql};
use crate::erasure::erasures;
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
    /// Its message waits for another try, and is no dead letter.
    pub is_retried: bool,
    /// The rows that it protects. With none, it stops all deletion. `lapse status` leaves them out.
    #[serde(skip)]
    pub scope: Option<Json<Targets>>,
}

const OPEN: &str = "SELECT *, retried_since IS NOT NULL AS is_retried, (
        SELECT jsonb_build_object('dataset', dataset, 'narrowed_to', narrowed_to, 'ids', jsonb_agg(row_id ORDER BY row_id))
        FROM lapse.hold_targets WHERE blocker_id = id GROUP BY dataset, narrowed_to) AS scope
    FROM lapse.blockers WHERE closed_at IS NULL";

/// With `targets`, the blocker acts as a hold on them. Recording a message again changes only its reason, while it is retried.
pub async fn record(
    tx: &mut Tx,
    message: &Message,
    identity: Option<&Identity>,
    targets: Option<&Targets>,
    reason: &str,
    is_retried: bool,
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
    let sql = "WITH discarded AS (
             DELETE FROM lapse.blockers WHERE is_forestalled AND fingerprint = sha256($2::bytea || $3) AND reason = $7 RETURNING id
         ), known AS (
             UPDATE lapse.blockers SET reason = $7, retried_since = CASE WHEN $9 THEN retried_since END
             WHERE closed_at IS NULL AND fingerprint = sha256($2::bytea || $3) AND retried_since IS NOT NULL RETURNING id)
         INSERT INTO lapse.blockers (id, fingerprint, source, event_id, routing_key, reason, is_narrowed, retried_since)
         SELECT $1, sha256($2::bytea || $3), $4, $5, $6, $7, $8, CASE WHEN $9 THEN lapse.now() END
         WHERE NOT EXISTS (TABLE discarded) AND NOT EXISTS (TABLE known)
         ON CONFLICT DO NOTHING RETURNING id";
    let args = (
        Uuid::now_v7(),
        label.as_bytes(),
        start,
        identity.map(|identity| identity.source.as_str()),
        identity.map(|identity| identity.id.as_str()),
        routing_key,
        reason,
        targets.is_some(),
        is_retried,
    );
    let created = tx.values(sql, args).await?.pop();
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
    let (label, start) = fingerprinted(message, message.identity().as_ref());
    (label.into_bytes(), start)
}

/// The open blockers of this dead letter: its own, and those of the letters that it was to correct.
pub async fn of_letter(tx: &mut Tx, message: &Message) -> Result<Vec<Blocker>> {
    let (label, start) = fingerprinted_letter(message);
    let sql = sql!("{OPEN} AND sha256($1::bytea || $2) IN (fingerprint, corrected_to) ORDER BY id");
    tx.rows(sql, (label, start)).await
}

/// Whether this dead letter has had a blocker, open or closed.
pub(super) async fn has_had(tx: &mut Tx, message: &Message) -> Result<bool> {
    let (label, start) = fingerprinted_letter(message);
    let sql = "SELECT EXISTS (SELECT FROM lapse.blockers WHERE sha256($1::bytea || $2) IN (fingerprint, corrected_to))";
    tx.value(sql, (label, start)).await
}

/// Makes the blocker that of the corrected letter too, in case this fails as well.
pub async fn pass_on(tx: &mut Tx, id: Uuid, corrected: &Message) -> Result<()> {
    let (label, start) = fingerprinted_letter(corrected);
    let sql = "UPDATE lapse.blockers SET corrected_to = sha256($2::bytea || $3) WHERE id = $1";
    tx.run(sql, (id, label, start)).await
}

/// For a letter that the broker dropped by itself, and that an operator has discarded. If the holds worker has yet to
/// record its blocker, this closed one stands in for it.
pub async fn pre_close(tx: &mut Tx, message: &Message, cause: &str) -> Result<()> {
    fence::exclusive(tx).await?;
    let (label, start) = fingerprinted_letter(message);
    let sql = "INSERT INTO lapse.blockers (id, fingerprint, routing_key, reason, is_narrowed, closed_at, is_forestalled)
         SELECT $1, sha256($2::bytea || $3), '', $4, false, lapse.now(), true
         WHERE NOT EXISTS (SELECT FROM lapse.blockers WHERE fingerprint = sha256($2::bytea || $3))";
    tx.run(sql, (Uuid::now_v7(), label, start, cause)).await
}

/// Has the blocker end when this event is applied, though its own letter had no readable id.
pub async fn await_event(tx: &mut Tx, id: Uuid, event: &Identity) -> Result<()> {
    let event = inbox::storable(tx, event).await?;
    let sql = "UPDATE lapse.blockers SET source = $2, event_id = $3 WHERE id = $1";
    tx.run(sql, (id, event.source.as_str(), event.id.as_str())).await
}

/// The open ones, oldest first.
pub async fn open(tx: &mut Tx) -> Result<Vec<Blocker>> {
    tx.rows(sql!("{OPEN} ORDER BY id"), ()).await
}

/// Closes the blockers of an event that has now been applied. One of another type only shares its id.
pub async fn resolve(tx: &mut Tx, event: &Event) -> Result<()> {
    let sql = "SELECT id FROM lapse.blockers
               WHERE closed_at IS NULL AND source = $1 AND event_id = $2 AND routing_key = $3";
    let Identity { source, id } = &event.identity;
    for id in tx.values(sql, (source.as_str(), id.as_str(), event.data.event_type())).await? {
        close(tx, id, "the event was applied").await?;
    }
    Ok(())
}

/// False if no open blocker has this id.
pub async fn close(tx: &mut Tx, id: Uuid, reason: &str) -> Result<bool> {
    fence::exclusive(tx).await?;
    let reason = &tx.storable(reason).await?;
    let sql = "WITH freed AS (DELETE FROM lapse.hold_targets WHERE blocker_id = $1)
         UPDATE lapse.blockers SET closed_at = lapse.now(), closed_reason = $2
         WHERE id = $1 AND closed_at IS NULL";
    if tx.count(sql, (id, reason)).await? == 0 {
        return Ok(false);
    }
    evidence::note(tx, "blocker_closed", &id.to_string(), &serde_json::json!({ "reason": reason }))
        .await?;
    erasures::resume(tx).await.map(|()| true)
}

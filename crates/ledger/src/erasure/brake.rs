//! Limits how many erasures begin in 24 hours. One that waits is still scheduled, and so can be called off.

use chrono::{DateTime, Utc};
use lapse_events::SubjectKind;
use lapse_events::outgoing::BrakeApplied;
use serde::Serialize;
use serde_json::json;

use super::erasures::Selection;
use crate::database::{Lock, Result, Tx, sql};
use crate::evidence;
use crate::messages::outbox;
use crate::subjects::transitions::{self, BLOCKED};
use crate::subjects::{self, SubjectId};
use crate::work::runs::{self, Work};

const AT_BRAKE: &str = "brake = 'waiting' AND state = 'scheduled'";

/// For a job: has those of its candidates wait that would begin beyond the limit. `dataset` is their own.
pub async fn hold_back(
    tx: &mut Tx,
    selection: Selection,
    dataset: &str,
    ids: &[String],
    limit: u32,
) -> Result<()> {
    let Selection { kind, as_of, .. } = selection;
    subjects::lock_in_order(tx, kind, ids).await?;
    let sql = sql!("SELECT id FROM lapse.subjects
         WHERE kind = $1 AND id = ANY($2) AND state = 'scheduled' AND erase_after <= $3 AND brake IS NULL
           AND id NOT IN ({BLOCKED}) ORDER BY erase_after, id");
    let due = tx.values(sql, (kind.as_str(), ids, as_of, dataset)).await?;
    admit(tx, kind, &due, limit).await.map(drop)
}

/// For an erasure with no grace: whether it may begin. If not, the caller schedules the subject, which it has locked.
pub async fn lets_pass(tx: &mut Tx, subject: &SubjectId, limit: u32) -> Result<bool> {
    let sql = "SELECT brake = 'released' FROM lapse.subjects WHERE (kind, id) = ($1, $2) AND brake IS NOT NULL";
    match tx.values(sql, (subject.kind.as_str(), &subject.id)).await?.pop() {
        Some(is_released) => Ok(is_released),
        None => Ok(admit(tx, subject.kind, subject.ids(), limit).await? == 1),
    }
}

/// Lets as many of `ids` begin as the limit has room for, has the rest wait, and gives how many began. While any
/// waits, so do all later ones: time alone must not let a wave go on.
async fn admit(tx: &mut Tx, kind: SubjectKind, ids: &[String], limit: u32) -> Result<usize> {
    if ids.is_empty() {
        return Ok(0);
    }
    Lock::Brake.take(tx).await?;
    let sql = sql!("WITH old AS (DELETE FROM lapse.brake_passes WHERE passed_at <= lapse.now() - interval '24 hours')
         SELECT EXISTS (SELECT FROM lapse.subjects WHERE kind = $1 AND {AT_BRAKE}), coalesce(sum(erasures), 0)::bigint
         FROM lapse.brake_passes WHERE kind = $1 AND passed_at > lapse.now() - interval '24 hours'");
    let (is_applied, begun): (bool, i64) = tx.row(sql, (kind.as_str(),)).await?;
    let room = if is_applied { 0 } else { usize::try_from(i64::from(limit) - begun).unwrap_or(0) };
    let (passing, waiting) = ids.split_at(room.min(ids.len()));
    if !passing.is_empty() {
        let sql = "INSERT INTO lapse.brake_passes (kind, erasures) VALUES ($1, $2)";
        tx.run(sql, (kind.as_str(), passing.len() as i64)).await?;
    }
    if !waiting.is_empty() {
        transitions::stop_at_brake(tx, kind, waiting).await?;
    }
    if !waiting.is_empty() && !is_applied {
        evidence::note(tx, "brake_applied", kind.as_str(), &json!({ "limit": limit })).await?;
        outbox::publish(tx, BrakeApplied { kind, limit });
    }
    Ok(passing.len())
}

/// An erasure that waits, with the latest request for it.
#[derive(Debug, Serialize, sqlx::FromRow)]
pub struct Waiting {
    pub kind: String,
    pub id: String,
    pub due_at: DateTime<Utc>,
    pub event_type: Option<String>,
    pub source: Option<String>,
    pub actor_id: Option<String>,
    pub actor_role: Option<String>,
    pub reference: Option<String>,
}

/// Oldest first.
pub async fn waiting(tx: &mut Tx) -> Result<Vec<Waiting>> {
    let sql = sql!("SELECT kind, s.id, s.erase_after AS due_at, event_type, source, actor_id, actor_role, reference
         FROM (SELECT * FROM lapse.subjects WHERE {AT_BRAKE}) s LEFT JOIN LATERAL (
             SELECT r.* FROM lapse.subject_events e JOIN lapse.requests r USING (source, event_id)
             WHERE (e.kind, e.id) = (s.kind, s.id) ORDER BY e.time DESC LIMIT 1) latest ON true
         ORDER BY 3, 1, 2");
    tx.rows(sql, ()).await
}

/// For each kind, how many wait.
pub async fn counts(tx: &mut Tx) -> Result<Vec<(String, i64)>> {
    let sql = sql!(
        "SELECT name, (SELECT count(*) FROM lapse.subjects WHERE kind = name AND {AT_BRAKE})
         FROM unnest(ARRAY['account', 'workspace']) name"
    );
    tx.rows(sql, ()).await
}

/// Locks those of `ids` that still wait, and gives them.
pub async fn claim(tx: &mut Tx, kind: SubjectKind, ids: &[String]) -> Result<Vec<String>> {
    let sql = sql!(
        "SELECT id FROM lapse.subjects WHERE kind = $1 AND id = ANY($2) AND {AT_BRAKE} ORDER BY id FOR NO KEY UPDATE"
    );
    tx.values(sql, (kind.as_str(), ids)).await
}

/// Lets claimed subjects go on, uncounted. Their run passes the barrier first, so a cancellation still wins.
pub async fn release(tx: &mut Tx, kind: SubjectKind, ids: &[String]) -> Result<()> {
    transitions::release_from_brake(tx, kind, ids).await?;
    runs::create(tx, &Work::Resume { kind }, None).await
}

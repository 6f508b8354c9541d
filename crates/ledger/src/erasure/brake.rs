//! Limits how many erasures begin in 24 hours. One that waits is still scheduled, and so can be called off.

use chrono::{DateTime, Utc};
use lapse_events::SubjectKind;
use lapse_events::outgoing::BrakeApplied;
use serde::Serialize;
use serde_json::json;
use uuid::Uuid;

use super::erasures::Selection;
use crate::database::{Lock, Result, Tx};
use crate::evidence;
use crate::messages::outbox;
use crate::subjects::{self, SubjectId};
use crate::work::runs::{self, Work};

/// For a job: has those of its candidates wait that would begin beyond the limit. `dataset` is their own.
pub async fn hold_back(
    tx: &mut Tx,
    selection: Selection,
    dataset: &str,
    ids: &[String],
    limit: u32,
) -> Result<()> {
    let kind = selection.kind;
    subjects::lock_in_order(tx, kind, ids).await?;
    let query = sqlx::query_scalar(
        "SELECT id FROM lapse.subjects
         WHERE kind = $1 AND id = ANY($2) AND state = 'scheduled' AND erase_after <= $3 AND brake IS NULL
           AND id NOT IN (SELECT row_id FROM lapse.hold_targets WHERE blocker_id IS NOT NULL AND dataset = $4)
         ORDER BY erase_after, id",
    );
    let query = query.bind(kind.as_str()).bind(ids).bind(selection.as_of).bind(dataset);
    let due: Vec<String> = query.fetch_all(&mut **tx).await?;
    admit(tx, kind, &due, limit).await.map(drop)
}

/// For an erasure with no grace: whether it may begin. If not, the caller schedules the subject, which it has locked.
pub async fn lets_pass(tx: &mut Tx, subject: &SubjectId, limit: u32) -> Result<bool> {
    let sql = "SELECT brake = 'released' FROM lapse.subjects WHERE (kind, id) = ($1, $2) AND state = 'scheduled'";
    let query = sqlx::query_scalar(sql).bind(subject.kind.as_str()).bind(&subject.id);
    match query.fetch_optional(&mut **tx).await? {
        Some(Some(is_released)) => Ok(is_released),
        _ => Ok(admit(tx, subject.kind, std::slice::from_ref(&subject.id), limit).await? == 1),
    }
}

/// Counts the first of `ids` as begun, has the rest wait, and gives how many those first are. While any waits, so do all
/// later ones: time alone must not let a wave go on.
async fn admit(tx: &mut Tx, kind: SubjectKind, ids: &[String], limit: u32) -> Result<usize> {
    if ids.is_empty() {
        return Ok(0);
    }
    Lock::Brake.take(tx).await?;
    let query = sqlx::query_as(
        "WITH old AS (DELETE FROM lapse.brake_passes WHERE passed_at <= lapse.now() - interval '24 hours')
         SELECT EXISTS (SELECT FROM lapse.subjects WHERE kind = $1 AND brake = 'waiting' AND state = 'scheduled'),
             coalesce(sum(erasures), 0)::bigint
         FROM lapse.brake_passes WHERE kind = $1 AND passed_at > lapse.now() - interval '24 hours'",
    );
    let (is_applied, begun): (bool, i64) = query.bind(kind.as_str()).fetch_one(&mut **tx).await?;
    let room = if is_applied { 0 } else { usize::try_from(i64::from(limit) - begun).unwrap_or(0) };
    let (passing, waiting) = ids.split_at(room.min(ids.len()));
    let query = sqlx::query(
        "WITH passed AS (INSERT INTO lapse.brake_passes (kind, erasures) SELECT $1, $2 WHERE $2 > 0)
         UPDATE lapse.subjects SET brake = 'waiting' WHERE kind = $1 AND id = ANY($3)",
    );
    query.bind(kind.as_str()).bind(passing.len() as i64).bind(waiting).execute(&mut **tx).await?;
    if !is_applied && !waiting.is_empty() {
        let event = BrakeApplied::new(kind, limit);
        evidence::note(tx, "brake_applied", kind.as_str(), &json!({ "limit": limit })).await?;
        outbox::announce(tx, Uuid::now_v7(), BrakeApplied::TYPE, &event);
    }
    Ok(passing.len())
}

/// An erasure that waits, with the latest request for it.
#[derive(Debug, Serialize, sqlx::FromRow)]
#[non_exhaustive]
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
    let query = sqlx::query_as(
        "SELECT kind, s.id, s.erase_after AS due_at, event_type, source, actor_id, actor_role, reference
         FROM lapse.subjects s LEFT JOIN LATERAL (
             SELECT r.* FROM lapse.subject_events e JOIN lapse.requests r USING (source, event_id)
             WHERE (e.kind, e.id) = (s.kind, s.id) ORDER BY e.time DESC LIMIT 1) latest ON true
         WHERE brake = 'waiting' AND s.state = 'scheduled' ORDER BY 3, 1, 2",
    );
    Ok(query.fetch_all(&mut **tx).await?)
}

/// For each kind, how many wait.
pub async fn counts(tx: &mut Tx) -> Result<Vec<(String, i64)>> {
    let query = sqlx::query_as(
        "SELECT name, (SELECT count(*) FROM lapse.subjects WHERE kind = name AND brake = 'waiting' AND state = 'scheduled')
         FROM unnest('{account,workspace}'::text[]) name",
    );
    Ok(query.fetch_all(&mut **tx).await?)
}

/// Locks those of `ids` that still wait, and gives them.
pub async fn claim(tx: &mut Tx, kind: SubjectKind, ids: &[String]) -> Result<Vec<String>> {
    let sql = "SELECT id FROM lapse.subjects WHERE kind = $1 AND id = ANY($2) AND brake = 'waiting' AND state = 'scheduled'
               ORDER BY id FOR NO KEY UPDATE";
    Ok(sqlx::query_scalar(sql).bind(kind.as_str()).bind(ids).fetch_all(&mut **tx).await?)
}

/// Lets claimed subjects go on, uncounted. Their run passes the barrier first, so a cancellation still wins.
pub async fn release(tx: &mut Tx, kind: SubjectKind, ids: &[String]) -> Result<()> {
    let sql = "UPDATE lapse.subjects SET brake = 'released', passed_over = true WHERE kind = $1 AND id = ANY($2)";
    sqlx::query(sql).bind(kind.as_str()).bind(ids).execute(&mut **tx).await?;
    runs::create(tx, &Work::Resume { kind }, None).await
}

/// Cancels every request so far for a claimed subject. The caller gives its access back.
pub async fn call_off(tx: &mut Tx, subject: &SubjectId) -> Result<()> {
    subjects::abandon(tx, subject).await?;
    evidence::record(tx, evidence::Fact::Cancellation, &[&subject.id]).await
}

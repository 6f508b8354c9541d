//! What waits at the brake, and what an operator decides about it.

use chrono::{DateTime, Utc};
use lapse_events::SubjectKind;
use lapse_events::outgoing::RequestRefused;
use serde::Serialize;
use sqlx::types::Json;
use uuid::Uuid;

use crate::database::{Result, Tx, sql};
use crate::erasure::inactivity::IS_FOR_INACTIVITY;
use crate::messages::outbox;
use crate::subjects::{SubjectId, transitions};
use crate::work::runs::{self, Work};
use crate::work::waits::{Wake, wake};

const AT_BRAKE: &str = "brake = 'waiting' AND state = 'scheduled'";

/// Whether an erasure or a request of the kind `$1` waits.
pub(super) const IS_APPLIED: &str =
    "(EXISTS (SELECT FROM lapse.subjects WHERE kind = $1 AND brake = 'waiting' AND state = 'scheduled')
      OR EXISTS (SELECT FROM lapse.requests WHERE brake_kind = $1 AND brake = 'waiting'))";

/// A request that waits. The ledger may know little of one that an export has brought back.
#[derive(Debug, Serialize, sqlx::FromRow)]
pub struct Waiting {
    pub kind: String,
    pub id: String,
    pub due_at: DateTime<Utc>,
    pub event_type: Option<String>,
    pub source: String,
    pub event_id: String,
    pub actor_id: Option<String>,
    pub actor_role: Option<String>,
    pub reference: Option<String>,
    /// The person, or the workspace's own admin, has asked for it.
    pub is_own: bool,
    /// Set for a request that takes data, and leaves the subject.
    #[serde(skip)]
    pub for_data: Option<Uuid>,
}

/// Oldest first.
pub async fn waiting(tx: &mut Tx) -> Result<Vec<Waiting>> {
    let sql = sql!("SELECT s.kind, s.id, e.erase_after AS due_at, event_type, source, event_id, actor_id, actor_role, reference,
             e.is_urgent IS NULL AND NOT {IS_FOR_INACTIVITY} AND coalesce(actor_role IN ('user', 'company_admin'), true) AS is_own, NULL::uuid AS for_data
         FROM (SELECT * FROM lapse.subjects WHERE {AT_BRAKE}) s
         JOIN lapse.standing_requests e ON (e.kind, e.id) = (s.kind, s.id) AND e.erase_after <= greatest(s.erase_after, lapse.now())
         LEFT JOIN LATERAL (
             SELECT event_type, actor_id, actor_role, reference FROM lapse.requests r
             WHERE (r.source, r.event_id) = (e.source, e.event_id) LIMIT 1) request ON true
         UNION ALL
         SELECT brake_kind, brake_id, received_at, event_type, source, event_id, actor_id, actor_role, reference, false, id
         FROM lapse.requests WHERE brake = 'waiting'
         ORDER BY 3, 1, 2");
    tx.rows(sql, ()).await
}

/// For each kind, how many subjects wait.
pub async fn counts(tx: &mut Tx) -> Result<Vec<(String, i64)>> {
    let sql = sql!("SELECT name, (SELECT count(*) FROM (
             SELECT id FROM lapse.subjects WHERE kind = name AND {AT_BRAKE}
             UNION SELECT brake_id FROM lapse.requests WHERE brake_kind = name AND brake = 'waiting') ids)
         FROM unnest(ARRAY['account', 'workspace']) name");
    tx.rows(sql, ()).await
}

/// Locks those of `ids` whose erasure still waits, and gives them.
pub async fn claim(tx: &mut Tx, kind: SubjectKind, ids: &[String]) -> Result<Vec<String>> {
    let sql = sql!(
        "SELECT id FROM lapse.subjects WHERE kind = $1 AND id = ANY($2) AND {AT_BRAKE} ORDER BY id FOR NO KEY UPDATE"
    );
    tx.values(sql, (kind.as_str(), ids)).await
}

/// Those of `ids` whose erasure a job or an operator has let pass already.
pub async fn released(tx: &mut Tx, kind: SubjectKind, ids: &[&str]) -> Result<Vec<String>> {
    let sql =
        "SELECT id FROM lapse.subjects WHERE kind = $1 AND id = ANY($2) AND brake = 'released'";
    tx.values(sql, (kind.as_str(), ids)).await
}

/// Lets claimed subjects go on, uncounted. Their run passes the barrier first, so a cancellation still wins.
pub async fn release(tx: &mut Tx, kind: SubjectKind, ids: &[String]) -> Result<()> {
    transitions::release_from_brake(tx, kind, ids).await?;
    runs::create(tx, &Work::resume_all(kind), None).await
}

/// Notes that the brake counts this request for data. If it passes, so do the subject's others that wait.
pub async fn count_request(
    tx: &mut Tx,
    request: Uuid,
    subject: &SubjectId,
    passes: bool,
) -> Result<()> {
    let sql = "UPDATE lapse.requests SET brake = CASE WHEN $4 THEN 'passing' ELSE 'waiting' END, brake_kind = $2, brake_id = $3
         WHERE id = $1 OR $4 AND (brake_kind, brake_id) = ($2, $3) AND brake = 'waiting' RETURNING id";
    let mut others: Vec<Uuid> =
        tx.values(sql, (request, subject.kind.as_str(), &subject.id, passes)).await?;
    others.retain(|id| *id != request);
    wake(tx, Wake::Unbraked(&others)).await
}

/// For a request's run, once the passes are final: whether it may delete. The brake then counts it no longer.
pub async fn lets_request_go(tx: &mut Tx, request: Uuid) -> Result<bool> {
    let sql = "UPDATE lapse.requests SET brake = nullif(brake, 'passing') WHERE id = $1
         RETURNING brake IS NULL AND state <> 'cancelled'";
    tx.value(sql, (request,)).await
}

/// Gives those that were still waiting.
pub async fn release_requests(tx: &mut Tx, requests: &[Uuid]) -> Result<Vec<Uuid>> {
    let sql = "UPDATE lapse.requests SET brake = NULL WHERE id = ANY($1) AND brake = 'waiting' RETURNING id";
    let released = tx.values(sql, (requests,)).await?;
    wake(tx, Wake::Unbraked(&released)).await.map(|()| released)
}

/// Gives those that were still waiting. Their publishers hear `request.refused`, since no `data.deleted` will come.
pub async fn cancel_requests(tx: &mut Tx, requests: &[Uuid]) -> Result<Vec<Uuid>> {
    const REASON: &str = "an operator has called it off at the brake";
    let sql = "UPDATE lapse.requests SET brake = NULL, state = 'cancelled', detail = $2, finished_at = lapse.now()
         WHERE id = ANY($1) AND brake = 'waiting' RETURNING id, subject, event_type, source, event_id";
    let mut cancelled = Vec::new();
    for (id, Json(subject), event_type, event_source, event_id) in
        tx.rows(sql, (requests, REASON)).await?
    {
        let reason = REASON.to_owned();
        outbox::publish(tx, RequestRefused { subject, event_type, event_source, event_id, reason });
        cancelled.push(id);
    }
    wake(tx, Wake::Unbraked(&cancelled)).await.map(|()| cancelled)
}

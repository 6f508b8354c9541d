//! Requests as the commands show them.

use chrono::{DateTime, Utc};
use lapse_events::{Subject, SubjectKind};
use serde::Serialize;
use sqlx::types::Json;
use uuid::Uuid;

use super::requests::Reach;
use crate::database::{Result, Tx};

#[derive(Debug, Serialize, sqlx::FromRow)]
pub struct Listed {
    pub id: Uuid,
    pub state: String,
    pub event_type: String,
    pub source: String,
    pub event_id: String,
    pub subject: Json<Subject>,
    pub actor_id: Option<String>,
    pub actor_role: Option<String>,
    pub reference: Option<String>,
    pub time: DateTime<Utc>,
    pub received_at: DateTime<Utc>,
    /// When the grace ends.
    pub due_at: Option<DateTime<Utc>>,
    pub finished_at: Option<DateTime<Utc>>,
    pub detail: Option<String>,
    pub reach: Option<Json<Reach>>,
}

#[derive(Debug, Default)]
pub struct Filter<'a> {
    /// The request's own id, or its event's.
    pub id: Option<&'a str>,
    pub states: &'a [String],
    pub limit: Option<i64>,
}

/// Newest first.
pub async fn list(tx: &mut Tx, filter: Filter<'_>) -> Result<Vec<Listed>> {
    let query = sqlx::query_as(
        "SELECT * FROM (
             SELECT r.id, r.source, r.event_id, event_type, subject, actor_id, actor_role, reference,
                    time, received_at, reach, coalesce(r.detail, run.detail, (
                        SELECT 'stopped: ' || string_agg(DISTINCT reason, '; ' ORDER BY reason) FROM lapse.stops stop
                        WHERE (stop.kind, stop.id) = (s.kind, s.id)), (
                        SELECT 'waits for ' || string_agg(participant, ', ') FROM lapse.confirmations c
                        WHERE (c.kind, c.subject_id) = (s.kind, s.id) AND c.confirmed_at IS NULL)) AS detail,
                    CASE WHEN run.state = 'failed' THEN 'failed'
                         WHEN r.state <> 'follows' THEN r.state
                         WHEN ended.by_cancel THEN 'cancelled'
                         WHEN NOT ended.by_cancel OR s.state = 'erased' THEN 'completed'
                         WHEN s.state = 'erasing' THEN CASE WHEN is_overdue THEN 'overdue' ELSE 'open' END
                         ELSE coalesce(s.state, 'completed') END AS state,
                    CASE WHEN ended IS NULL THEN s.erase_after END AS due_at,
                    coalesce(r.finished_at, ended.at, CASE WHEN s.state = 'erased' THEN erased_at END) AS finished_at
             FROM lapse.requests r
             LEFT JOIN lapse.runs run USING (id)
             LEFT JOIN lapse.subjects s ON r.state = 'follows'
                 AND s.kind = CASE WHEN subject ? 'account_id' THEN 'account' ELSE 'workspace' END
                 AND s.id = coalesce(subject->>'account_id', subject->>'workspace_id')
             LEFT JOIN LATERAL (
                 -- An entry with no source closes the history of an id that is used again.
                 SELECT e.source IS NOT NULL AS by_cancel, e.time AS at FROM lapse.subject_events e
                 WHERE (e.kind, e.id, action) = (s.kind, s.id, 'cancel') AND e.time >= r.time
                   AND (e.source IS NULL OR r.reference IS NULL)
                 ORDER BY e.time LIMIT 1) ended ON true
             WHERE $1::text IS NULL OR r.event_id = $1 OR r.id = $2
         ) listed
         WHERE state = ANY($3) OR $3 = '{}' ORDER BY received_at DESC, id DESC LIMIT $4",
    );
    let query = query.bind(filter.id).bind(filter.id.and_then(|id| Uuid::try_parse(id).ok()));
    Ok(query.bind(filter.states).bind(filter.limit).fetch_all(&mut **tx).await?)
}

/// The erasures of this kind that are open past their deadline, each with how it stands; and with
/// accounts, the requests for data too. A hold is no delay of Lapse's.
pub async fn overdue(
    tx: &mut Tx,
    kind: SubjectKind,
    deadline: &str,
) -> Result<Vec<(String, String)>> {
    let query = sqlx::query_as(
        "SELECT kind || ' ' || id, format('still %s, though due since %s', state, erase_after::date) FROM lapse.subjects
         WHERE kind = $1 AND state IN ('scheduled', 'erasing') AND erase_after + $2::interval <= lapse.now()
         UNION ALL
         SELECT 'request ' || id, format('still %s, though received on %s', state, received_at::date) FROM lapse.requests
         WHERE $1 = 'account' AND state IN ('open', 'unconfirmed') AND received_at + $2::interval <= lapse.now()",
    );
    Ok(query.bind(kind.as_str()).bind(deadline).fetch_all(&mut **tx).await?)
}

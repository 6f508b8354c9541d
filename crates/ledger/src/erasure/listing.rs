//! Requests as the commands show them.

use chrono::{DateTime, Utc};
use lapse_events::{Subject, SubjectKind};
use serde::Serialize;
use sqlx::types::Json;
use uuid::Uuid;

use super::requests::Reach;
use crate::database::{Result, Tx};
use crate::subjects::SubjectId;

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
    /// The requests have to be about all of these. Ids are canonical.
    pub subjects: Vec<SubjectId>,
    pub reference: Option<&'a str>,
    /// The id of the account or workspace that the request itself names. Unlike `subjects`, this has an index.
    pub named: Option<&'a str>,
}

/// Newest first.
pub async fn list(tx: &mut Tx, filter: Filter<'_>) -> Result<Vec<Listed>> {
    let Filter { id, states, limit, subjects, reference, named } = filter;
    let uuid = id.and_then(|id| Uuid::try_parse(id).ok());
    let sql = "SELECT * FROM (
             SELECT r.id, r.source, r.event_id, event_type, subject, actor_id, actor_role, reference,
                    time, received_at, reach, coalesce(r.detail, run.detail,
                     CASE WHEN s.brake = 'waiting' AND ended IS NULL OR r.brake = 'waiting' THEN 'waits at the brake' END, (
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
                 WHERE (e.kind, e.id) = (s.kind, s.id) AND (
                     action = 'cancel' AND e.time >= r.time AND (e.source IS NULL OR r.reference IS NULL OR e.at_brake)
                     OR action = 'call_off' AND (e.source, e.event_id) = (r.source, r.event_id))
                 ORDER BY e.time LIMIT 1) ended ON true
             WHERE ($1::text IS NULL OR r.event_id = $1 OR r.id = $2) AND ($6::text IS NULL OR reference = $6)
               AND ($7::text IS NULL OR coalesce(subject->>'account_id', subject->>'workspace_id') = $7) AND NOT EXISTS (
                 SELECT FROM jsonb_array_elements($5) wanted
                 WHERE (subject->>(wanted->>'kind' || '_id') = wanted->>'id' OR reach->>(wanted->>'kind') = wanted->>'id'
                        OR reach->'parts' @> jsonb_build_array(jsonb_build_object('within', wanted))) IS NOT TRUE)
         ) listed
         WHERE state = ANY($3) OR cardinality($3) = 0 ORDER BY received_at DESC, id DESC LIMIT $4";
    tx.rows(sql, (id, uuid, states, limit, Json(subjects), reference, named)).await
}

/// The erasures of this kind that are open past their deadline, each with how it stands; and with
/// accounts, the requests for data too. A hold is no delay of Lapse's.
pub async fn overdue(
    tx: &mut Tx,
    kind: SubjectKind,
    deadline: &str,
) -> Result<Vec<(String, String)>> {
    let sql = "SELECT kind || ' ' || id, format('still %s, though due since %s', state, erase_after::date) FROM lapse.subjects
         WHERE kind = $1 AND state IN ('scheduled', 'erasing') AND erase_after + $2::interval <= lapse.now()
         UNION ALL
         SELECT 'request ' || id, format('still %s, though received on %s', state, received_at::date) FROM lapse.requests
         WHERE $1 = 'account' AND state IN ('open', 'unconfirmed') AND received_at + $2::interval <= lapse.now()";
    tx.rows(sql, (kind.as_str(), deadline)).await
}

/// An erasure that has ended.
#[derive(Debug, sqlx::FromRow)]
pub struct Completed {
    pub kind: String,
    pub id: String,
    pub erase_after: DateTime<Utc>,
    pub deadline: DateTime<Utc>,
    pub erased_at: DateTime<Utc>,
    /// Whether a hold or an order kept it waiting at some time.
    pub was_deferred: bool,
    /// Of all that ended in the period, and of those that ended late with no such cause.
    pub total: i64,
    pub late: i64,
}

/// The erasures that have ended since a time: the late ones first, and then the latest. `deadlines` are the accounts' and the workspaces'.
pub async fn completed(
    tx: &mut Tx,
    since: DateTime<Utc>,
    deadlines: [String; 2],
    limit: i64,
) -> Result<Vec<Completed>> {
    let sql = "SELECT kind, id, erase_after, deadline, erased_at, was_deferred,
             count(*) OVER () AS total, count(*) FILTER (WHERE is_late) OVER () AS late
         FROM lapse.subjects,
             LATERAL (SELECT erase_after + (CASE kind WHEN 'account' THEN $2 ELSE $3 END)::interval) due (deadline),
             LATERAL (SELECT erased_at > deadline AND NOT was_deferred)  timing (is_late)
         WHERE state = 'erased' AND erased_at >= $1 ORDER BY is_late DESC, erased_at DESC, id LIMIT $4";
    let [accounts, workspaces] = deadlines;
    tx.rows(sql, (since, accounts, workspaces, limit)).await
}

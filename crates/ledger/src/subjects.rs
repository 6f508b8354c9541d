//! The life of an account or workspace, from request to erasure.

use chrono::{DateTime, Utc};
use lapse_events::{Identity, SubjectKind};
use serde::{Deserialize, Serialize};
use sqlx::types::Json;

use crate::database::{Lock, Result, Tx};
use crate::evidence::{self, Fact};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, sqlx::Type)]
#[serde(rename_all = "lowercase")]
#[sqlx(type_name = "text", rename_all = "lowercase")]
pub enum State {
    Active,
    Scheduled,
    Erasing,
    Deferred,
    Erased,
}

/// An account or workspace, by its canonical id.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SubjectId {
    pub kind: SubjectKind,
    pub id: String,
}

/// One `disable` column, with both values as text.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Disabled {
    pub column: String,
    pub earlier: Option<String>,
    pub written: Option<String>,
}

#[derive(Debug, sqlx::FromRow)]
pub struct Record {
    pub state: State,
    pub erase_after: Option<DateTime<Utc>>,
    pub disabled: Json<Vec<Disabled>>,
    pub has_shell: bool,
    pub erased_at: Option<DateTime<Utc>>,
}

pub enum Wish {
    /// `grace` is a PostgreSQL interval.
    Request {
        grace: String,
    },
    Cancel,
}

/// Creates the subject if it is new, and locks it until the transaction ends. While it is active, this
/// also notes the trace context, for its erasure to link back to the request.
pub async fn lock(tx: &mut Tx, subject: &SubjectId) -> Result<Record> {
    let query = sqlx::query_as(
        "INSERT INTO lapse.subjects AS known (kind, id, traceparent) VALUES ($1, $2, $3)
         ON CONFLICT (kind, id) DO UPDATE
         SET traceparent = CASE known.state WHEN 'active' THEN $3 ELSE known.traceparent END
         RETURNING state, erase_after, disabled, has_shell, erased_at",
    );
    let query = query.bind(subject.kind.as_str()).bind(&subject.id);
    Ok(query.bind(tx.traceparent()).fetch_one(&mut **tx).await?)
}

/// Adds an event to the subject's history. Gives the end of the grace that the whole history now
/// implies, or `None` if every request is cancelled. A tie goes to the cancellation.
pub async fn hear(
    tx: &mut Tx,
    subject: &SubjectId,
    event: &Identity,
    time: DateTime<Utc>,
    wish: Wish,
) -> Result<Option<DateTime<Utc>>> {
    let (action, grace) = match wish {
        Wish::Request { grace } => ("request", Some(grace)),
        Wish::Cancel => ("cancel", None),
    };
    let query = sqlx::query(
        "INSERT INTO lapse.subject_events (kind, id, source, event_id, action, time, erase_after, at_brake)
         VALUES ($1, $2, $3, $4, $5, $6, lapse.now() + $7::interval,
             (SELECT true FROM lapse.subjects WHERE $5 = 'cancel' AND (kind, id) = ($1, $2) AND brake IS NOT NULL))",
    );
    let query = query.bind(subject.kind.as_str()).bind(&subject.id);
    let query = query.bind(event.source.as_str()).bind(event.id.as_str());
    query.bind(action).bind(time).bind(&grace).execute(&mut **tx).await?;
    if grace.is_none() {
        evidence::record(tx, Fact::Cancellation, &[&subject.id]).await?;
    }
    grace_end(tx, subject).await
}

pub(crate) async fn grace_end(tx: &mut Tx, subject: &SubjectId) -> Result<Option<DateTime<Utc>>> {
    let query = sqlx::query_scalar(
        "WITH history AS (SELECT * FROM lapse.subject_events WHERE kind = $1 AND id = $2)
         SELECT min(erase_after) FROM history
         WHERE time > ALL (SELECT time FROM history WHERE action = 'cancel')",
    );
    Ok(query.bind(subject.kind.as_str()).bind(&subject.id).fetch_one(&mut **tx).await?)
}

/// Makes the subject scheduled or, with no `erase_after`, active.
pub async fn schedule(
    tx: &mut Tx,
    subject: &SubjectId,
    erase_after: Option<DateTime<Utc>>,
    disabled: &[Disabled],
) -> Result<()> {
    let state = if erase_after.is_some() { State::Scheduled } else { State::Active };
    let query = sqlx::query(
        "UPDATE lapse.subjects SET state = $3, erase_after = $4, disabled = $5,
             passed_over = (brake = 'released' AND $4 <= lapse.now()) IS TRUE, brake = CASE WHEN $4 <= lapse.now() THEN brake END
         WHERE kind = $1 AND id = $2",
    );
    let query = query.bind(subject.kind.as_str()).bind(&subject.id);
    query.bind(state).bind(erase_after).bind(Json(disabled)).execute(&mut **tx).await?;
    if state == State::Active { reset_tally(tx, subject).await } else { Ok(()) }
}

/// Makes an erased subject active. The erasure ends its history as a cancellation would, so a late
/// request from before it can't reach the id's new owner.
pub async fn start_over(tx: &mut Tx, subject: &SubjectId) -> Result<()> {
    let query = sqlx::query(
        "WITH ended AS (
             INSERT INTO lapse.subject_events (kind, id, action, time)
             SELECT kind, id, 'cancel', greatest(coalesce(gone_at, erased_at), (
                 SELECT max(time) FROM lapse.subject_events WHERE kind = $1 AND id = $2))
             FROM lapse.subjects WHERE kind = $1 AND id = $2)
         UPDATE lapse.subjects SET state = 'active', erase_after = NULL WHERE kind = $1 AND id = $2",
    );
    query.bind(subject.kind.as_str()).bind(&subject.id).execute(&mut **tx).await?;
    evidence::record_change(tx, Fact::Erasure, &[format!("{}:{}", subject.kind, subject.id)])
        .await?;
    reset_tally(tx, subject).await
}

/// Gives up on a subject. Unless it was erased, its requests count as cancelled.
pub(crate) async fn abandon(tx: &mut Tx, subject: &SubjectId) -> Result<()> {
    let query = sqlx::query_scalar(
        "WITH shell AS (UPDATE lapse.subjects SET has_shell = false WHERE (kind, id) = ($1, $2) AND has_shell)
         INSERT INTO lapse.subject_events (kind, id, source, event_id, action, at_brake, time)
         SELECT kind, id, 'lapse', 'dismissed', 'cancel', nullif(brake IS NOT NULL, false), greatest(lapse.now(), (
             SELECT max(time) FROM lapse.subject_events WHERE (kind, id) = ($1, $2)))
         FROM lapse.subjects WHERE (kind, id) = ($1, $2) AND state <> 'erased' RETURNING true",
    );
    match query.bind(subject.kind.as_str()).bind(&subject.id).fetch_optional(&mut **tx).await? {
        Some(true) => schedule(tx, subject, None, &[]).await,
        _ => Ok(()),
    }
}

/// The subjects whose rows are still to be found: by an erasure, or as shells.
pub async fn unfinished(tx: &mut Tx, kind: SubjectKind) -> Result<Vec<String>> {
    let query = sqlx::query_scalar(
        "SELECT id FROM lapse.subjects
         WHERE kind = $1 AND (state IN ('scheduled', 'erasing', 'deferred') OR has_shell) AND gone_at IS NULL",
    );
    Ok(query.bind(kind.as_str()).fetch_all(&mut **tx).await?)
}

/// Whether an event of this time was about an earlier owner of the subject's id.
pub async fn predates_owner(tx: &mut Tx, subject: &SubjectId, time: DateTime<Utc>) -> Result<bool> {
    let query = sqlx::query_scalar(
        "SELECT EXISTS (SELECT FROM lapse.subject_events
                        WHERE kind = $1 AND id = $2 AND source IS NULL AND time >= $3)",
    );
    Ok(query.bind(subject.kind.as_str()).bind(&subject.id).bind(time).fetch_one(&mut **tx).await?)
}

/// Keeps a later cancellation from enabling the account again.
pub async fn forget_disabled(tx: &mut Tx, account: &str) -> Result<()> {
    let sql = "UPDATE lapse.subjects SET disabled = '[]' WHERE kind = 'account' AND id = $1";
    sqlx::query(sql).bind(account).execute(&mut **tx).await?;
    Ok(())
}

/// Whether the subject's deletion still stands. It can't be cancelled until the transaction ends.
pub async fn is_going(tx: &mut Tx, subject: &SubjectId) -> Result<bool> {
    let sql = "SELECT state <> 'active' AND heir IS NULL FROM lapse.subjects WHERE kind = $1 AND id = $2 FOR SHARE";
    let query = sqlx::query_scalar(sql).bind(subject.kind.as_str()).bind(&subject.id);
    Ok(query.fetch_one(&mut **tx).await?)
}

/// Makes admins leave one at a time, so that each sees whether the last has.
pub async fn queue_as_admin(tx: &mut Tx) -> Result<()> {
    Lock::Admins.take(tx).await
}

/// Whether any subject of this kind still has work ahead of it.
pub async fn any_open(tx: &mut Tx, kind: SubjectKind) -> Result<bool> {
    let query = sqlx::query_scalar(
        "SELECT EXISTS (SELECT FROM lapse.subjects
                        WHERE kind = $1 AND (state IN ('scheduled', 'erasing', 'deferred') OR has_shell))",
    );
    Ok(query.bind(kind.as_str()).fetch_one(&mut **tx).await?)
}

/// For a subject that is active again, or whose id has a new owner.
async fn reset_tally(tx: &mut Tx, subject: &SubjectId) -> Result<()> {
    let query = sqlx::query(
        "WITH counts AS (DELETE FROM lapse.subject_counts WHERE (kind, id) = ($1, $2)),
              asked AS (DELETE FROM lapse.confirmations WHERE (kind, subject_id) = ($1, $2)),
              stopped AS (DELETE FROM lapse.stops WHERE (kind, id) = ($1, $2))
         UPDATE lapse.subjects SET handed_over = false, is_overdue = false, files_removed = 0, is_counted = true,
             known_at = CASE WHEN gone_at IS NULL THEN known_at END, gone_at = NULL, heir = NULL, taken_with = NULL,
             spelling = NULL, lineage = '{}', was_deferred = false
         WHERE (kind, id) = ($1, $2)",
    );
    query.bind(subject.kind.as_str()).bind(&subject.id).execute(&mut **tx).await?;
    Ok(())
}

/// Two runs may share subjects, and would otherwise deadlock on them.
pub(crate) async fn lock_in_order(tx: &mut Tx, kind: SubjectKind, ids: &[String]) -> Result<()> {
    let sql =
        "SELECT FROM lapse.subjects WHERE kind = $1 AND id = ANY($2) ORDER BY id FOR NO KEY UPDATE";
    sqlx::query(sql).bind(kind.as_str()).bind(ids).execute(&mut **tx).await?;
    Ok(())
}

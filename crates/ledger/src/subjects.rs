//! The life of an account or workspace, from request to erasure.

use chrono::{DateTime, Utc};
use lapse_events::{Identity, SubjectKind};
use serde::{Deserialize, Serialize};
use sqlx::types::Json;

use crate::database::{Lock, Result, Tx, column};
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
    let one = [(subject.id.as_str(), tx.traceparent())];
    Ok(lock_all(tx, subject.kind, &one).await?.remove(0))
}

/// The same for distinct ids, each with its trace context. Gives their records in that order.
pub async fn lock_all(
    tx: &mut Tx,
    kind: SubjectKind,
    all: &[(&str, Option<String>)],
) -> Result<Vec<Record>> {
    let query = sqlx::query_as(
        "WITH locked AS (
             INSERT INTO lapse.subjects AS known (kind, id, traceparent)
             SELECT $1, * FROM unnest($2::text[], $3::text[]) given (id) ORDER BY id COLLATE \"C\"
             ON CONFLICT (kind, id) DO UPDATE
             SET traceparent = CASE known.state WHEN 'active' THEN excluded.traceparent ELSE known.traceparent END
             RETURNING id, state, erase_after, disabled, has_shell, erased_at)
         SELECT * FROM locked ORDER BY array_position($2, id)",
    );
    let query = query.bind(kind.as_str()).bind(column(all, |(id, _)| id));
    Ok(query.bind(column(all, |(_, trace)| trace)).fetch_all(&mut **tx).await?)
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
    Ok(hear_all(tx, subject.kind, &[(&subject.id, event, time)], wish).await?[0])
}

/// The same for distinct ids, each with its event and that event's time.
pub async fn hear_all(
    tx: &mut Tx,
    kind: SubjectKind,
    all: &[(&str, &Identity, DateTime<Utc>)],
    wish: Wish,
) -> Result<Vec<Option<DateTime<Utc>>>> {
    if all.is_empty() {
        return Ok(Vec::new());
    }
    let (action, grace) = match wish {
        Wish::Request { grace } => ("request", Some(grace)),
        Wish::Cancel => ("cancel", None),
    };
    let ids = column(all, |(id, ..)| *id);
    let query = sqlx::query(
        "INSERT INTO lapse.subject_events (id, source, event_id, time, kind, action, erase_after, at_brake)
         SELECT *, $1, $6, lapse.now() + $7::interval,
             (SELECT true FROM lapse.subjects WHERE $6 = 'cancel' AND (kind, id) = ($1, own) AND brake IS NOT NULL)
         FROM unnest($2::text[], $3::text[], $4::text[], $5::timestamptz[]) given (own)",
    );
    let query = query.bind(kind.as_str()).bind(&ids);
    let query = query.bind(column(all, |(_, event, _)| event.source.as_str()));
    let query = query.bind(column(all, |(_, event, _)| event.id.as_str()));
    tx.plan_for_lookups(true).await?;
    query.bind(column(all, |(.., time)| time)).bind(action).bind(&grace).execute(&mut **tx).await?;
    tx.plan_for_lookups(false).await?;
    if grace.is_none() {
        evidence::record(tx, Fact::Cancellation, &ids).await?;
    }
    grace_ends(tx, kind, &ids).await
}

pub(crate) async fn grace_end(tx: &mut Tx, subject: &SubjectId) -> Result<Option<DateTime<Utc>>> {
    Ok(grace_ends(tx, subject.kind, &[&subject.id]).await?[0])
}

async fn grace_ends(
    tx: &mut Tx,
    kind: SubjectKind,
    ids: &[&str],
) -> Result<Vec<Option<DateTime<Utc>>>> {
    let query = sqlx::query_scalar(
        "SELECT (SELECT min(erase_after) FROM lapse.subject_events e WHERE (kind, id) = ($1, own) AND e.time > ALL (
                     SELECT time FROM lapse.subject_events WHERE (kind, id) = ($1, own) AND action = 'cancel'))
         FROM unnest($2::text[]) WITH ORDINALITY given (own, place) ORDER BY place",
    );
    Ok(query.bind(kind.as_str()).bind(ids).fetch_all(&mut **tx).await?)
}

/// Makes the subject scheduled or, with no `erase_after`, active.
pub async fn schedule(
    tx: &mut Tx,
    subject: &SubjectId,
    erase_after: Option<DateTime<Utc>>,
    disabled: &[Disabled],
) -> Result<()> {
    schedule_all(tx, subject.kind, &[(&subject.id, erase_after, disabled)]).await
}

/// A subject's id, the end of its grace, and its `disable` columns.
pub type Schedule<'a> = (&'a str, Option<DateTime<Utc>>, &'a [Disabled]);

pub async fn schedule_all(tx: &mut Tx, kind: SubjectKind, all: &[Schedule<'_>]) -> Result<()> {
    let query = sqlx::query(
        "UPDATE lapse.subjects SET state = CASE WHEN due IS NULL THEN 'active' ELSE 'scheduled' END, erase_after = due, disabled = columns,
             passed_over = (brake = 'released' AND due <= lapse.now()) IS TRUE, brake = CASE WHEN due <= lapse.now() THEN brake END
         FROM unnest($2::text[], $3::timestamptz[], $4::jsonb[]) given (own, due, columns)
         WHERE kind = $1 AND id = ANY($2) AND id = own",
    );
    let query = query.bind(kind.as_str()).bind(column(all, |(id, ..)| id));
    let query = query.bind(column(all, |(_, due, _)| due));
    query.bind(column(all, |(.., disabled)| Json(disabled))).execute(&mut **tx).await?;
    for (id, ..) in all.iter().filter(|(_, due, _)| due.is_none()) {
        reset_tally(tx, &SubjectId { kind, id: (*id).to_owned() }).await?;
    }
    Ok(())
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
    Ok(predate_owners(tx, subject.kind, &[(&subject.id, time)]).await?[0])
}

/// The same for each of several ids.
pub async fn predate_owners(
    tx: &mut Tx,
    kind: SubjectKind,
    all: &[(&str, DateTime<Utc>)],
) -> Result<Vec<bool>> {
    let query = sqlx::query_scalar(
        "SELECT (SELECT max(time) >= at FROM lapse.subject_events WHERE (kind, id) = ($1, own) AND source IS NULL) IS TRUE
         FROM unnest($2::text[], $3::timestamptz[]) WITH ORDINALITY given (own, at, place) ORDER BY place",
    );
    let query = query.bind(kind.as_str()).bind(column(all, |(id, _)| id));
    Ok(query.bind(column(all, |(_, time)| time)).fetch_all(&mut **tx).await?)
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

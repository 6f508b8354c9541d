//! The requests and cancellations for each subject. Whether its deletion stands follows from their times, and
//! not from the order in which they arrived.

use chrono::{DateTime, Utc};
use lapse_events::{Identity, SubjectKind};

use super::{SubjectId, transitions};
use crate::database::{Result, Tx, column};
use crate::evidence::{self, Fact};

#[derive(Clone, Copy)]
pub enum Action<'a> {
    /// `grace` is a PostgreSQL interval.
    Request {
        grace: &'a str,
    },
    /// A request with no grace. A cancellation counts against it only while it waits at the brake.
    Urgent,
    Cancel,
}

/// Adds an event, with its time, to the history of each of these distinct ids. Gives their [`grace_ends`].
pub async fn record_events(
    tx: &mut Tx,
    kind: SubjectKind,
    events: &[(&str, &Identity, DateTime<Utc>)],
    action: Action<'_>,
) -> Result<Vec<Option<DateTime<Utc>>>> {
    if events.is_empty() {
        return Ok(Vec::new());
    }
    let is_urgent = matches!(action, Action::Urgent).then_some(true);
    let (action, grace) = match action {
        Action::Urgent => ("request", Some("0")),
        Action::Request { grace } => ("request", Some(grace)),
        Action::Cancel => ("cancel", None),
    };
    let ids = column(events, |(id, ..)| *id);
    let sql = "INSERT INTO lapse.subject_events (id, source, event_id, time, kind, action, erase_after, is_urgent, at_brake)
         SELECT *, $1::text, $6::text, lapse.now() + $7::interval, $8::boolean,
             (SELECT true FROM lapse.subjects WHERE $6 = 'cancel' AND (kind, id) = ($1, own) AND brake IS NOT NULL)
         FROM unnest($2::text[], $3::text[], $4::text[], $5::timestamptz[]) given (own)";
    let args = (
        kind.as_str(),
        &ids,
        column(events, |(_, event, _)| event.source.as_str()),
        column(events, |(_, event, _)| event.id.as_str()),
        column(events, |(.., time)| time),
        action,
        grace,
        is_urgent,
    );
    tx.plan_for_lookups(true).await?;
    tx.run(sql, args).await?;
    tx.plan_for_lookups(false).await?;
    if grace.is_none() {
        evidence::record(tx, Fact::Cancellation, &ids).await?;
    }
    grace_ends(tx, kind, &ids).await
}

/// For each id, the end of the grace that its whole history implies, or `None` if every request is cancelled.
pub async fn grace_ends(
    tx: &mut Tx,
    kind: SubjectKind,
    ids: &[&str],
) -> Result<Vec<Option<DateTime<Utc>>>> {
    let sql =
        "SELECT (SELECT min(erase_after) FROM lapse.standing_requests WHERE (kind, id) = ($1, own))
         FROM unnest($2::text[]) WITH ORDINALITY given (own, place) ORDER BY place";
    tx.values(sql, (kind.as_str(), ids)).await
}

/// For subjects whose urgent requests have not passed the brake: lets their cancellations count against those. Gives the
/// ones for which such a request still stands.
pub async fn heed_cancellations(
    tx: &mut Tx,
    kind: SubjectKind,
    ids: &[String],
) -> Result<Vec<String>> {
    let sql = "WITH heeded AS (
             UPDATE lapse.subject_events SET at_brake = true WHERE kind = $1 AND id = ANY($2) AND action = 'cancel'
             AND source IS NOT NULL AND at_brake IS NULL)
         SELECT DISTINCT id FROM lapse.standing_requests WHERE kind = $1 AND id = ANY($2) AND is_urgent";
    tx.values(sql, (kind.as_str(), ids)).await
}

/// Ends the one request that this event has made, and leaves the subject's others.
pub async fn call_off(
    tx: &mut Tx,
    subject: &SubjectId,
    source: &str,
    event_id: &str,
) -> Result<()> {
    let sql = "INSERT INTO lapse.subject_events (kind, id, source, event_id, action, time)
         VALUES ($1, $2, $3, $4, 'call_off', lapse.now())";
    tx.run(sql, (subject.kind.as_str(), &subject.id, source, event_id)).await?;
    evidence::record(tx, Fact::Cancellation, subject.ids()).await
}

/// Forgets a request that was called off, so that its event can make it again.
pub async fn forget_called_off(tx: &mut Tx, subject: &SubjectId, event: &Identity) -> Result<()> {
    let sql =
        "DELETE FROM lapse.subject_events WHERE (kind, id, source, event_id) = ($1, $2, $3, $4)";
    let args = (subject.kind.as_str(), &subject.id, event.source.as_str(), event.id.as_str());
    match tx.count(sql, args).await? {
        0 => Ok(()),
        _ => evidence::record_change(tx, Fact::Cancellation, subject.ids()).await,
    }
}

/// For each id, whether an event of that time was about an earlier owner of it.
pub async fn predate_owners(
    tx: &mut Tx,
    kind: SubjectKind,
    all: &[(&str, DateTime<Utc>)],
) -> Result<Vec<bool>> {
    let sql = "SELECT (SELECT max(time) >= at FROM lapse.subject_events WHERE (kind, id) = ($1, own) AND source IS NULL) IS TRUE
         FROM unnest($2::text[], $3::timestamptz[]) WITH ORDINALITY given (own, at, place) ORDER BY place";
    let args = (kind.as_str(), column(all, |(id, _)| id), column(all, |(_, time)| time));
    tx.values(sql, args).await
}

/// Makes an erased subject active, for the new owner of its id. The erasure ends its history as a cancellation
/// would, so a late request from before it can't reach the new owner.
pub async fn start_over(tx: &mut Tx, subject: &SubjectId) -> Result<()> {
    let sql = "INSERT INTO lapse.subject_events (kind, id, action, time)
         SELECT kind, id, 'cancel', greatest(coalesce(gone_at, erased_at), (
             SELECT max(time) FROM lapse.subject_events WHERE kind = $1 AND id = $2))
         FROM lapse.subjects WHERE kind = $1 AND id = $2";
    tx.run(sql, (subject.kind.as_str(), &subject.id)).await?;
    transitions::reactivate(tx, subject).await?;
    evidence::record_change(tx, Fact::Erasure, &[format!("{}:{}", subject.kind, subject.id)]).await
}

/// Gives up on a subject, at an operator's word. Unless it was erased, its requests count as cancelled.
pub async fn abandon(tx: &mut Tx, subject: &SubjectId) -> Result<()> {
    transitions::give_up_shell(tx, subject).await?;
    let sql = "INSERT INTO lapse.subject_events (kind, id, source, event_id, action, at_brake, time)
         SELECT kind, id, 'lapse', 'dismissed', 'cancel', nullif(brake IS NOT NULL, false), greatest(lapse.now(), (
             SELECT max(time) FROM lapse.subject_events WHERE (kind, id) = ($1, $2)))
         FROM lapse.subjects WHERE (kind, id) = ($1, $2) AND state <> 'erased'";
    if tx.count(sql, (subject.kind.as_str(), &subject.id)).await? > 0 {
        transitions::reactivate(tx, subject).await?;
    }
    evidence::record(tx, Fact::Cancellation, subject.ids()).await
}

//! The requests and cancellations for each subject. Whether its deletion stands follows from their times, and
//! not from the order in which they arrived.

use chrono::{DateTime, Utc};
use lapse_events::{Identity, SubjectKind};

use super::{SubjectId, transitions};
use crate::database::{Result, Tx, column};
use crate::evidence::{self, Fact};

pub enum Action<'a> {
    /// `grace` is a PostgreSQL interval.
    Request {
        grace: &'a str,
    },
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
    let (action, grace) = match action {
        Action::Request { grace } => ("request", Some(grace)),
        Action::Cancel => ("cancel", None),
    };
    let ids = column(events, |(id, ..)| *id);
    let sql = "INSERT INTO lapse.subject_events (id, source, event_id, time, kind, action, erase_after, at_brake)
         SELECT *, $1::text, $6::text, lapse.now() + $7::interval,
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
/// A tie goes to the cancellation.
pub(crate) async fn grace_ends(
    tx: &mut Tx,
    kind: SubjectKind,
    ids: &[&str],
) -> Result<Vec<Option<DateTime<Utc>>>> {
    let sql = "SELECT (SELECT min(erase_after) FROM lapse.subject_events e WHERE (kind, id) = ($1, own) AND e.time > ALL (
                     SELECT time FROM lapse.subject_events WHERE (kind, id) = ($1, own) AND action = 'cancel'))
         FROM unnest($2::text[]) WITH ORDINALITY given (own, place) ORDER BY place";
    tx.values(sql, (kind.as_str(), ids)).await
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

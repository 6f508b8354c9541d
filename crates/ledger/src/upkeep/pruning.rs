//! Forgets old events and finished work. Holds, orders, subjects and the evidence are kept.

use chrono::{DateTime, Utc};
use lapse_events::Incoming;

use crate::database::{Result, Tx};

const ROWS_PER_ROUND: i64 = 2000;

/// Each takes the age in `$1`, and a limit in `$2`.
const STATEMENTS: [&str; 7] = [
    "DELETE FROM lapse.requests WHERE id = ANY(ARRAY(
         SELECT id FROM lapse.requests r
         WHERE greatest(received_at, finished_at) < lapse.now() - $1::interval AND received_at < lapse.now() - $1::interval
           AND (state IN ('refused', 'completed', 'cancelled') OR state = 'follows' AND NOT EXISTS (
               SELECT FROM lapse.subjects s WHERE s.state IN ('scheduled', 'erasing', 'deferred')
               AND s.kind = CASE WHEN subject ? 'account_id' THEN 'account' ELSE 'workspace' END
               AND s.id = coalesce(subject->>'account_id', subject->>'workspace_id')))
         LIMIT $2))",
    // A job's last run stays, however old.
    "DELETE FROM lapse.runs WHERE id = ANY(ARRAY(
         SELECT id FROM lapse.runs r WHERE CASE
             WHEN work ? 'job' THEN finished_at < lapse.now() - $1::interval AND EXISTS (
                 SELECT FROM lapse.runs later WHERE later.work->>'job' = r.work->>'job' AND later.id > r.id)
             ELSE state = 'completed' AND finished_at < lapse.now() - interval '7 days'
                 AND (finished_at < lapse.now() - $1::interval OR NOT EXISTS (SELECT FROM lapse.run_counts WHERE run_id = r.id))
                  AND NOT EXISTS (SELECT FROM lapse.runs shared WHERE id = r.joined AND state <> 'completed')
               AND NOT EXISTS (SELECT FROM lapse.requests WHERE id = r.id) END
         LIMIT $2))",
    "WITH pruned AS (
         DELETE FROM lapse.inbox WHERE ctid = ANY(ARRAY(
             SELECT ctid FROM lapse.inbox i WHERE received_at < lapse.now() - $1::interval
               AND event_type !~ '^(hold\\.|retention\\.overrid)'
               AND NOT EXISTS (SELECT FROM lapse.requests r WHERE (r.source, r.event_id) = (i.source, i.event_id))
               AND NOT EXISTS (SELECT FROM lapse.runs r WHERE (r.source, r.event_id) = (i.source, i.event_id))
             LIMIT $2))
         RETURNING event_type, coalesce(time, received_at + interval '10 minutes') AS time
     ), moved AS (
         UPDATE lapse.horizon h
         SET time = greatest(h.time, (SELECT max(time) FROM pruned WHERE event_type <> 'timer.fired'))
         WHERE EXISTS (TABLE pruned))
     SELECT FROM pruned",
    // Who has yet to acknowledge is read from the notices of the last material change.
    "DELETE FROM lapse.notices WHERE id = ANY(ARRAY(
         SELECT id FROM lapse.notices WHERE created_at < lapse.now() - $1::interval
           AND (notice->'version' = (SELECT to_jsonb(max(version)) FROM lapse.policies WHERE material)) IS NOT TRUE
         LIMIT $2))",
    // A mail that can't be sent is no reason to keep an erased person's address.
    "UPDATE lapse.notices SET address = NULL WHERE id = ANY(ARRAY(
         SELECT id FROM lapse.notices WHERE address IS NOT NULL
         AND created_at < lapse.now() - least($1::interval, interval '7 days') LIMIT $2))",
    "DELETE FROM lapse.warnings WHERE id = ANY(ARRAY(
         SELECT id FROM lapse.warnings WHERE erase_after < lapse.now() - $1::interval LIMIT $2))",
    "DELETE FROM lapse.blockers WHERE id = ANY(ARRAY(
         SELECT id FROM lapse.blockers WHERE closed_at < lapse.now() - $1::interval LIMIT $2))",
];

/// Prunes some of what is older than this PostgreSQL interval. Gives whether there may be more.
pub async fn prune(tx: &mut Tx, age: &str) -> Result<bool> {
    let mut has_more = false;
    for statement in STATEMENTS {
        has_more |= tx.count(statement, (age, ROWS_PER_ROUND)).await? >= ROWS_PER_ROUND as u64;
    }
    Ok(has_more)
}

/// Whether the event could be a duplicate of a pruned one, and could then destroy something. It has
/// to be asked after the inbox has taken the event as new.
pub async fn may_be_forgotten(tx: &mut Tx, event: &Incoming, time: DateTime<Utc>) -> Result<bool> {
    use Incoming::*;
    let is_harmless = matches!(
        event,
        TimerFired(_)
            | AccountDeletionCancelled(_)
            | WorkspaceRestored(_)
            | PolicyAcknowledged(_)
            | ParticipantConfirmed(_)
    );
    let is_never_pruned = matches!(
        event,
        HoldApplied(_) | HoldReleased(_) | RetentionOverridden(_) | RetentionOverrideWithdrawn(_)
    );
    if is_harmless || is_never_pruned {
        return Ok(false);
    }
    Ok(time <= horizon(tx).await?)
}

/// Events up to this time may have been pruned.
pub async fn horizon(tx: &mut Tx) -> Result<DateTime<Utc>> {
    tx.value("SELECT time FROM lapse.horizon", ()).await
}

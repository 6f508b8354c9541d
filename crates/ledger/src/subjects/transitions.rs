//! Every write to `lapse.subjects`. This file moves a subject between its states, `identity` notes whose id it
//! is, and `progress` notes how far its erasure has come. The table's CHECKs refuse a state that can't be.
//!
//! A transition passes over a subject that is not in a state which it leads from.

mod identity;
mod progress;

use chrono::{DateTime, Utc};
use lapse_events::SubjectKind;
use sqlx::types::Json;

pub use self::identity::*;
pub use self::progress::*;
use super::{Disabled, Record, SubjectId, UNDER_WAY};
use crate::database::{Fenced, Result, Tx, column, sql};
use crate::evidence::{self, Fact};

/// Whether the subject `s` has a request of its own whose grace has ended by `$2`.
pub(crate) const HAS_ASKED: &str = "EXISTS (
    SELECT FROM lapse.standing_requests e WHERE (e.kind, e.id) = (s.kind, s.id) AND e.erase_after <= $2)";

/// The rows of the dataset `$4` that a blocker names. Its dead letter may be the subject's cancellation.
pub(crate) const BLOCKED: &str =
    "SELECT row_id FROM lapse.hold_targets WHERE blocker_id IS NOT NULL AND dataset = $4";

/// Creates as active those of the distinct ids that are new, locks them all, and gives their records in order.
/// Each comes with its trace context, which an active subject keeps so that its erasure can link to the request.
pub async fn lock(
    tx: &mut Tx,
    kind: SubjectKind,
    all: &[(&str, Option<String>)],
) -> Result<Vec<Record>> {
    let sql = "WITH locked AS (
             INSERT INTO lapse.subjects AS known (kind, id, traceparent)
             SELECT $1, * FROM unnest($2::text[], $3::text[]) given (id) ORDER BY id COLLATE \"C\"
             ON CONFLICT (kind, id) DO UPDATE
             SET traceparent = CASE known.state WHEN 'active' THEN excluded.traceparent ELSE known.traceparent END
             RETURNING id, state, erase_after, disabled, has_shell, erased_at)
         SELECT * FROM locked ORDER BY array_position($2, id)";
    let args = (kind.as_str(), column(all, |(id, _)| id), column(all, |(_, trace)| trace));
    tx.rows(sql, args).await
}

/// Active or scheduled to scheduled. Each id comes with the end of its grace and its `disable` columns. A subject
/// stays at the brake only if it is still due.
pub async fn schedule(
    tx: &mut Tx,
    kind: SubjectKind,
    all: &[(&str, DateTime<Utc>, &[Disabled])],
) -> Result<()> {
    let sql = "UPDATE lapse.subjects SET state = 'scheduled', erase_after = due, disabled = columns,
             passed_over = (brake = 'released' AND due <= lapse.now()) IS TRUE, brake = CASE WHEN due <= lapse.now() THEN brake END
         FROM unnest($2::text[], $3::timestamptz[], $4::jsonb[]) given (own, due, columns)
         WHERE kind = $1 AND id = ANY($2) AND id = own AND state IN ('active', 'scheduled')";
    let args = (
        kind.as_str(),
        column(all, |(id, ..)| id),
        column(all, |(_, due, _)| due),
        column(all, |(.., disabled)| Json(disabled)),
    );
    tx.run(sql, args).await
}

/// Any state to active, for a subject whose deletion is cancelled or whose id has a new owner. Only the time and
/// the policy version of its last erasure stay.
pub async fn reactivate(tx: &mut Tx, SubjectId { kind, id }: &SubjectId) -> Result<()> {
    let sql = "WITH counts AS (DELETE FROM lapse.subject_counts WHERE (kind, id) = ($1, $2)),
              asked AS (DELETE FROM lapse.confirmations WHERE (kind, subject_id) = ($1, $2)),
              stopped AS (DELETE FROM lapse.stops WHERE (kind, id) = ($1, $2))
         UPDATE lapse.subjects SET state = 'active', erase_after = NULL, disabled = '[]', passed_over = false, brake = NULL,
             is_overdue = false, was_deferred = false, handed_over = false, files_removed = 0, files_missing = 0, files_kept = 0, is_counted = true,
             has_shell = false, shell = NULL, taken_with = NULL, lineage = DEFAULT,
             known_at = CASE WHEN gone_at IS NULL THEN known_at END, gone_at = NULL, heir = NULL, spelling = NULL, search = NULL
         WHERE (kind, id) = ($1, $2)";
    tx.run(sql, (kind.as_str(), id)).await?;
    forget_notes(tx, *kind, std::slice::from_ref(id)).await
}

/// What was noted to find a subject's data outlives neither its erasure nor its cancellation.
async fn forget_notes(tx: &mut Tx, kind: SubjectKind, ids: &[String]) -> Result<()> {
    let sql = "WITH searches AS (DELETE FROM lapse.searches WHERE kind = $1 AND id = ANY($2)),
                    sightings AS (DELETE FROM lapse.sightings WHERE kind = $1 AND id = ANY($2)),
                    addresses AS (DELETE FROM lapse.last_addresses WHERE $1 = 'account' AND id = ANY($2)),
                    warnings AS (DELETE FROM lapse.warnings WHERE $1 = 'account' AND id = ANY($2)),
                    notes AS (DELETE FROM lapse.subject_notes WHERE kind = $1 AND id = ANY($2))
               DELETE FROM lapse.subject_values WHERE kind = $1 AND id = ANY($2)";
    tx.run(sql, (kind.as_str(), ids)).await
}

/// Active or scheduled to scheduled and waiting at the brake.
pub async fn stop_at_brake(tx: &mut Tx, kind: SubjectKind, ids: &[String]) -> Result<()> {
    let sql = "UPDATE lapse.subjects SET state = 'scheduled', erase_after = coalesce(erase_after, lapse.now()), brake = 'waiting'
         WHERE kind = $1 AND id = ANY($2) AND state IN ('active', 'scheduled')";
    tx.run(sql, (kind.as_str(), ids)).await
}

/// For scheduled subjects that a job has come to. Gives how many it has let pass.
pub async fn pass_brake(tx: &mut Tx, kind: SubjectKind, ids: &[String]) -> Result<u64> {
    let sql = "UPDATE lapse.subjects SET brake = 'released' WHERE kind = $1 AND id = ANY($2) AND state = 'scheduled' AND brake IS NULL";
    tx.count(sql, (kind.as_str(), ids)).await
}

/// Erasing to scheduled and waiting at the brake, for an urgent erasure that has lost its pass before it began to delete.
/// False if it is too late, or another transaction is at work on the subject.
pub(crate) async fn return_to_brake(tx: &mut Tx, kind: SubjectKind, id: &str) -> Result<bool> {
    let sql = "UPDATE lapse.subjects SET state = 'scheduled', brake = 'waiting' WHERE kind = $1 AND id = (
             SELECT id FROM lapse.subjects WHERE (kind, id) = ($1, $2) AND state = 'erasing' AND gone_at IS NULL
             AND NOT handed_over AND NOT was_deferred AND lineage = '{}' FOR NO KEY UPDATE SKIP LOCKED)";
    Ok(tx.count(sql, (kind.as_str(), id)).await? == 1)
}

/// The subjects stay scheduled, and count as passed over so that the next resuming run takes them.
pub(crate) async fn release_from_brake(
    tx: &mut Tx,
    kind: SubjectKind,
    ids: &[String],
) -> Result<()> {
    let sql = "UPDATE lapse.subjects SET brake = 'released', passed_over = true WHERE kind = $1 AND id = ANY($2) AND brake = 'waiting'";
    tx.run(sql, (kind.as_str(), ids)).await
}

/// Scheduled to erasing, for those whose grace had ended by `as_of`. One that a blocker names is passed over instead.
pub(crate) async fn begin_erasure(
    tx: &mut Fenced,
    kind: SubjectKind,
    dataset: &str,
    ids: &[String],
    as_of: DateTime<Utc>,
) -> Result<()> {
    let sql = sql!("WITH blocked AS ({BLOCKED})
         UPDATE lapse.subjects
         SET passed_over = id IN (TABLE blocked),
             state = CASE WHEN id IN (TABLE blocked) THEN state ELSE 'erasing' END,
             brake = CASE WHEN id IN (TABLE blocked) THEN brake END
         WHERE kind = $1 AND id = ANY($2) AND state = 'scheduled' AND erase_after <= $3 AND brake IS DISTINCT FROM 'waiting'");
    tx.run(sql, (kind.as_str(), ids, as_of, dataset)).await
}

/// Any state to erasing, with no grace. An erased subject starts again because a restore has brought its rows back.
pub(crate) async fn begin_erasure_now(
    tx: &mut Tx,
    kind: SubjectKind,
    all: &[(&str, &[Disabled])],
) -> Result<()> {
    let sql = "WITH begun AS (
             UPDATE lapse.subjects
             SET state = 'erasing', erase_after = least(erase_after, lapse.now()), disabled = columns,
                 brake = NULL, passed_over = false, has_shell = false, shell = NULL, handed_over = false, taken_with = NULL,
                 gone_at = CASE WHEN heir IS NOT NULL AND state <> 'erased' THEN gone_at END,
                 heir = CASE WHEN state <> 'erased' THEN heir END
             FROM unnest($2::text[], $3::jsonb[]) given (own, columns)
             WHERE kind = $1 AND id = ANY($2) AND id = own RETURNING kind, id, erased_at)
         SELECT kind || ':' || id FROM begun WHERE erased_at IS NOT NULL";
    let args =
        (kind.as_str(), column(all, |(id, _)| id), column(all, |(_, disabled)| Json(disabled)));
    let reopened = tx.values(sql, args).await?;
    evidence::record_change(tx, Fact::Erasure, &reopened).await
}

/// New, active or scheduled to erasing, for accounts that go with this workspace.
pub(crate) async fn begin_erasure_with(tx: &mut Tx, workspace: &str, ids: &[String]) -> Result<()> {
    let sql = "INSERT INTO lapse.subjects AS known (kind, id, state, erase_after, taken_with, is_counted, traceparent)
         SELECT 'account', given.id, 'erasing', w.erase_after, w.id, false, w.traceparent
         FROM unnest($2::text[]) given (id), lapse.subjects w WHERE (w.kind, w.id) = ('workspace', $1)
         ORDER BY given.id COLLATE \"C\"
         ON CONFLICT (kind, id) DO UPDATE SET state = 'erasing', erase_after = excluded.erase_after, taken_with = $1,
             is_counted = false, brake = NULL, passed_over = false
         WHERE known.state IN ('active', 'scheduled')";
    tx.run(sql, (workspace, ids)).await
}

/// Erasing to active, for an account that has left the workspace which was to take it. With a request of its own, whose
/// grace ends at `due`, it is scheduled instead.
pub(crate) async fn return_from_workspace(
    tx: &mut Tx,
    id: &str,
    due: Option<DateTime<Utc>>,
) -> Result<()> {
    let sql = sql!("UPDATE lapse.subjects
         SET state = CASE WHEN $2::timestamptz IS NULL THEN 'active' ELSE 'scheduled' END, erase_after = $2,
             disabled = CASE WHEN $2 IS NULL THEN '[]' ELSE disabled END, taken_with = NULL, is_counted = true,
             is_overdue = false, was_deferred = false, files_removed = 0, files_missing = 0, files_kept = 0, lineage = DEFAULT
         WHERE (kind, id) = ('account', $1) AND {UNDER_WAY} AND taken_with IS NOT NULL AND NOT handed_over AND gone_at IS NULL");
    if tx.count(sql, (id, due)).await? > 0 && due.is_none() {
        forget_notes(tx, SubjectKind::Account, &[id.to_owned()]).await?;
    }
    Ok(())
}

/// Makes the erasure of accounts that go with a workspace their own, so that they also lose what they have in other
/// workspaces. With `asked_by`, it takes only those with a request of their own whose grace has ended by then.
pub async fn separate_from_workspace(
    tx: &mut Tx,
    ids: &[String],
    asked_by: Option<DateTime<Utc>>,
) -> Result<()> {
    let sql = sql!("WITH freed AS (UPDATE lapse.subjects s SET taken_with = NULL
                        WHERE kind = 'account' AND id = ANY($1) AND taken_with IS NOT NULL AND gone_at IS NULL
                          AND ($2::timestamptz IS NULL OR {HAS_ASKED}) RETURNING *)
         SELECT kind || ':' || id FROM freed WHERE state = 'erased'");
    let erased: Vec<String> = tx.values(sql, (ids, asked_by)).await?;
    evidence::record(tx, Fact::Erasure, &erased).await
}

/// Erasing to deferred. Gives those that it moved.
pub(crate) async fn defer(tx: &mut Tx, kind: SubjectKind, ids: &[String]) -> Result<Vec<String>> {
    let sql = "UPDATE lapse.subjects SET state = 'deferred', was_deferred = true
         WHERE kind = $1 AND id = ANY($2) AND state = 'erasing' RETURNING id";
    tx.values(sql, (kind.as_str(), ids)).await
}

/// Deferred to erasing, for subjects that no hold covers any more, and that still wait for something else.
pub(crate) async fn end_deferral(tx: &mut Tx, kind: SubjectKind, ids: &[String]) -> Result<()> {
    let sql = "UPDATE lapse.subjects SET state = 'erasing' WHERE kind = $1 AND id = ANY($2) AND state = 'deferred'";
    tx.run(sql, (kind.as_str(), ids)).await
}

/// Erasing or deferred to erased. Gives those that it moved. `shells` are those whose own row stays.
pub(crate) async fn finish_erasure(
    tx: &mut Tx,
    kind: SubjectKind,
    ids: &[String],
    shells: &[String],
    policy_version: i32,
) -> Result<Vec<String>> {
    let sql = sql!("UPDATE lapse.subjects
         SET state = 'erased', has_shell = id = ANY($3) AND gone_at IS NULL, disabled = '[]', lineage = DEFAULT,
             erased_at = lapse.now(), policy_version = $4
         WHERE kind = $1 AND id = ANY($2) AND {UNDER_WAY} RETURNING id");
    let erased: Vec<String> = tx.values(sql, (kind.as_str(), ids, shells, policy_version)).await?;
    forget_notes(tx, kind, &erased).await?;
    evidence::record(tx, Fact::Erasure, &column(&erased, |id| format!("{kind}:{id}"))).await?;
    Ok(erased)
}

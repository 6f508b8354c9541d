//! Choosing the subjects that a run erases, and recording how each ended.

use chrono::{DateTime, Utc};
use lapse_events::outgoing::{AccountErased, ErasureDeferred, WorkspaceErased};
use lapse_events::{Outgoing, SubjectKind};
use sqlx::types::Json;

use super::heirs;
use super::stops::{self, Cause};
use super::taken::{self, HAS_ASKED};
use crate::database::{Result, Tx, column, query};
use crate::evidence::{self, Fact};
use crate::messages::outbox;
use crate::subjects::{self, Disabled, SubjectId};
use crate::work::runs::{self, Work};

#[derive(Clone, Copy, Debug)]
pub struct Selection {
    pub kind: SubjectKind,
    pub as_of: DateTime<Utc>,
    /// Leaves out shells, and subjects that no erase job has come to yet.
    pub only_interrupted: bool,
}

/// The next ids, in order, that have work to be done.
pub async fn next(
    tx: &mut Tx,
    selection: Selection,
    after: &str,
    limit: i64,
) -> Result<Vec<String>> {
    let query = query!(
        query_scalar,
        "SELECT id FROM lapse.subjects s
         WHERE kind = $1 AND id > $4
           AND (state IN ('erasing', 'deferred') AND (taken_with IS NULL OR handed_over OR {HAS_ASKED})
                OR (has_shell AND NOT $3 AND (taken_with IS NULL OR {HAS_ASKED}))
                OR (state = 'scheduled' AND erase_after <= $2 AND (passed_over OR NOT $3) AND brake IS DISTINCT FROM 'waiting'))
         ORDER BY id LIMIT $5"
    );
    let query = query.bind(selection.kind.as_str()).bind(selection.as_of);
    Ok(query.bind(selection.only_interrupted).bind(after).bind(limit).fetch_all(&mut **tx).await?)
}

/// Begins the erasure of those that are still due, and gives all that may now be worked on. The
/// caller has passed the barrier and holds the fence.
///
/// One that a blocker names is passed over: that dead letter may be its cancellation.
pub async fn begin(
    tx: &mut Tx,
    selection: Selection,
    dataset: &str,
    ids: &[String],
) -> Result<Vec<String>> {
    subjects::lock_in_order(tx, selection.kind, ids).await?;
    let query = sqlx::query(
        "WITH blocked AS (SELECT row_id FROM lapse.hold_targets WHERE blocker_id IS NOT NULL AND dataset = $4)
         UPDATE lapse.subjects
         SET passed_over = id IN (TABLE blocked),
             state = CASE WHEN id IN (TABLE blocked) THEN state ELSE 'erasing' END,
             brake = CASE WHEN id IN (TABLE blocked) THEN brake END
         WHERE kind = $1 AND id = ANY($2) AND state = 'scheduled' AND erase_after <= $3 AND brake IS DISTINCT FROM 'waiting'",
    );
    let kind = selection.kind.as_str();
    query.bind(kind).bind(ids).bind(selection.as_of).bind(dataset).execute(&mut **tx).await?;
    if selection.kind == SubjectKind::Account {
        taken::free_among(tx, ids, Some(selection.as_of)).await?;
    }
    let query = sqlx::query_scalar(
        "SELECT id FROM lapse.subjects
         WHERE kind = $1 AND id = ANY($2) AND (state IN ('erasing', 'deferred') OR has_shell)
           AND (taken_with IS NULL OR handed_over) ORDER BY id",
    );
    Ok(query.bind(kind).bind(ids).fetch_all(&mut **tx).await?)
}

/// Begins one erasure now, with no grace and beyond cancelling, and creates its run.
pub async fn order(tx: &mut Tx, subject: &SubjectId, disabled: &[Disabled]) -> Result<()> {
    let order = (subject.id.as_str(), disabled, tx.traceparent());
    order_all(tx, subject.kind, &[order]).await
}

/// The same for several subjects, each with the trace context of its request.
pub async fn order_all(
    tx: &mut Tx,
    kind: SubjectKind,
    orders: &[(&str, &[Disabled], Option<String>)],
) -> Result<()> {
    // After a restore, a row that had gone is back.
    let query = sqlx::query_scalar(
        "UPDATE lapse.subjects
         SET state = 'erasing', has_shell = false, handed_over = false, erase_after = least(erase_after, lapse.now()), disabled = columns,
             brake = NULL, taken_with = NULL, gone_at = CASE WHEN heir IS NOT NULL AND state <> 'erased' THEN gone_at END,
             heir = CASE WHEN state <> 'erased' THEN heir END
         FROM unnest($2::text[], $3::jsonb[]) given (own, columns)
         WHERE kind = $1 AND id = ANY($2) AND id = own RETURNING CASE WHEN erased_at IS NOT NULL THEN kind || ':' || id END",
    );
    let query = query.bind(kind.as_str()).bind(column(orders, |(id, ..)| id));
    let query = query.bind(column(orders, |(_, disabled, _)| Json(disabled)));
    let reopened: Vec<Option<String>> = query.fetch_all(&mut **tx).await?;
    evidence::record_change(tx, Fact::Erasure, &Vec::from_iter(reopened.into_iter().flatten()))
        .await?;
    let erase = |id: &str| Work::Erase { subject: SubjectId { kind, id: id.to_owned() } };
    runs::create_all(tx, column(orders, |(id, _, trace)| (erase(id), trace.clone()))).await
}

/// The next ids, in order, whose grace has ended, however long ago.
pub async fn next_to_sweep(
    tx: &mut Tx,
    selection: Selection,
    after: &str,
    limit: i64,
) -> Result<Vec<String>> {
    let query = sqlx::query_scalar(
        "SELECT id FROM lapse.subjects
         WHERE kind = $1 AND id > $3 AND state <> 'active' AND (state <> 'scheduled' OR erase_after <= $2)
         ORDER BY id LIMIT $4",
    );
    let query = query.bind(selection.kind.as_str()).bind(selection.as_of);
    Ok(query.bind(after).bind(limit).fetch_all(&mut **tx).await?)
}

/// Those of `ids` that are being erased, and whose rows have not all gone before.
pub async fn under_way(tx: &mut Tx, kind: SubjectKind, ids: &[String]) -> Result<Vec<String>> {
    let sql = "SELECT id FROM lapse.subjects
               WHERE kind = $1 AND id = ANY($2) AND state IN ('erasing', 'deferred') AND NOT handed_over
                 AND heir IS NULL ORDER BY id";
    Ok(sqlx::query_scalar(sql).bind(kind.as_str()).bind(ids).fetch_all(&mut **tx).await?)
}

/// Those of `ids` that were erased, row and all.
pub async fn without_shell(tx: &mut Tx, kind: SubjectKind, ids: &[String]) -> Result<Vec<String>> {
    let sql = "SELECT id FROM lapse.subjects WHERE kind = $1 AND id = ANY($2) AND state = 'erased' AND NOT has_shell";
    Ok(sqlx::query_scalar(sql).bind(kind.as_str()).bind(ids).fetch_all(&mut **tx).await?)
}

/// The next ids, in order, that have been called erased.
pub async fn next_erased(
    tx: &mut Tx,
    kind: SubjectKind,
    after: &str,
    limit: i64,
) -> Result<Vec<String>> {
    let sql = "SELECT id FROM lapse.subjects WHERE kind = $1 AND id > $2 AND state = 'erased' ORDER BY id LIMIT $3";
    let query = sqlx::query_scalar(sql).bind(kind.as_str());
    Ok(query.bind(after).bind(limit).fetch_all(&mut **tx).await?)
}

/// How the subjects of a chunk stand after the verdict.
#[derive(Debug, Default)]
pub struct Outcome {
    pub erased: Vec<String>,
    /// Those of `erased` whose own row is still there.
    pub shells: Vec<String>,
    pub deferred: Vec<String>,
    /// Their rows have gone, and they wait for objects or participants that no hold covers.
    pub waiting: Vec<String>,
}

/// Those of `ids` that are not erased yet, each with the trace context of its request.
pub async fn requests_traces(
    tx: &mut Tx,
    kind: SubjectKind,
    ids: &[String],
) -> Result<Vec<(String, Option<String>)>> {
    let sql = "SELECT id, traceparent FROM lapse.subjects WHERE kind = $1 AND id = ANY($2) AND state <> 'erased'";
    Ok(sqlx::query_as(sql).bind(kind.as_str()).bind(ids).fetch_all(&mut **tx).await?)
}

/// Records the outcome, and publishes an event for each subject whose state it changes.
pub async fn conclude(
    tx: &mut Tx,
    kind: SubjectKind,
    outcome: &Outcome,
    policy_version: i32,
) -> Result<()> {
    let all = [&outcome.erased[..], &outcome.deferred, &outcome.waiting].concat();
    subjects::lock_in_order(tx, kind, &all).await?;
    let sql = "UPDATE lapse.subjects SET state = 'erasing' WHERE kind = $1 AND id = ANY($2) AND state = 'deferred'";
    sqlx::query(sql).bind(kind.as_str()).bind(&outcome.waiting).execute(&mut **tx).await?;
    let rowless =
        Vec::from_iter(outcome.erased.iter().filter(|id| !outcome.shells.contains(id)).cloned());
    heirs::note_gone(tx, kind, &rowless).await?;
    stops::clear(tx, kind, &all, Cause::Rows).await?;
    stops::clear(tx, kind, &outcome.erased, Cause::Participants).await?;
    let erased = sqlx::query_scalar(
        "UPDATE lapse.subjects
         SET state = 'erased', has_shell = id = ANY($3) AND gone_at IS NULL, disabled = '[]', lineage = '{}',
             erased_at = lapse.now(), policy_version = $4
         WHERE kind = $1 AND id = ANY($2) AND state IN ('erasing', 'deferred') RETURNING id",
    );
    let erased = erased.bind(kind.as_str()).bind(&outcome.erased).bind(&outcome.shells);
    let erased: Vec<String> = erased.bind(policy_version).fetch_all(&mut **tx).await?;
    if kind == SubjectKind::Account {
        taken::wake_workspaces(tx, &erased).await?;
    }
    let names: Vec<_> = erased.iter().map(|id| format!("{kind}:{id}")).collect();
    evidence::record(tx, Fact::Erasure, &names).await?;
    let event = |id| -> Outgoing {
        match kind {
            SubjectKind::Account => AccountErased { account_id: id, policy_version }.into(),
            SubjectKind::Workspace => WorkspaceErased { workspace_id: id, policy_version }.into(),
        }
    };
    for id in erased {
        outbox::publish(tx, event(id)).await?;
    }
    let deferred = sqlx::query_scalar::<_, String>(
        "UPDATE lapse.subjects SET state = 'deferred', was_deferred = true
         WHERE kind = $1 AND id = ANY($2) AND state = 'erasing' RETURNING id",
    );
    for id in deferred.bind(kind.as_str()).bind(&outcome.deferred).fetch_all(&mut **tx).await? {
        outbox::publish(tx, ErasureDeferred { subject: kind.named(id), request: None }).await?;
    }
    Ok(())
}

pub(crate) async fn any_interrupted(tx: &mut Tx, kind: SubjectKind) -> Result<bool> {
    let query = sqlx::query_scalar(
        "SELECT EXISTS (SELECT FROM lapse.subjects
                        WHERE kind = $1 AND (state IN ('erasing', 'deferred') OR (state = 'scheduled' AND passed_over AND brake IS DISTINCT FROM 'waiting')))",
    );
    Ok(query.bind(kind.as_str()).fetch_one(&mut **tx).await?)
}

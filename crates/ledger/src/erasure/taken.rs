//! The accounts that a workspace's erasure takes. The workspace's plan sees to their rows, and so spares what
//! they have in other workspaces. All else is as in an erasure of their own.

use chrono::{DateTime, Utc};
use lapse_events::SubjectKind::{Account, Workspace};

use crate::database::{Result, Tx, query};
use crate::evidence::{self, Fact};
use crate::subjects::{self, SubjectId};
use crate::work::runs::{self, Work};

/// Whether the subject `s` has a request of its own whose grace has ended by `$2`.
pub(super) const HAS_ASKED: &str = "EXISTS (SELECT FROM lapse.subject_events e
    WHERE (e.kind, e.id) = (s.kind, s.id) AND e.erase_after <= $2 AND time > ALL (
        SELECT time FROM lapse.subject_events c WHERE (c.kind, c.id, action) = (s.kind, s.id, 'cancel')))";

/// Begins the erasure of these accounts, which have rows, unless it has begun.
pub async fn enlist(tx: &mut Tx, workspace: &str, ids: &[String]) -> Result<()> {
    let sql = "SELECT id FROM lapse.subjects WHERE kind = 'account' AND id = ANY($1) AND state = 'erased' AND gone_at IS NOT NULL";
    let heirs: Vec<String> = sqlx::query_scalar(sql).bind(ids).fetch_all(&mut **tx).await?;
    for id in heirs {
        subjects::start_over(tx, &SubjectId { kind: Account, id }).await?;
    }
    let query = sqlx::query(
        "INSERT INTO lapse.subjects AS known (kind, id, state, erase_after, taken_with, is_counted, traceparent)
         SELECT 'account', given.id, 'erasing', w.erase_after, w.id, false, w.traceparent
         FROM unnest($2::text[]) given (id), lapse.subjects w WHERE (w.kind, w.id) = ('workspace', $1)
         ORDER BY given.id COLLATE \"C\"
         ON CONFLICT (kind, id) DO UPDATE
         SET (state, erase_after, taken_with, is_counted, brake) = ('erasing', excluded.erase_after, $1, false, NULL)
         WHERE known.state IN ('active', 'scheduled')",
    );
    query.bind(workspace).bind(ids).execute(&mut **tx).await?;
    Ok(())
}

/// The workspace's accounts whose folders and participants have yet to be seen to, in order. One that has
/// asked for itself is left to its own erasure.
pub async fn awaiting(
    tx: &mut Tx,
    workspace: &str,
    only_gone: bool,
    limit: Option<i64>,
) -> Result<Vec<String>> {
    let query = query!(
        query_scalar,
        "SELECT id FROM lapse.subjects s WHERE taken_with = $1 AND state IN ('erasing', 'deferred') AND NOT handed_over
         AND (gone_at IS NOT NULL OR NOT $3 AND NOT {HAS_ASKED}) ORDER BY id LIMIT $4"
    );
    let query = query.bind(workspace).bind(tx.now().await?);
    Ok(query.bind(only_gone).bind(limit).fetch_all(&mut **tx).await?)
}

/// Those of these accounts that went, or are going, with their workspace.
pub async fn among(tx: &mut Tx, ids: &[String]) -> Result<Vec<String>> {
    let sql = "SELECT id FROM lapse.subjects WHERE kind = 'account' AND id = ANY($1) AND taken_with IS NOT NULL";
    Ok(sqlx::query_scalar(sql).bind(ids).fetch_all(&mut **tx).await?)
}

/// For an account that is to be erased at once.
pub async fn free(tx: &mut Tx, account: &str) -> Result<()> {
    free_among(tx, &[account.to_owned()], None).await
}

/// Has these accounts lose what they have in other workspaces too. With `asked_by`, only those whose own
/// request's grace has ended by then.
pub(super) async fn free_among(
    tx: &mut Tx,
    ids: &[String],
    asked_by: Option<DateTime<Utc>>,
) -> Result<()> {
    let query = query!(
        query_scalar,
        "WITH freed AS (UPDATE lapse.subjects s SET taken_with = NULL
                        WHERE kind = 'account' AND id = ANY($1) AND taken_with IS NOT NULL AND gone_at IS NULL
                          AND ($2::timestamptz IS NULL OR {HAS_ASKED}) RETURNING *)
         SELECT kind || ':' || id FROM freed WHERE state = 'erased'"
    );
    let erased: Vec<String> = query.bind(ids).bind(asked_by).fetch_all(&mut **tx).await?;
    evidence::record(tx, Fact::Erasure, &erased).await
}

/// Has the workspaces that waited for these accounts take their last look.
pub(super) async fn wake_workspaces(tx: &mut Tx, ids: &[String]) -> Result<()> {
    let query = sqlx::query_scalar(
        "SELECT EXISTS (SELECT FROM lapse.subjects a JOIN lapse.subjects w ON (w.kind, w.id) = ('workspace', a.taken_with)
                        WHERE a.kind = 'account' AND a.id = ANY($1) AND w.handed_over AND w.state <> 'erased')",
    );
    match !ids.is_empty() && query.bind(ids).fetch_one(&mut **tx).await? {
        true => runs::create_unless_pending(tx, &Work::Resume { kind: Workspace }).await,
        false => Ok(()),
    }
}

//! The accounts that a workspace's erasure takes. The workspace's plan deletes their rows, and so spares what
//! they have in other workspaces. Their folders, participants and receipts are as in an erasure of their own.

use lapse_events::SubjectKind::{Account, Workspace};

use super::stops::{self, Cause, WITHHOLDS};
use crate::database::{Result, Tx, sql};
use crate::subjects::transitions::{self, HAS_ASKED};
use crate::subjects::{SubjectId, UNDER_WAY, history};
use crate::work::runs::{self, Work};

/// Begins the erasure of these accounts, which have rows, unless it has begun.
pub async fn enlist(tx: &mut Tx, workspace: &str, ids: &[String]) -> Result<()> {
    let sql = "SELECT id FROM lapse.subjects WHERE kind = 'account' AND id = ANY($1) AND state = 'erased' AND gone_at IS NOT NULL";
    for id in tx.values(sql, (ids,)).await? {
        history::start_over(tx, &SubjectId { kind: Account, id }).await?;
    }
    transitions::begin_erasure_with(tx, workspace, ids).await
}

/// The workspace's accounts that have yet to be handed over, in order. One that has asked for itself is left to
/// its own erasure.
pub async fn awaiting(
    tx: &mut Tx,
    workspace: &str,
    only_gone: bool,
    limit: Option<i64>,
) -> Result<Vec<String>> {
    let now = tx.now().await?;
    let sql = sql!(
        "SELECT id FROM lapse.subjects s WHERE taken_with = $1 AND {UNDER_WAY} AND NOT handed_over
         AND (gone_at IS NOT NULL OR NOT $3 AND NOT {HAS_ASKED}) ORDER BY id LIMIT $4"
    );
    tx.values(sql, (workspace, now, only_gone, limit)).await
}

/// The workspace's accounts whose rows are still there, as far as the ledger knows, and that have yet to be handed over.
pub async fn with_rows(tx: &mut Tx, workspace: &str) -> Result<Vec<String>> {
    let sql = sql!(
        "SELECT id FROM lapse.subjects WHERE taken_with = $1 AND {UNDER_WAY} AND NOT handed_over AND gone_at IS NULL ORDER BY id"
    );
    tx.values(sql, (workspace,)).await
}

/// Ends the erasure of an account that is no longer the workspace's, and tells a person.
pub async fn let_go(tx: &mut Tx, workspace: &str, id: String) -> Result<()> {
    let due = history::grace_ends(tx, Account, &[&id]).await?[0];
    transitions::return_from_workspace(tx, &id, due).await?;
    let reason = format!(
        "it has left workspace {workspace} during that one's erasure, and so stays: see whether it lacks rows, and dismiss this"
    );
    stops::raise(tx, &SubjectId { kind: Account, id }, Cause::Moved, &reason, None).await
}

/// Those of these accounts whose workspace waits for a `first` participant.
pub async fn awaiting_first(tx: &mut Tx, ids: &[String]) -> Result<Vec<String>> {
    let sql = "SELECT a.id FROM lapse.subjects a WHERE a.kind = 'account' AND a.id = ANY($1) AND NOT a.handed_over AND EXISTS (
         SELECT FROM lapse.confirmations c WHERE (c.kind, c.subject_id) = ('workspace', a.taken_with) AND confirmed_at IS NULL)";
    tx.values(sql, (ids,)).await
}

/// Those of these accounts that went, or are going, with their workspace.
pub async fn among(tx: &mut Tx, ids: &[String]) -> Result<Vec<String>> {
    let sql = "SELECT id FROM lapse.subjects WHERE kind = 'account' AND id = ANY($1) AND taken_with IS NOT NULL";
    tx.values(sql, (ids,)).await
}

/// Has the accounts from which "erased" was withheld look again. Their rows have gone, so no workspace leads to them.
pub async fn retry_withheld(tx: &mut Tx) -> Result<()> {
    let sql = sql!(
        "SELECT EXISTS (SELECT FROM lapse.subjects
         WHERE taken_with IS NOT NULL AND (kind, id) IN (SELECT kind, id FROM {WITHHOLDS}))"
    );
    match tx.value(sql, ()).await? {
        true => runs::create_unless_pending(tx, &Work::resume_all(Account)).await,
        false => Ok(()),
    }
}

/// Has the workspaces that waited for these accounts take their last look.
pub(super) async fn resume_workspaces(tx: &mut Tx, ids: &[String]) -> Result<()> {
    let sql = "SELECT EXISTS (SELECT FROM lapse.subjects a JOIN lapse.subjects w ON (w.kind, w.id) = ('workspace', a.taken_with)
                        WHERE a.kind = 'account' AND a.id = ANY($1) AND w.handed_over AND w.state <> 'erased')";
    match !ids.is_empty() && tx.value(sql, (ids,)).await? {
        true => runs::create_unless_pending(tx, &Work::resume_all(Workspace)).await,
        false => Ok(()),
    }
}

//! Choosing the subjects that a run erases, and recording how each ended.

use lapse_events::SubjectKind;
use lapse_events::outgoing::{AccountErased, ErasureDeferred, WorkspaceErased};

use super::inactivity::IS_FOR_INACTIVITY;
pub use super::selection::Selection;
use super::stops::{self, Cause};
use super::{brake, taken};
use crate::database::{Fenced, Result, Tx, column, sql};
use crate::messages::{notices, outbox};
use crate::subjects::transitions::{self, HAS_ASKED};
use crate::subjects::{self, Disabled, IS_OPEN, SubjectId, UNDER_WAY};
use crate::work::runs::{self, Work};
use crate::work::waits::{self, Wake};

/// An id, with whether it has been called erased.
pub type Candidate = (String, bool);

/// The next subjects, in order, that may have work to be done.
pub async fn next(
    tx: &mut Tx,
    selection: Selection,
    after: &str,
    limit: i64,
) -> Result<Vec<Candidate>> {
    let Selection { kind, as_of, only_interrupted, spares_erased } = selection;
    let sql = sql!("SELECT id, state = 'erased' FROM lapse.subjects s WHERE kind = $1 AND id > $4 AND {IS_OPEN}
           AND ({UNDER_WAY} AND (taken_with IS NULL OR handed_over OR {HAS_ASKED})
                OR (has_shell AND NOT $3 AND NOT $6 AND (taken_with IS NULL OR {HAS_ASKED}))
                OR (state = 'scheduled' AND erase_after <= $2 AND (passed_over OR NOT $3) AND brake IS DISTINCT FROM 'waiting'))
         ORDER BY id LIMIT $5");
    tx.rows(sql, (kind.as_str(), as_of, only_interrupted, after, limit, spares_erased)).await
}

/// Those of `ids` that are scheduled by no urgent request, each with whether that is for its inactivity alone.
pub async fn with_grace(
    tx: &mut Tx,
    kind: SubjectKind,
    ids: &[String],
) -> Result<Vec<(String, bool)>> {
    let sql = sql!("SELECT id, bool_and({IS_FOR_INACTIVITY}) IS TRUE FROM lapse.subjects LEFT JOIN lapse.standing_requests USING (kind, id)
         WHERE kind = $1 AND id = ANY($2) AND state = 'scheduled' GROUP BY id HAVING bool_or(is_urgent) IS NOT TRUE");
    tx.rows(sql, (kind.as_str(), ids)).await
}

/// Begins the erasure of those that are still due, and gives all that may now be worked on.
pub async fn begin(
    tx: &mut Fenced,
    selection: Selection,
    dataset: &str,
    ids: &[String],
) -> Result<Vec<String>> {
    let Selection { kind, as_of, .. } = selection;
    subjects::lock_in_order(tx, kind, ids).await?;
    brake::confirm_passes(tx).await?;
    transitions::begin_erasure(tx, kind, dataset, ids, as_of).await?;
    if kind == SubjectKind::Account {
        transitions::separate_from_workspace(tx, ids, Some(as_of)).await?;
    }
    let sql = sql!("SELECT id FROM lapse.subjects
         WHERE kind = $1 AND id = ANY($2) AND ({UNDER_WAY} OR has_shell) AND (taken_with IS NULL OR handed_over) ORDER BY id");
    tx.values(sql, (kind.as_str(), ids)).await
}

/// Begins these erasures with no grace and beyond cancelling, and creates their runs. Each id comes with its
/// `disable` columns and the trace context of its request.
pub async fn begin_now(
    tx: &mut Tx,
    kind: SubjectKind,
    all: &[(&str, &[Disabled], Option<String>)],
) -> Result<()> {
    transitions::begin_erasure_now(tx, kind, &column(all, |(id, disabled, _)| (*id, *disabled)))
        .await?;
    let erase = |id: &str| Work::Erase { subject: SubjectId { kind, id: id.to_owned() } };
    runs::create_all(tx, column(all, |(id, _, trace)| (erase(id), trace.clone()))).await
}

/// The next subjects, in order, whose grace has ended, however long ago. With `named`, an erased one that has no shell and
/// no stop has to be among those.
pub async fn next_to_sweep(
    tx: &mut Tx,
    selection: Selection,
    named: Option<&[String]>,
    after: &str,
    limit: i64,
) -> Result<Vec<Candidate>> {
    let next = |filter: &str| {
        format!("(SELECT id, state = 'erased' FROM lapse.subjects WHERE kind = $1 AND id > $3 AND state <> 'active'
             AND (state <> 'scheduled' OR erase_after <= $2) AND (state <> 'erased' OR NOT $5) AND {filter} ORDER BY id LIMIT $4)")
    };
    let filters = [
        "$6::text[] IS NULL",
        IS_OPEN,
        "id = ANY($6 || ARRAY(SELECT id::text FROM lapse.stops WHERE kind = $1))",
    ];
    let [all, open, named_or_stopped] = filters.map(next);
    let sql = sql!("{all} UNION {open} UNION {named_or_stopped} ORDER BY id LIMIT $4");
    tx.rows(
        sql,
        (selection.kind.as_str(), selection.as_of, after, limit, selection.spares_erased, named),
    )
    .await
}

/// Whether the ledger has something unfinished for one of these erased workspaces: a stop, or an account that it takes.
pub async fn any_unsettled(tx: &mut Tx, workspaces: &[String]) -> Result<bool> {
    let sql = sql!("SELECT EXISTS (SELECT FROM lapse.stops WHERE kind = 'workspace' AND id = ANY($1))
             OR EXISTS (SELECT FROM lapse.subjects WHERE kind = 'account' AND {UNDER_WAY} AND taken_with = ANY($1))");
    tx.value(sql, (workspaces,)).await
}

/// About how many subjects the ledger has, going by the size of their table.
pub async fn rough_count(tx: &mut Tx) -> Result<u32> {
    Ok(tx
        .value::<i64>("SELECT pg_relation_size('lapse.subjects') / 200", ())
        .await?
        .try_into()
        .unwrap_or(u32::MAX))
}

/// Those of `ids` that are being erased, and whose rows have not all gone before or whose sessions are in doubt.
pub async fn under_way(tx: &mut Tx, kind: SubjectKind, ids: &[String]) -> Result<Vec<String>> {
    let sql = sql!("SELECT id FROM lapse.subjects
         WHERE kind = $1 AND id = ANY($2) AND {UNDER_WAY} AND heir IS NULL
                      AND (NOT handed_over OR id IN (SELECT id FROM lapse.stops WHERE kind = $1 AND cause = 'sessions')) ORDER BY id");
    tx.values(sql, (kind.as_str(), ids)).await
}

/// The next ids, in order, that have been called erased.
pub async fn next_erased(
    tx: &mut Tx,
    kind: SubjectKind,
    after: &str,
    limit: i64,
) -> Result<Vec<String>> {
    let sql = "SELECT id FROM lapse.subjects WHERE kind = $1 AND id > $2 AND state = 'erased' ORDER BY id LIMIT $3";
    tx.values(sql, (kind.as_str(), after, limit)).await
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
    /// They wait only for the search by value.
    pub unsearched: Vec<String>,
}

/// Those of `ids` that are not erased yet, each with the trace context of its request.
pub async fn requests_traces(
    tx: &mut Tx,
    kind: SubjectKind,
    ids: &[String],
) -> Result<Vec<(String, Option<String>)>> {
    let sql = "SELECT id, traceparent FROM lapse.subjects WHERE kind = $1 AND id = ANY($2) AND state <> 'erased'";
    tx.rows(sql, (kind.as_str(), ids)).await
}

/// Records the outcome, and publishes an event for each subject whose state it changes.
pub async fn conclude(
    tx: &mut Tx,
    kind: SubjectKind,
    outcome: &Outcome,
    policy_version: i32,
) -> Result<()> {
    let Outcome { erased, shells, deferred, waiting, unsearched } = outcome;
    let all = [&erased[..], deferred, waiting, unsearched].concat();
    subjects::lock_in_order(tx, kind, &all).await?;
    transitions::end_deferral(tx, kind, &[&waiting[..], unsearched].concat()).await?;
    let rowless = Vec::from_iter(erased.iter().filter(|id| !shells.contains(id)).cloned());
    transitions::record_gone(tx, kind, &rowless).await?;
    stops::clear(tx, kind, &all, Cause::Rows).await?;
    stops::clear(tx, kind, erased, Cause::Participants).await?;
    stops::clear(tx, kind, erased, Cause::Access).await?;
    stops::clear(tx, kind, &all, Cause::Refused).await?;
    if kind == SubjectKind::Account {
        notices::tell_erased(tx, erased).await?;
    }
    let erased = transitions::finish_erasure(tx, kind, erased, shells, policy_version).await?;
    if kind == SubjectKind::Account {
        taken::resume_workspaces(tx, &erased).await?;
    }
    for id in erased {
        match kind {
            SubjectKind::Account => {
                outbox::publish(tx, AccountErased { account_id: id, policy_version })
            }
            SubjectKind::Workspace => {
                outbox::publish(tx, WorkspaceErased { workspace_id: id, policy_version })
            }
        }
    }
    for id in transitions::defer(tx, kind, deferred).await? {
        outbox::publish(tx, ErasureDeferred { subject: kind.named(id), request: None });
    }
    Ok(())
}

/// Takes up the erasures, requests and objects that a hold, an order or a blocker has kept waiting, now that it has
/// ended. The caller holds the fence exclusively.
pub async fn resume(tx: &mut Tx) -> Result<()> {
    for kind in SubjectKind::ALL {
        let sql = sql!("SELECT EXISTS (SELECT FROM lapse.subjects WHERE kind = $1
                            AND ({UNDER_WAY} OR state = 'scheduled' AND passed_over AND brake IS DISTINCT FROM 'waiting'))");
        if tx.value(sql, (kind.as_str(),)).await? {
            runs::create_unless_pending(tx, &Work::resume_all(kind)).await?;
        }
    }
    if tx.value("SELECT EXISTS (SELECT FROM lapse.objects)", ()).await? {
        waits::wake(tx, Wake::Work(&Work::Objects)).await?;
    }
    waits::wake(tx, Wake::HoldEnded).await
}

//! Notices that an id has a new owner, before anything that was meant for the earlier one can reach it.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use lapse_events::SubjectKind;
use lapse_ledger::stops::{self, Cause};
use lapse_ledger::subjects::SubjectId;
use lapse_ledger::subjects::transitions::{self, SubjectRow};
use lapse_ledger::{Tx, heirs, taken};
use lapse_planner::statements::{moved_accounts, taken_accounts};
use lapse_planner::{Holds, Plan};
use lapse_rulebook::{Error, Rulebook, Values};

use crate::notes;

/// How many of the accounts that go with a workspace are taken at once.
pub(crate) const ACCOUNTS_PER_ROUND: usize = 1000;
const REVIVED: &str = "the application has written to the row that its erasure left, so Lapse takes that for a new owner's: if \
    the person has not come back, ask for the erasure again, and dismiss this";

/// Gives the rows that have these ids, and records any that is a new owner's. A person is told of a shell that lives again.
pub async fn notice(
    tx: &mut Tx,
    rulebook: &Rulebook,
    kind: SubjectKind,
    ids: &[String],
) -> Result<Vec<SubjectRow>, Error> {
    let rows = rulebook.subject_rows(tx, kind, ids).await?;
    record(tx, rulebook, kind, &rows).await?;
    for row in rows.iter().filter(|row| row.is_revived) {
        let subject = SubjectId { kind, id: row.id.clone() };
        stops::raise(tx, &subject, Cause::Revived, REVIVED, None).await?;
    }
    Ok(rows)
}

/// Records those of the rows that are new owners'.
pub async fn record(
    tx: &mut Tx,
    rulebook: &Rulebook,
    kind: SubjectKind,
    rows: &[SubjectRow],
) -> Result<(), Error> {
    let mut found = Vec::from_iter(rows.iter().filter(|row| row.is_heir));
    found.sort_by(|one, other| one.id.cmp(&other.id));
    for heir in found {
        heirs::record_id_reuse(tx, kind, &rulebook.root(kind)?.dataset, heir).await?;
    }
    Ok(())
}

/// Looks for new owners of the ids that have a setting or an order.
pub(crate) async fn notice_under_terms(tx: &mut Tx, rulebook: &Rulebook) -> Result<(), Error> {
    // Drift in a root stops only the work that reads it.
    for (kind, root) in
        rulebook.policy.roots().filter(|(_, root)| rulebook.model_of([&*root.dataset]).is_ok())
    {
        let ids = heirs::with_terms(tx, kind, &root.dataset).await?;
        notice(tx, rulebook, kind, &ids).await?;
    }
    Ok(())
}

/// For subjects whose erasure has begun: notes which have lost their rows, and all that will be needed of the
/// others' once those have gone.
pub(crate) async fn snapshot_subjects(
    tx: &mut Tx,
    rulebook: &Rulebook,
    kind: SubjectKind,
    ids: &[String],
) -> Result<(), Error> {
    let (root, rows) = (rulebook.root(kind)?, notice(tx, rulebook, kind, ids).await?);
    let present = HashSet::<&String>::from_iter(rows.iter().map(|row| &row.id));
    let gone = Vec::from_iter(ids.iter().filter(|id| !present.contains(id)).cloned());
    transitions::record_gone(tx, kind, &gone).await?;
    transitions::record_identity(tx, kind, &rows).await?;
    notes::when_erasure_begins(tx, rulebook, kind, ids).await?;
    if rulebook.policy.has_more_elsewhere(kind)
        && let Some(query) = rulebook.model_near(&root.dataset)?.lineages(kind)
    {
        let lineages = Values::of_ids(ids).all(tx, &query).await?;
        transitions::record_lineages(tx, kind, &lineages).await?;
    }
    Ok(())
}

/// The accounts that the workspaces in `values` take with them. With `only_in_batch`, those in its batch.
pub(crate) async fn accounts_of(
    tx: &mut Tx,
    plan: &Plan<'_>,
    holds: &Holds<'_>,
    values: Values<'_>,
    only_in_batch: bool,
) -> Result<Vec<String>, Error> {
    let Some(query) = taken_accounts(plan, holds, only_in_batch) else { return Ok(Vec::new()) };
    let mut ids = values.column(tx, &query).await?;
    ids.sort_unstable();
    Ok(ids)
}

/// Ends the erasure of those accounts that the workspace was to take, and that have left it since.
pub(crate) async fn let_go_of_moved(
    tx: &mut Tx,
    rulebook: &Rulebook,
    plan: &Plan<'_>,
    values: Values<'_>,
    workspace: &String,
) -> Result<(), Error> {
    let enlisted = taken::with_rows(tx, workspace).await?;
    let Some(query) = moved_accounts(plan).filter(|_| !enlisted.is_empty()) else { return Ok(()) };
    let enlisted = rulebook.fitting(&rulebook.policy.account.dataset, &enlisted)?;
    let values =
        Values { ids: Some(std::slice::from_ref(workspace)), keys: Some(&enlisted), ..values };
    for id in values.column(tx, &query).await? {
        taken::let_go(tx, workspace, id).await?;
    }
    Ok(())
}

/// Notes what the erasure has left in those of the subjects' rows that stay.
pub async fn record_shells(
    tx: &mut Tx,
    rulebook: &Rulebook,
    kind: SubjectKind,
    ids: &[String],
) -> Result<(), Error> {
    let dataset = &rulebook.root(kind)?.dataset;
    let (model, ids) = (rulebook.model_of([&**dataset])?, rulebook.fitting(dataset, ids)?);
    let Some(query) = model.shells(kind).filter(|_| !ids.is_empty()) else { return Ok(()) };
    let shells = Values::of_ids(&ids).all(tx, &query).await?;
    Ok(transitions::record_shells(tx, kind, &shells).await?)
}

/// Begins the erasure of accounts that go with the workspace.
pub(crate) async fn enlist(
    tx: &mut Tx,
    rulebook: &Rulebook,
    workspace: &str,
    ids: &[String],
) -> Result<(), Error> {
    if ids.is_empty() {
        return Ok(());
    }
    notice(tx, rulebook, SubjectKind::Account, ids).await?;
    taken::enlist(tx, workspace, ids).await?;
    snapshot_subjects(tx, rulebook, SubjectKind::Account, ids).await
}

/// Those of `ids` that are stopped for rows which could be their own or an heir's.
pub(crate) async fn disputed(
    tx: &mut Tx,
    rulebook: &Rulebook,
    kind: SubjectKind,
    ids: &[String],
) -> Result<Vec<String>, Error> {
    notice(tx, rulebook, kind, ids).await?;
    raise_disputes(tx, rulebook, kind, ids).await?;
    Ok(stops::among(tx, kind, ids, Cause::Heir).await?)
}

/// Stops the subjects with a new heir that have rows which could be either's. Those rows stay.
async fn raise_disputes(
    tx: &mut Tx,
    rulebook: &Rulebook,
    kind: SubjectKind,
    ids: &[String],
) -> Result<(), Error> {
    let (ids, mut places) = (
        transitions::mark_heirs_checked(tx, kind, ids).await?,
        BTreeMap::<String, BTreeSet<_>>::new(),
    );
    if ids.is_empty() {
        return Ok(());
    }
    for (dataset, query) in rulebook.model_near(&rulebook.root(kind)?.dataset)?.disputed(kind) {
        for (id,) in Values::of_ids(&ids).all(tx, &query).await? {
            places.entry(id).or_default().insert(format!("`{dataset}`"));
        }
    }
    for (id, datasets) in places {
        let reason = format!(
            "its id has a new owner, and nothing tells whose the rows of {} are, so they stay: delete any \
             that are the earlier owner's, and dismiss this",
            Vec::from_iter(datasets).join(", ")
        );
        stops::raise(tx, &SubjectId { kind, id }, Cause::Heir, &reason, None).await?;
    }
    Ok(())
}

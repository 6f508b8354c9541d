//! What the handlers of events about an account or a workspace share.

use chrono::{DateTime, Utc};
use lapse_eraser::heirs::notice as notice_heirs;
use lapse_events::SubjectKind::{self, Account, Workspace};
use lapse_events::{Actor, Id};
use lapse_ledger::subjects::{Record, State, SubjectId, history, transitions};
use lapse_ledger::{Tx, heirs};
use lapse_rulebook::Rulebook;

use crate::failure::{NotApplied, Outcome, give_up};

pub(super) const BEGUN: &str = "the erasure has begun already";
pub(super) const CANCELLED: &str = "a cancellation of the same or a later `time` stands";

pub(super) fn named(rulebook: &Rulebook, kind: SubjectKind, id: &Id) -> Outcome<SubjectId> {
    let key = rulebook.key(root_dataset(rulebook, kind)?).map_err(lapse_rulebook::Error::from)?;
    let unreadable = |cause| NotApplied::unreadable(format!("`data.{kind}_id`: {cause}"));
    Ok(SubjectId { kind, id: key.canonical(id).map_err(unreadable)? })
}

/// The actor's own account, or the workspace that they act in.
pub(super) fn own(rulebook: &Rulebook, kind: SubjectKind, actor: &Actor) -> Option<SubjectId> {
    let id = if kind == Account { &actor.id } else { actor.workspace_id.as_ref()? };
    named(rulebook, kind, id).ok()
}

/// The workspace that `id` names, and whether the actor acts in it.
pub(super) fn workspace(rulebook: &Rulebook, id: &Id, actor: &Actor) -> Outcome<(String, bool)> {
    let workspace = named(rulebook, Workspace, id)?;
    let is_own = own(rulebook, Workspace, actor).as_ref() == Some(&workspace);
    Ok((workspace.id, is_own))
}

/// The subject that `id` names, if the actor may delete or restore it.
pub(super) fn permitted(
    rulebook: &Rulebook,
    kind: SubjectKind,
    id: &Id,
    actor: &Actor,
) -> Outcome<SubjectId> {
    let subject = named(rulebook, kind, id)?;
    let is_subject = |id: &Id| named(rulebook, kind, id).is_ok_and(|named| named == subject);
    rulebook.policy.may_delete(kind, actor, is_subject)?;
    Ok(subject)
}

pub(super) fn root_dataset(rulebook: &Rulebook, kind: SubjectKind) -> Outcome<&str> {
    let root = rulebook.policy.root(kind).map(|root| root.dataset.as_str());
    root.ok_or_else(|| NotApplied::unreadable(format!("the policy has no [{kind}] section")))
}

/// Records whose row a setting or an order is for, so that no later owner of the id inherits it.
/// Returns when an earlier owner's row went, and whether the id has a row. A locked table counts as
/// having one, since the holds queue must not wait for it.
pub(super) async fn identify(
    tx: &mut Tx,
    rulebook: &Rulebook,
    subject: &SubjectId,
) -> Outcome<(Option<DateTime<Utc>>, bool)> {
    let (kind, ids) = (subject.kind, subject.ids());
    let found = tx.in_savepoint(async |tx| rulebook.subject_rows(tx, kind, ids).await).await?;
    if let Ok(rows) = &found {
        lapse_eraser::heirs::record(tx, rulebook, kind, rows).await?;
        transitions::record_identity(tx, kind, rows).await?;
    }
    Ok((heirs::last_gone(tx, subject).await?, found.map_or(true, |rows| !rows.is_empty())))
}

/// Refuses an event that was about an earlier owner of the id, if there is a later one.
pub(super) async fn refuse_if_outlived(
    tx: &mut Tx,
    rulebook: &Rulebook,
    subject: &SubjectId,
    time: DateTime<Utc>,
) -> Outcome {
    let kind = subject.kind;
    if heirs::last_gone(tx, subject).await? >= Some(time)
        && !notice_heirs(tx, rulebook, kind, subject.ids()).await?.is_empty()
    {
        give_up!(refused, "it is about an earlier {kind} of this id, which has been erased");
    }
    Ok(())
}

/// Takes the record of a locked subject. If it was erased and a new row has its id, that row starts afresh, but only
/// for an event from after the earlier row went.
pub(super) async fn record_for_event(
    tx: &mut Tx,
    rulebook: &Rulebook,
    subject: &SubjectId,
    record: Record,
    time: DateTime<Utc>,
) -> Outcome<Record> {
    if record.state == State::Erased && is_about_heir(tx, rulebook, subject, time).await? {
        history::start_over(tx, subject).await?;
        let id = [(subject.id.as_str(), tx.traceparent())];
        return Ok(transitions::lock(tx, subject.kind, &id).await?.remove(0));
    }
    Ok(record)
}

/// Whether an event of this time is about a new owner of the id.
pub(super) async fn is_about_heir(
    tx: &mut Tx,
    rulebook: &Rulebook,
    subject: &SubjectId,
    time: DateTime<Utc>,
) -> Outcome<bool> {
    let gone_at = heirs::last_gone(tx, subject).await?;
    let mut rows = rulebook.subject_rows(tx, subject.kind, subject.ids()).await?;
    lapse_eraser::heirs::record(tx, rulebook, subject.kind, &rows).await?;
    let row = rows.pop();
    // If the application deleted the earlier row, the heir's creation time is used instead.
    Ok(row.is_some_and(|row| row.is_heir && gone_at.or(row.created) < Some(time)))
}

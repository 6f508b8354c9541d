//! What the handlers of events about an account or a workspace share.

use chrono::{DateTime, Utc};
use lapse_events::outgoing::{AccountDeletionScheduled, Notice, WorkspaceDeletionScheduled};
use lapse_events::{Actor, Event, Id, Outgoing, SubjectKind};
use lapse_ledger::subjects::{self, Record, State, SubjectId};
use lapse_ledger::{Tx, outbox, requests};
use lapse_rulebook::Rulebook;

use crate::failure::{NotApplied, Outcome, give_up};
use crate::notices;

pub(super) fn named(rulebook: &Rulebook, kind: SubjectKind, id: &Id) -> Outcome<SubjectId> {
    let key = rulebook.key(root_dataset(rulebook, kind)?).map_err(lapse_rulebook::Error::from)?;
    let unreadable = |cause| NotApplied::unreadable(format!("`data.{kind}_id`: {cause}"));
    Ok(SubjectId { kind, id: key.canonical(id).map_err(unreadable)? })
}

/// The actor's own account, or the workspace that they act in.
pub(super) fn own(rulebook: &Rulebook, kind: SubjectKind, actor: &Actor) -> Option<SubjectId> {
    let id = if kind == SubjectKind::Account { &actor.id } else { actor.workspace_id.as_ref()? };
    named(rulebook, kind, id).ok()
}

/// The workspace that `id` names, and whether the actor acts in it.
pub(super) fn workspace(rulebook: &Rulebook, id: &Id, actor: &Actor) -> Outcome<(String, bool)> {
    let workspace = named(rulebook, SubjectKind::Workspace, id)?;
    let is_own = own(rulebook, SubjectKind::Workspace, actor).as_ref() == Some(&workspace);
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

async fn exists(tx: &mut Tx, rulebook: &Rulebook, subject: &SubjectId) -> Outcome<bool> {
    let (dataset, ids) = (root_dataset(rulebook, subject.kind)?, std::slice::from_ref(&subject.id));
    Ok(!rulebook.existing(tx, dataset, ids).await?.is_empty())
}

/// The subject's record. If it was erased and a new row has its id, that row starts afresh, but
/// only for an event from after the erasure.
pub(super) async fn lock_subject(
    tx: &mut Tx,
    rulebook: &Rulebook,
    subject: &SubjectId,
    time: DateTime<Utc>,
) -> Outcome<Record> {
    let record = subjects::lock(tx, subject).await?;
    let was_gone =
        record.state == State::Erased && !record.has_shell && record.erased_at < Some(time);
    if was_gone && exists(tx, rulebook, subject).await? {
        subjects::start_over(tx, subject).await?;
        return Ok(subjects::lock(tx, subject).await?);
    }
    Ok(record)
}

/// Records a request for the whole subject. Gives the subject's record, unless its erasure has begun.
pub(super) async fn accept_request(
    tx: &mut Tx,
    rulebook: &Rulebook,
    event: &Event,
    subject: &SubjectId,
    time: DateTime<Utc>,
) -> Outcome<Option<Record>> {
    let record = lock_subject(tx, rulebook, subject, time).await?;
    // Its id might be given to somebody else before the erasure.
    if record.state == State::Active && !exists(tx, rulebook, subject).await? {
        give_up!(refused, "there is no such {}", subject.kind);
    }
    requests::follow(tx, event, subject).await?;
    Ok(matches!(record.state, State::Active | State::Scheduled).then_some(record))
}

pub(super) async fn announce_deletion(
    tx: &mut Tx,
    rulebook: &Rulebook,
    subject: SubjectId,
    erase_after: DateTime<Utc>,
) -> Outcome {
    let SubjectId { kind, id } = subject;
    let event: Outgoing = match kind {
        SubjectKind::Account => {
            AccountDeletionScheduled { account_id: id.clone(), erase_after }.into()
        }
        SubjectKind::Workspace => {
            WorkspaceDeletionScheduled { workspace_id: id.clone(), erase_after }.into()
        }
    };
    outbox::publish(tx, event).await?;
    Ok(notices::tell(tx, rulebook, kind, &[id], &Notice::DeletionScheduled { erase_after }).await?)
}

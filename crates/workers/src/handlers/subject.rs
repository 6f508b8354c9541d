//! What the handlers of events about an account or a workspace share.

use chrono::{DateTime, Utc};
use lapse_broker::trace;
use lapse_events::outgoing::{AccountDeletionScheduled, Notice, WorkspaceDeletionScheduled};
use lapse_events::{Actor, Id, Outgoing, SubjectKind};
use lapse_ledger::heirs::{self, Sighting};
use lapse_ledger::subjects::{self, Record, State, SubjectId};
use lapse_ledger::{Tx, notices, outbox};
use lapse_rulebook::Rulebook;
use tracing::{Instrument, Span};

use crate::failure::{NotApplied, Outcome, give_up};

pub(super) const BEGUN: &str = "the erasure has begun already";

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

/// Finds the subject's row, and notices if it is that of a new owner of the id.
async fn look_up(
    tx: &mut Tx,
    rulebook: &Rulebook,
    subject: &SubjectId,
) -> Outcome<Option<Sighting>> {
    let ids = std::slice::from_ref(&subject.id);
    Ok(lapse_eraser::heirs::notice(tx, rulebook, subject.kind, ids).await?.pop())
}

/// For a setting or an order: notes whose it is, so that no later owner of the id inherits it. Gives when the
/// row of an earlier owner went, and whether the id has a row. The holds queue waits for no locked table.
pub(super) async fn meet(
    tx: &mut Tx,
    rulebook: &Rulebook,
    subject: &SubjectId,
) -> Outcome<(Option<DateTime<Utc>>, bool)> {
    let (kind, ids) = (subject.kind, std::slice::from_ref(&subject.id));
    let found = tx.aside(async |tx| rulebook.sightings(tx, kind, ids).await).await?;
    if let Ok(rows) = &found {
        lapse_eraser::heirs::record(tx, rulebook, kind, rows).await?;
        heirs::acquaint(tx, kind, rows).await?;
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
    if heirs::last_gone(tx, subject).await? >= Some(time)
        && look_up(tx, rulebook, subject).await?.is_some()
    {
        give_up!(
            refused,
            "it is about an earlier {} of this id, which has been erased",
            subject.kind
        );
    }
    Ok(())
}

/// The subject's record. If it was erased and a new row has its id, that row starts afresh, but
/// only for an event from after the earlier row went.
pub(super) async fn lock_subject(
    tx: &mut Tx,
    rulebook: &Rulebook,
    subject: &SubjectId,
    time: DateTime<Utc>,
) -> Outcome<Record> {
    let record = subjects::lock(tx, subject).await?;
    renewed(tx, rulebook, (subject, record), time).await
}

/// The second half of that, for a caller that has locked the subject.
pub(super) async fn renewed(
    tx: &mut Tx,
    rulebook: &Rulebook,
    (subject, record): (&SubjectId, Record),
    time: DateTime<Utc>,
) -> Outcome<Record> {
    if record.state == State::Erased && is_heirs(tx, rulebook, subject, time).await? {
        subjects::start_over(tx, subject).await?;
        return Ok(subjects::lock(tx, subject).await?);
    }
    Ok(record)
}

pub(super) async fn is_heirs(
    tx: &mut Tx,
    rulebook: &Rulebook,
    subject: &SubjectId,
    time: DateTime<Utc>,
) -> Outcome<bool> {
    let gone_at = heirs::last_gone(tx, subject).await?;
    let Some(heir) = look_up(tx, rulebook, subject).await?.filter(|row| row.is_heir) else {
        return Ok(false);
    };
    // Where the application deleted the earlier row, only the heir's own age tells.
    Ok(gone_at.or(heir.created) < Some(time))
}

/// Each subject comes with the end of its grace, and the span of its event.
pub(super) async fn announce_deletions(
    tx: &mut Tx,
    rulebook: &Rulebook,
    kind: SubjectKind,
    all: &[(&str, DateTime<Utc>, &Span)],
) -> Outcome {
    let mut told = Vec::new();
    for &(id, erase_after, span) in all {
        let event: Outgoing = match kind {
            SubjectKind::Account => {
                AccountDeletionScheduled { account_id: id.to_owned(), erase_after }.into()
            }
            SubjectKind::Workspace => {
                WorkspaceDeletionScheduled { workspace_id: id.to_owned(), erase_after }.into()
            }
        };
        outbox::publish(tx, event).instrument(span.clone()).await?;
        told.push((id, Notice::DeletionScheduled { erase_after }, span.in_scope(trace::current)));
    }
    Ok(notices::give_each(tx, kind, told, rulebook.policy.mail.is_some()).await?)
}

//! One handler a file. Each runs once for an event, in the transaction that records it.

mod acknowledge_policy;
mod apply_hold;
mod cancel_deletion;
mod change_setting;
mod confirm_erasure;
mod context;
mod delete_data;
mod erase_at_once;
mod last_admin;
mod override_retention;
mod petition;
mod release_hold;
mod remove_member;
mod request_deletion;
mod scope;
mod start_job;
mod subject;

use lapse_events::Incoming;
use lapse_events::SubjectKind::{Account, Workspace};
use lapse_ledger::answers::Answer;

pub(crate) use context::Context;
pub(crate) use petition::{Hearing, Petition};
pub(crate) use scope::holdable;

use crate::failure::{NotApplied, Outcome};

/// Answers petitions for distinct subjects of one kind.
pub(crate) async fn hear(mut hearing: Hearing<'_>, petitions: &mut [Petition<'_>]) -> Outcome {
    let (patient, urgent): (Vec<_>, Vec<_>) = petitions.iter_mut().partition(|own| own.has_grace);
    if !patient.is_empty() {
        request_deletion::handle(&mut hearing, patient).await?;
    }
    if urgent.is_empty() { Ok(()) } else { erase_at_once::handle(&mut hearing, urgent).await }
}

pub(crate) async fn handle(context: Context<'_>) -> Outcome<Answer> {
    let Context { rulebook, eraser, event, time, now, .. } = context;
    if let Some(mut petition) = Petition::of(rulebook, event, time)? {
        let hearing =
            Hearing { tx: context.tx, rulebook, eraser, kind: petition.subject.kind, now };
        hear(hearing, std::slice::from_mut(&mut petition)).await?;
        return Ok(petition.answer?);
    }
    let permitted = |kind, id, actor| subject::permitted(rulebook, kind, id, actor);
    let plainly = |()| Answer::default();
    match &event.data {
        Incoming::AccountDeletionRequested(_)
        | Incoming::WorkspaceDeleted(_)
        | Incoming::ErasureRequested(_) => Err(NotApplied::unreadable("it names no subject")),
        Incoming::AccountDeletionCancelled(data) => {
            cancel_deletion::handle(permitted(Account, &data.account_id, &data.actor)?, context)
                .await
        }
        Incoming::WorkspaceRestored(data) => {
            cancel_deletion::handle(permitted(Workspace, &data.workspace_id, &data.actor)?, context)
                .await
        }
        Incoming::EmergencyDeletionRequested(data) => {
            delete_data::in_an_emergency(&data.scope, context).await.map(plainly)
        }
        Incoming::DataDeletionRequested(data) => {
            delete_data::handle(data, context).await.map(plainly)
        }
        Incoming::ParticipantConfirmed(data) => {
            confirm_erasure::handle(data, context).await.map(plainly)
        }
        Incoming::MemberRemoved(data) => remove_member::handle(data, context).await.map(plainly),
        Incoming::PolicyAcknowledged(data) => {
            acknowledge_policy::handle(data, context).await.map(plainly)
        }
        Incoming::HoldApplied(data) => apply_hold::handle(data, context).await,
        Incoming::HoldReleased(data) => release_hold::handle(data, context).await,
        Incoming::RetentionChanged(data) => {
            change_setting::handle(data, context).await.map(plainly)
        }
        Incoming::RetentionOverridden(data) => override_retention::order(data, context).await,
        Incoming::RetentionOverrideWithdrawn(data) => {
            override_retention::withdraw(data, context).await
        }
        Incoming::TimerFired(data) => start_job::handle(data, context).await.map(plainly),
    }
}

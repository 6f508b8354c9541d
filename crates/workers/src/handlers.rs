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
mod release_hold;
mod remove_member;
mod request_deletion;
mod scope;
mod start_job;
mod subject;

use lapse_events::SubjectKind::{Account, Workspace};
use lapse_events::{Incoming, Scope};
use lapse_ledger::answers::Answer;

pub(crate) use context::Context;
pub(crate) use scope::holdable;

use crate::failure::Outcome;

pub(crate) async fn handle(context: Context<'_>) -> Outcome<Answer> {
    let Context { rulebook, event, .. } = context;
    let permitted = |kind, id, actor| subject::permitted(rulebook, kind, id, actor);
    let plainly = |()| Answer::default();
    match &event.data {
        Incoming::AccountDeletionRequested(data) => {
            request_deletion::handle(permitted(Account, &data.account_id, &data.actor)?, context)
                .await
        }
        Incoming::WorkspaceDeleted(data) => {
            let workspace = permitted(Workspace, &data.workspace_id, &data.actor)?;
            request_deletion::handle(workspace, context).await
        }
        Incoming::AccountDeletionCancelled(data) => {
            cancel_deletion::handle(permitted(Account, &data.account_id, &data.actor)?, context)
                .await
        }
        Incoming::WorkspaceRestored(data) => {
            cancel_deletion::handle(permitted(Workspace, &data.workspace_id, &data.actor)?, context)
                .await
        }
        Incoming::ErasureRequested(data) => {
            rulebook.policy.may_erase_at_once(&data.actor)?;
            erase_at_once::handle(subject::named(rulebook, Account, &data.account_id)?, context)
                .await
        }
        Incoming::EmergencyDeletionRequested(data) => {
            rulebook.policy.may_delete_in_an_emergency(&data.actor)?;
            match &data.scope {
                Scope::Subject { kind, id, dataset: None } => {
                    erase_at_once::handle(subject::named(rulebook, *kind, id)?, context).await
                }
                scope => delete_data::in_an_emergency(scope, context).await.map(plainly),
            }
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

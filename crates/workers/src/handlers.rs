//! One handler a file. Each runs once for an event, in the transaction that records it.

mod acknowledge_policy;
mod apply_hold;
mod at_brake;
mod cancel_deletion;
mod change_setting;
mod confirm_erasure;
mod context;
mod delete_data;
mod deletion_request;
mod erase_at_once;
mod last_admin;
mod override_retention;
mod release_hold;
mod remove_member;
mod request_deletion;
mod scope;
mod start_job;
mod subject;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use lapse_events::Incoming::*;
use lapse_events::SubjectKind::{Account, Workspace};
use lapse_ledger::answers::{self, Answer};
use lapse_ledger::inbox::{self, Arrival};
use lapse_ledger::leavings::Leaving;
use lapse_ledger::subjects::{SubjectId, history};

pub(crate) use context::Context;
pub(crate) use deletion_request::{DeletionRequest, RequestBatch};
pub(crate) use last_admin::administered;
pub(crate) use scope::holdable;

use crate::answering::{self, Reply};
use crate::failure::{NotApplied, Outcome};

type Handled<'a> = BoxFuture<'a, Outcome<Answer>>;

/// Chooses among one worker's handlers.
pub(crate) type Handle = for<'a> fn(Context<'a>) -> Handled<'a>;

/// For the accounts and the workspaces queues.
pub(crate) fn request(mut context: Context<'_>) -> Handled<'_> {
    async move {
        last_admin::put_off(&mut context).await?;
        apply_request(context).await
    }
    .boxed()
}

/// Answers an event that [`request`] has put off, or answers it anew. `None` if its answer stands.
pub(crate) async fn decide_leaving(
    leaving: &Leaving,
    context: Context<'_>,
) -> Outcome<Option<Reply>> {
    let Context { tx, rulebook, event, .. } = context;
    if leaving.is_accepted.is_none() && inbox::record(tx, event).await? != Arrival::First {
        return Ok(leaving.settle(tx, None).await.map(|()| None)?);
    }
    let refusal = last_admin::refusal(tx, rulebook, leaving).await?;
    let refusal = match (refusal, leaving.is_accepted) {
        (None, Some(true)) | (Some(_), Some(false)) => return Ok(None),
        (Some(_), Some(true)) if !last_admin::withdraw(tx, rulebook, leaving).await? => {
            return Ok(None);
        }
        (refusal, _) => {
            answers::take_back(tx, &event.identity).await?;
            refusal
        }
    };
    let (reply, is_accepted) = match refusal {
        Some(refusal) => (Err(refusal), Some(false)),
        None => {
            let subject = SubjectId { kind: Account, id: leaving.account_id.clone() };
            history::forget_called_off(tx, &subject, &event.identity).await?;
            match apply_request(Context { tx: &mut *tx, ..context }).await {
                Err(NotApplied::Refused(refusal)) => (Err(refusal), None),
                // A removal can't be taken back.
                outcome => (
                    Ok(outcome?),
                    matches!(event.data, AccountDeletionRequested(_)).then_some(true),
                ),
            }
        }
    };
    leaving.settle(tx, is_accepted).await?;
    answering::give(tx, event, &reply).await?;
    Ok(Some(reply))
}

fn apply_request(context: Context<'_>) -> Handled<'_> {
    let Context { rulebook, most_rows, event, time, now, .. } = context;
    let handle = async move {
        if let Some(mut request) = DeletionRequest::of(rulebook, event, time)? {
            let kind = request.subject.kind;
            let batch = RequestBatch { tx: context.tx, rulebook, most_rows, kind, now };
            answer_requests(batch, std::slice::from_mut(&mut request)).await?;
            return Ok(request.answer?);
        }
        match &event.data {
            EmergencyDeletionRequested(data) => {
                delete_data::in_an_emergency(&data.scope, context).await
            }
            DataDeletionRequested(data) => delete_data::handle(data, context).await,
            MemberRemoved(data) => remove_member::handle(data, context).await,
            ParticipantConfirmed(data) => {
                confirm_erasure::handle(data, context).await.map(|()| Answer::default())
            }
            PolicyAcknowledged(data) => {
                acknowledge_policy::handle(data, context).await.map(|()| Answer::default())
            }
            _ => none(context).await,
        }
    };
    handle.boxed()
}

/// For the holds queue, which has every event that can stop a deletion.
pub(crate) fn protect(context: Context<'_>) -> Handled<'_> {
    match &context.event.data {
        AccountDeletionCancelled(data) => {
            cancel_deletion::handle(Account, &data.account_id, &data.actor, context).boxed()
        }
        WorkspaceRestored(data) => {
            cancel_deletion::handle(Workspace, &data.workspace_id, &data.actor, context).boxed()
        }
        HoldApplied(data) => apply_hold::handle(data, context).boxed(),
        HoldReleased(data) => release_hold::handle(data, context).boxed(),
        RetentionChanged(data) => change_setting::handle(data, context).boxed(),
        RetentionOverridden(data) => override_retention::order(data, context).boxed(),
        RetentionOverrideWithdrawn(data) => override_retention::withdraw(data, context).boxed(),
        _ => none(context),
    }
}

pub(crate) fn start_job(context: Context<'_>) -> Handled<'_> {
    match &context.event.data {
        TimerFired(data) => start_job::handle(data, context).boxed(),
        _ => none(context),
    }
}

pub(crate) fn none(_: Context<'_>) -> Handled<'_> {
    std::future::ready(Err(NotApplied::unreadable("this worker has no handler for it"))).boxed()
}

/// Answers requests for distinct subjects of one kind.
pub(crate) async fn answer_requests(
    mut batch: RequestBatch<'_>,
    requests: &mut [DeletionRequest<'_>],
) -> Outcome {
    let (with_grace, urgent): (Vec<_>, Vec<_>) = requests.iter_mut().partition(|own| own.has_grace);
    if !with_grace.is_empty() {
        request_deletion::handle(&mut batch, with_grace).await?;
    }
    if urgent.is_empty() { Ok(()) } else { erase_at_once::handle(&mut batch, urgent).await }
}

//! `hold.released`.

use lapse_events::incoming::HoldReleased;
use lapse_events::outgoing::{HoldLifted, Notice};
use lapse_ledger::answers::Answer;
use lapse_ledger::{erasures, holds, outbox, runs};

use super::Context;
use crate::failure::{NotApplied, Outcome, give_up};
use crate::notices;

pub(super) async fn handle(data: &HoldReleased, context: Context<'_>) -> Outcome<Answer> {
    let Context { tx, rulebook, time, .. } = context;
    rulebook.policy.may_release_hold(&data.actor, data.approved_by.as_ref())?;
    let hold_id = data.hold_id.to_string();
    let known = holds::find(tx, &hold_id).await?;
    if known.is_in_force() && Some(time) <= known.applied_at {
        give_up!(refused, "the release's `time` is not after the hold's");
    }
    holds::release(tx, &hold_id, time).await?;
    if known.is_in_force() {
        outbox::publish(tx, HoldLifted { hold_id });
        if let Some(scope) = known.scope.as_ref().filter(|_| known.notify)
            && let Some(warning) =
                notices::tell_of_hold(tx, rulebook, scope, &Notice::HoldLifted).await?
        {
            tracing::warn!(warning, "a hold was lifted without notice");
        }
        if rulebook.has_flags() {
            runs::renew_flags(tx).await?;
        }
        erasures::resume(tx).await?;
        return Ok(Answer::default());
    } else if known.scope.is_some() {
        return Ok(Answer::no_op("the hold has ended already"));
    }
    tracing::warn!(hold_id, "no such hold yet; the release is remembered");
    Ok(Answer::no_op("there is no such hold yet; the release is remembered"))
}

//! `hold.applied`. A hold that can't be applied is dead-lettered, which blocks deletion.

use lapse_events::incoming::HoldApplied;
use lapse_events::outgoing::{HoldConfirmed, HoldLifted, Notice};
use lapse_ledger::answers::Answer;
use lapse_ledger::holds::{self, Application};
use lapse_ledger::{outbox, runs};

use super::{Context, scope};
use crate::failure::{NotApplied, Outcome, give_up};
use crate::notices;

const RELEASED: &str = "a later release has ended this hold";

pub(super) async fn handle(data: &HoldApplied, context: Context<'_>) -> Outcome<Answer> {
    let Context { tx, rulebook, time, .. } = context;
    rulebook.policy.may_apply_hold(&data.actor)?;
    let targets = scope::holdable(rulebook, &data.scope)?;
    let hold_id = data.hold_id.to_string();

    let known = holds::find(tx, &hold_id).await?;
    if let Some(scope) = &known.scope {
        let was_lifted = !known.is_in_force();
        if scope.0 != targets || (was_lifted && Some(time) >= known.released_at) {
            give_up!(unreadable, "`data.hold_id` has been used: give this hold a new one");
        } else if was_lifted {
            return Ok(Answer::no_op(RELEASED));
        }
    }
    let notify = data.notify.unwrap_or(false);
    let application = Application { targets: &targets, reason: &data.reason, notify, time };
    if !holds::apply(tx, &hold_id, application).await?.is_in_force() {
        outbox::publish(tx, HoldLifted { hold_id });
        return Ok(Answer::no_op(RELEASED));
    }
    if rulebook.has_flags() {
        runs::renew_flags(tx).await?;
    }
    let mut warnings = Vec::new();
    if notify && !known.notify {
        warnings.extend(notices::tell_of_hold(tx, rulebook, &targets, &Notice::HoldApplied).await?);
    }
    warnings.extend(scope::warnings(tx, rulebook, &targets).await?);
    outbox::publish(tx, HoldConfirmed { hold_id, warnings: warnings.clone() });
    Ok(Answer::noting(warnings))
}

//! `erasure.requested`, and `emergency.deletion_requested` for a whole account or workspace.

use lapse_eraser::access;
use lapse_ledger::erasures;
use lapse_ledger::subjects::{self, State, SubjectId, Wish};

use super::Context;
use super::subject::accept_request;
use crate::failure::Outcome;

pub(super) async fn handle(subject: SubjectId, context: Context<'_>) -> Outcome {
    let Context { tx, rulebook, eraser, event, time, now } = context;
    let Some(record) = accept_request(tx, rulebook, event, &subject, time).await? else {
        return Ok(());
    };
    if subjects::predates_owner(tx, &subject, time).await? {
        return Ok(());
    }
    // No cancellation counts, whatever its time.
    subjects::hear(tx, &subject, &event.identity, time, Wish::Request { grace: "0".into() })
        .await?;
    let disabled = match record.state {
        State::Scheduled => record.disabled.0,
        _ => access::disable(tx, rulebook, &subject, now).await?,
    };
    erasures::order(tx, &subject, &disabled).await?;
    Ok(eraser.revoke(tx, rulebook, &subject, now).await?)
}

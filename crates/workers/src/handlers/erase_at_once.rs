//! `erasure.requested`, and `emergency.deletion_requested` for a whole account or workspace.

use lapse_eraser::access;
use lapse_events::SubjectKind;
use lapse_ledger::runs::{self, Work};
use lapse_ledger::subjects::{self, State, SubjectId, Wish};
use lapse_ledger::{erasures, taken};

use super::Context;
use super::subject::accept_request;
use crate::failure::Outcome;

pub(super) async fn handle(subject: SubjectId, mut context: Context<'_>) -> Outcome {
    let record = accept_request(&mut context, &subject).await?;
    let Context { tx, rulebook, eraser, event, time, now } = context;
    let Some(record) = record else {
        if subject.kind == SubjectKind::Account {
            taken::free(tx, &subject.id).await?;
        }
        // The run that began it may have failed, and the next job may be a day away.
        return Ok(runs::create(tx, &Work::Erase { subject }, None).await?);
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

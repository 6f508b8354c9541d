//! `account.deletion_requested` and `workspace.deleted`.

use lapse_eraser::access;
use lapse_ledger::subjects::{self, State, SubjectId, Wish};

use super::Context;
use super::subject::{accept_request, announce_deletion};
use crate::failure::Outcome;

pub(super) async fn handle(subject: SubjectId, context: Context<'_>) -> Outcome {
    let Context { tx, rulebook, eraser, event, time, now } = context;
    let root = rulebook.root(subject.kind)?;
    let Some(record) = accept_request(tx, rulebook, event, &subject, time).await? else {
        return Ok(());
    };

    let wish = Wish::Request { grace: root.grace.to_string() };
    let Some(erase_after) = subjects::hear(tx, &subject, &event.identity, time, wish).await? else {
        // Its cancellation came first.
        return Ok(());
    };
    if record.state != State::Scheduled {
        let disabled = access::disable(tx, rulebook, &subject, now).await?;
        subjects::schedule(tx, &subject, Some(erase_after), &disabled).await?;
        announce_deletion(tx, rulebook, subject.clone(), erase_after).await?;
    }
    Ok(eraser.revoke(tx, rulebook, &subject, now).await?)
}

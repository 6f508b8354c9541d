//! `account.deletion_requested` and `workspace.deleted`.

use lapse_eraser::access;
use lapse_events::SubjectKind;
use lapse_ledger::subjects::{self, State, SubjectId, Wish};
use lapse_ledger::taken;

use super::subject::{accept_request, announce_deletion};
use super::{Context, last_admin};
use crate::failure::Outcome;

pub(super) async fn handle(subject: SubjectId, mut context: Context<'_>) -> Outcome {
    let wish = Wish::Request { grace: context.rulebook.root(subject.kind)?.grace.to_string() };
    if subject.kind == SubjectKind::Account {
        last_admin::refuse_to_lose(context.tx, context.rulebook, &subject.id, None).await?;
    }
    let record = accept_request(&mut context, &subject).await?;
    let Context { tx, rulebook, eraser, event, time, now } = context;
    let Some(record) = record else {
        // Its workspace's erasure spares what an account has in others, and its own request doesn't.
        if subject.kind == SubjectKind::Account
            && !taken::among(tx, std::slice::from_ref(&subject.id)).await?.is_empty()
        {
            subjects::hear(tx, &subject, &event.identity, time, wish).await?;
        }
        return Ok(());
    };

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

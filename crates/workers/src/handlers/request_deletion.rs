//! `account.deletion_requested` and `workspace.deleted`.

use lapse_eraser::access;
use lapse_events::SubjectKind;
use lapse_ledger::answers::Answer;
use lapse_ledger::subjects::{self, State, SubjectId, Wish};
use lapse_ledger::taken;

use super::subject::{BEGUN, accept_request, announce_deletion};
use super::{Context, last_admin};
use crate::failure::Outcome;

pub(super) async fn handle(subject: SubjectId, mut context: Context<'_>) -> Outcome<Answer> {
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
        return Ok(Answer::moot(BEGUN));
    };
    let Some(erase_after) = subjects::hear(tx, &subject, &event.identity, time, wish).await? else {
        return Ok(Answer::moot("a cancellation of the same or a later `time` stands"));
    };
    if record.state != State::Scheduled {
        let disabled = access::disable(tx, rulebook, &subject, now).await?;
        subjects::schedule(tx, &subject, Some(erase_after), &disabled).await?;
        announce_deletion(tx, rulebook, subject.clone(), erase_after).await?;
    }
    eraser.revoke(tx, rulebook, &subject, now).await?;
    Ok(match record.erase_after {
        Some(standing) => Answer::moot(format!(
            "the deletion is scheduled already, for after {}",
            standing.format("%FT%TZ")
        )),
        None => Answer::default(),
    })
}

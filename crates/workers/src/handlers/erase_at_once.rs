//! `erasure.requested`, and `emergency.deletion_requested` for a whole account or workspace.

use lapse_eraser::access;
use lapse_events::SubjectKind;
use lapse_ledger::answers::Answer;
use lapse_ledger::runs::{self, Work};
use lapse_ledger::subjects::{self, State, SubjectId, Wish};
use lapse_ledger::{brake, erasures, taken};

use super::Context;
use super::subject::{BEGUN, accept_request};
use crate::failure::Outcome;

pub(super) async fn handle(subject: SubjectId, mut context: Context<'_>) -> Outcome<Answer> {
    let record = accept_request(&mut context, &subject).await?;
    let Context { tx, rulebook, eraser, event, time, now } = context;
    let Some(record) = record else {
        if subject.kind == SubjectKind::Account {
            taken::free(tx, &subject.id).await?;
        }
        // The run that began it may have failed, and the next job may be a day away.
        runs::create(tx, &Work::Erase { subject }, None).await?;
        return Ok(Answer::moot(BEGUN));
    };
    if subjects::predates_owner(tx, &subject, time).await? {
        return Ok(Answer::moot("it is about an earlier owner of this id"));
    }
    // No cancellation counts, whatever its time.
    let due =
        subjects::hear(tx, &subject, &event.identity, time, Wish::Request { grace: "0".into() })
            .await?;
    let disabled = match record.state {
        State::Scheduled => record.disabled.0,
        _ => access::disable(tx, rulebook, &subject, now).await?,
    };
    let may_begin = match rulebook.extras.brake.limit(subject.kind) {
        Some(limit) => brake::lets_pass(tx, &subject, limit).await?,
        None => true,
    };
    let mut answer = Answer::default();
    if may_begin {
        erasures::order(tx, &subject, &disabled).await?;
    } else {
        subjects::schedule(tx, &subject, due.or(Some(now)), &disabled).await?;
        answer.notes.push("it waits at the brake".to_owned());
    }
    eraser.revoke(tx, rulebook, &subject, now).await?;
    Ok(answer)
}

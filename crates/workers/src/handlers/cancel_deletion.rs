//! `account.deletion_cancelled` and `workspace.restored`.

use lapse_eraser::access;
use lapse_ledger::answers::Answer;
use lapse_ledger::subjects::{self, State, SubjectId, Wish};

use tracing::Span;

use super::Context;
use super::subject::{announce_deletions, lock_subject};
use crate::failure::{NotApplied, Outcome, give_up};

pub(super) async fn handle(subject: SubjectId, context: Context<'_>) -> Outcome<Answer> {
    let Context { tx, rulebook, event, time, .. } = context;
    let record = lock_subject(tx, rulebook, &subject, time).await?;
    if !matches!(record.state, State::Active | State::Scheduled) {
        give_up!(refused, "the erasure has begun");
    }

    let erase_after = subjects::hear(tx, &subject, &event.identity, time, Wish::Cancel).await?;
    if record.state != State::Scheduled {
        return Ok(Answer::moot(
            "no deletion is scheduled; any earlier request that comes late is cancelled",
        ));
    } else if erase_after == record.erase_after {
        return Ok(Answer::moot("the deletion was asked for after this, and stands"));
    }
    if let Some(later) = erase_after {
        // It cancels only an earlier request, so the grace now runs from a later one.
        subjects::schedule(tx, &subject, erase_after, &record.disabled).await?;
        announce_deletions(tx, rulebook, subject.kind, &[(&subject.id, later, &Span::current())])
            .await?;
        return Ok(Answer::noting(vec!["a later request stands".to_owned()]));
    }
    access::reinstate(tx, rulebook, subject, &record.disabled).await?;
    Ok(Answer::default())
}

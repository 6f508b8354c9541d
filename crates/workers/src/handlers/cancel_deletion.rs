//! `account.deletion_cancelled` and `workspace.restored`.

use lapse_eraser::access;
use lapse_events::{Actor, Id, SubjectKind};
use lapse_ledger::answers::Answer;
use lapse_ledger::subjects::history::{self, Action};
use lapse_ledger::subjects::{State, transitions};
use tracing::Span;

use super::Context;
use super::subject::{announce_deletions, permitted, record_for_event};
use crate::failure::{NotApplied, Outcome, give_up};

pub(super) async fn handle(
    kind: SubjectKind,
    id: &Id,
    actor: &Actor,
    context: Context<'_>,
) -> Outcome<Answer> {
    let Context { tx, rulebook, event, time, .. } = context;
    let subject = permitted(rulebook, kind, id, actor)?;
    let id = subject.id.as_str();
    let record = transitions::lock(tx, kind, &[(id, tx.traceparent())]).await?.remove(0);
    let record = record_for_event(tx, rulebook, &subject, record, time).await?;
    if !matches!(record.state, State::Active | State::Scheduled) {
        give_up!(refused, "the erasure has begun");
    }

    let events = [(id, &event.identity, time)];
    let erase_after = history::record_events(tx, kind, &events, Action::Cancel).await?[0];
    if record.state != State::Scheduled {
        return Ok(Answer::no_op(
            "no deletion is scheduled; any earlier request that comes late is cancelled",
        ));
    } else if erase_after == record.erase_after {
        return Ok(Answer::no_op("the deletion was asked for after this, and stands"));
    }
    if let Some(later) = erase_after {
        // It cancels only an earlier request, so the grace now runs from a later one.
        transitions::schedule(tx, kind, &[(id, later, &record.disabled)]).await?;
        announce_deletions(tx, rulebook, kind, &[(id, later, &Span::current())]).await?;
        return Ok(Answer::noting(vec!["a later request stands".to_owned()]));
    }
    access::reinstate(tx, rulebook, subject, &record.disabled).await?;
    Ok(Answer::default())
}

//! `account.deletion_cancelled` and `workspace.restored`.

use std::time::Duration;

use lapse_events::{Actor, Id, SubjectKind};
use lapse_ledger::answers::Answer;
use lapse_ledger::brake;
use lapse_ledger::subjects::history::{self, Action};
use lapse_ledger::subjects::{State, transitions};

use super::subject::{permitted, record_for_event};
use super::{Context, last_admin};
use crate::failure::{NotApplied, Outcome, give_up};
use crate::standing::{Standing, follow_history};

/// Giving access back sets off the application's triggers, and every hold waits meanwhile.
const MOST_PER_STATEMENT: Duration = Duration::from_secs(5);

pub(super) async fn handle(
    kind: SubjectKind,
    id: &Id,
    actor: &Actor,
    context: Context<'_>,
) -> Outcome<Answer> {
    let Context { tx, rulebook, event, time, .. } = context;
    let subject = permitted(rulebook, kind, id, actor)?;
    tx.run_statements_up_to(MOST_PER_STATEMENT).await?;
    let id = subject.id.as_str();
    last_admin::reconsider(tx, rulebook, kind, subject.ids(), time).await?;
    let record = transitions::lock(tx, kind, &[(id, tx.traceparent())]).await?.remove(0);
    let record = record_for_event(tx, rulebook, &subject, record, time).await?;
    let has_begun = !matches!(record.state, State::Active | State::Scheduled);
    // It comes to count if the erasure loses its pass at the brake.
    if !has_begun || brake::is_provisional(tx, kind, id).await? {
        history::record_events(tx, kind, &[(id, &event.identity, time)], Action::Cancel).await?;
    }
    if has_begun {
        give_up!(refused, "the erasure has begun");
    }
    Ok(match follow_history(tx, rulebook, &subject).await? {
        Standing::Unchanged if record.state == State::Active => Answer::no_op(
            "no deletion is scheduled; any earlier request that comes late is cancelled",
        ),
        Standing::Unchanged => Answer::no_op("the deletion was asked for after this, and stands"),
        Standing::Postponed => Answer::noting(vec!["a later request stands".to_owned()]),
        Standing::CalledOff => Answer::default(),
    })
}

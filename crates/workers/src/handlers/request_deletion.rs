//! `account.deletion_requested` and `workspace.deleted`.

use lapse_events::SubjectKind::Account;
use lapse_ledger::answers::Answer;
use lapse_ledger::runs::{self, Wake, Work};
use lapse_ledger::subjects::history::Action;
use lapse_ledger::subjects::{State, transitions};
use lapse_ledger::{brake, taken};

use super::deletion_request::{DeletionRequest, RequestBatch};
use super::subject::{BEGUN, CANCELLED};
use crate::failure::Outcome;
use crate::standing::announce_deletions;

pub(super) async fn handle(
    batch: &mut RequestBatch<'_>,
    requests: Vec<&mut DeletionRequest<'_>>,
) -> Outcome {
    let (kind, rulebook) = (batch.kind, batch.rulebook);
    let grace = rulebook.grace(kind, batch.now)?.to_string();
    let action = Action::Request { grace: &grace };
    let (open, begun) = batch.accept(requests).await?;
    for one in begun {
        one.0.answer = Ok(Answer::no_op(BEGUN));
        // A workspace's erasure spares what its accounts have in other workspaces. An account's own
        // request doesn't, so it is still recorded. So is one for an erasure that may yet lose its pass at the brake.
        if kind == Account && !taken::among(batch.tx, one.0.subject.ids()).await?.is_empty()
            || brake::is_provisional(batch.tx, kind, one.0.id()).await?
        {
            batch.record_events(&[one], action).await?;
        }
    }

    let ends = batch.record_events(&open, action).await?;
    let (mut uncancelled, mut dues) = (Vec::new(), Vec::new());
    for ((request, record), end) in open.into_iter().zip(ends) {
        let Some(end) = end else {
            request.answer = Ok(Answer::no_op(CANCELLED));
            continue;
        };
        if let Some(earlier) = record.erase_after {
            let earlier = earlier.format("%FT%TZ");
            let why = format!("the deletion is scheduled already, for after {earlier}");
            request.answer = Ok(Answer::no_op(why));
        }
        uncancelled.push((request, record));
        dues.push(end);
    }
    batch.disable(&mut uncancelled).await?;
    let new =
        uncancelled.iter().zip(dues).filter(|((_, record), _)| record.state != State::Scheduled);
    let schedules = new.clone().map(|((own, record), due)| (own.id(), due, &record.disabled[..]));
    transitions::schedule(batch.tx, kind, &Vec::from_iter(schedules)).await?;
    let announced = Vec::from_iter(new.map(|((own, _), due)| (own.id(), due, &own.span)));
    announce_deletions(batch.tx, rulebook, kind, &announced).await?;
    // No job will come to them, so only their deadline tells anybody.
    if !announced.is_empty() && !rulebook.policy.erases(kind) {
        runs::wake(batch.tx, Wake::Work(&Work::Remind)).await?;
    }
    batch.revoke(&uncancelled).await
}

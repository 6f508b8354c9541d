//! `account.deletion_requested` and `workspace.deleted`.

use lapse_events::SubjectKind::Account;
use lapse_ledger::answers::Answer;
use lapse_ledger::runs::{self, Wake, Work};
use lapse_ledger::subjects::{State, transitions};
use lapse_ledger::taken;

use super::deletion_request::{DeletionRequest, RequestBatch};
use super::last_admin;
use super::subject::{BEGUN, announce_deletions};
use crate::failure::{NotApplied, Outcome};

/// Halves the set until each admin's request is alone, so that it sees whether the other admins have left.
pub(super) async fn handle(
    batch: &mut RequestBatch<'_>,
    requests: Vec<&mut DeletionRequest<'_>>,
) -> Outcome {
    let mut sets = vec![requests];
    while let Some(mut set) = sets.pop() {
        let (tx, rulebook) = (&mut *batch.tx, batch.rulebook);
        let ids = Vec::from_iter(set.iter().map(|request| request.id().to_owned()));
        if batch.kind == Account
            && let workspaces = last_admin::administered(tx, rulebook, &ids).await?
            && !workspaces.is_empty()
        {
            let [alone] = &mut set[..] else {
                let second = set.split_off(set.len() / 2);
                sets.extend([second, set]);
                continue;
            };
            match last_admin::refuse_to_lose(tx, rulebook, alone.id(), workspaces).await {
                Err(NotApplied::Refused(refusal)) => {
                    alone.answer = Err(refusal);
                    continue;
                }
                outcome => outcome?,
            }
        }
        schedule(batch, set).await?;
    }
    Ok(())
}

async fn schedule(
    batch: &mut RequestBatch<'_>,
    requests: Vec<&mut DeletionRequest<'_>>,
) -> Outcome {
    let (kind, rulebook) = (batch.kind, batch.rulebook);
    let grace = rulebook.root(kind)?.grace.to_string();
    let (open, begun) = batch.accept(requests).await?;
    for one in begun {
        one.0.answer = Ok(Answer::no_op(BEGUN));
        // A workspace's erasure spares what its accounts have in other workspaces. An account's own
        // request doesn't, so it is still recorded.
        if kind == Account && !taken::among(batch.tx, one.0.subject.ids()).await?.is_empty() {
            batch.record_events(&[one], &grace).await?;
        }
    }

    let ends = batch.record_events(&open, &grace).await?;
    let (mut uncancelled, mut dues) = (Vec::new(), Vec::new());
    for ((request, record), end) in open.into_iter().zip(ends) {
        let Some(end) = end else {
            request.answer =
                Ok(Answer::no_op("a cancellation of the same or a later `time` stands"));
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

//! `erasure.requested`, and `emergency.deletion_requested` for a whole account or workspace.

use lapse_eraser::brake::Brake;
use lapse_events::SubjectKind;
use lapse_ledger::answers::Answer;
use lapse_ledger::brake::{self, Ask, Purpose};
use lapse_ledger::erasures;
use lapse_ledger::runs::{self, Work};
use lapse_ledger::subjects::history::Action;
use lapse_ledger::subjects::{history, transitions};
use tracing::Instrument;

use super::at_brake;
use super::deletion_request::{Accepted, DeletionRequest, RequestBatch};
use super::subject::{BEGUN, CANCELLED};
use crate::failure::Outcome;

pub(super) async fn handle(
    batch: &mut RequestBatch<'_>,
    requests: Vec<&mut DeletionRequest<'_>>,
) -> Outcome {
    let kind = batch.kind;
    let (open, begun) = batch.accept(requests).await?;
    for one in begun {
        // Its erasure may yet lose its pass, and then goes by its whole history.
        if brake::is_provisional(batch.tx, kind, one.0.id()).await? {
            brake::has_pass(batch.tx, kind, Purpose::Erasure, &ask(&one)).await?;
            batch.record_events(std::slice::from_ref(&one), Action::Urgent).await?;
        }
        let request = one.0;
        if kind == SubjectKind::Account {
            transitions::separate_from_workspace(batch.tx, request.subject.ids(), None).await?;
        }
        // The run that began it may have failed, and the next job may be a day away.
        let work = Work::Erase { subject: request.subject.clone() };
        runs::create(batch.tx, &work, None).instrument(request.span.clone()).await?;
        request.answer = Ok(Answer::no_op(BEGUN));
    }

    let times = Vec::from_iter(open.iter().map(|(request, _)| (request.id(), request.time)));
    let are_old = history::predate_owners(batch.tx, kind, &times).await?;
    let mut current = Vec::new();
    for ((request, record), is_old) in open.into_iter().zip(are_old) {
        match is_old {
            true => request.answer = Ok(Answer::no_op("it is about an earlier owner of this id")),
            false => current.push((request, record)),
        }
    }
    if current.is_empty() { Ok(()) } else { begin_or_wait(batch, current).await }
}

/// No cancellation counts against a request that passes the brake, whatever its time. Against one that waits, a later one does.
async fn begin_or_wait(batch: &mut RequestBatch<'_>, all: Vec<Accepted<'_, '_>>) -> Outcome {
    let (kind, rulebook) = (batch.kind, batch.rulebook);
    let dues = batch.record_events(&all, Action::Urgent).await?;
    let ids = Vec::from_iter(all.iter().map(|(request, _)| request.id()));
    let mut passing = brake::released(batch.tx, kind, &ids).await?;
    let asks = Vec::from_iter(all.iter().map(ask).filter(|(id, _)| !passing.contains(id)));
    let earliest = asks.iter().map(|(_, time)| *time).min().unwrap_or(batch.now);
    let brake = Brake::lock(batch.tx, rulebook, kind, asks.len()).await?;
    let admission = brake.admit(batch.tx, Purpose::Erasure, asks).await?;
    passing.extend(admission.passing);
    let mut waiting =
        Vec::from_iter(ids.into_iter().map(str::to_owned).filter(|id| !passing.contains(id)));
    if !waiting.is_empty() {
        waiting = history::heed_cancellations(batch.tx, kind, &waiting).await?;
    }

    let (mut standing, mut ends) = (Vec::new(), Vec::new());
    for ((request, record), due) in all.into_iter().zip(dues) {
        if passing.contains(&request.subject.id) || waiting.contains(&request.subject.id) {
            standing.push((request, record));
            ends.push(due.unwrap_or(batch.now));
        } else {
            request.answer = Ok(Answer::no_op(CANCELLED));
        }
    }
    batch.disable(&mut standing).await?;
    let mut to_begin = Vec::new();
    for ((request, record), due) in standing.iter_mut().zip(ends) {
        if waiting.contains(&request.subject.id) {
            transitions::schedule(batch.tx, kind, &[(request.id(), due, &record.disabled[..])])
                .await?;
            transitions::stop_at_brake(batch.tx, kind, request.subject.ids()).await?;
            request.answer = Ok(at_brake::waits());
        } else {
            let (id, trace) = request.traced();
            to_begin.push((id, &record.disabled[..], trace));
        }
    }
    erasures::begin_now(batch.tx, kind, &to_begin).await?;
    at_brake::settle_displaced(batch.tx, rulebook, kind, &admission.displaced, earliest).await?;
    brake.announce(batch.tx).await?;
    batch.revoke(&standing).await
}

fn ask((request, _): &Accepted) -> Ask {
    (request.subject.id.clone(), request.time)
}

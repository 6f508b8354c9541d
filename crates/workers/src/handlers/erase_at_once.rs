//! `erasure.requested`, and `emergency.deletion_requested` for a whole account or workspace.

use lapse_events::SubjectKind;
use lapse_ledger::answers::Answer;
use lapse_ledger::runs::{self, Work};
use lapse_ledger::subjects::{history, transitions};
use lapse_ledger::{brake, erasures};
use tracing::Instrument;

use super::deletion_request::{DeletionRequest, RequestBatch};
use super::subject::BEGUN;
use crate::failure::Outcome;

pub(super) async fn handle(
    batch: &mut RequestBatch<'_>,
    requests: Vec<&mut DeletionRequest<'_>>,
) -> Outcome {
    let kind = batch.kind;
    let (open, begun) = batch.accept(requests).await?;
    for (request, _) in begun {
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
    // No cancellation counts, whatever its time.
    let dues = batch.record_events(&current, "0").await?;
    batch.disable(&mut current).await?;
    let (limit, mut to_begin) = (batch.rulebook.policy.brake.limit(kind), Vec::new());
    for ((request, record), due) in current.iter_mut().zip(dues) {
        let (subject, span) = (&request.subject, request.span.clone());
        if let Some(limit) = limit
            && !brake::lets_pass(batch.tx, subject, limit).instrument(span).await?
        {
            let schedule = (request.id(), due.unwrap_or(batch.now), &record.disabled[..]);
            transitions::schedule(batch.tx, kind, &[schedule]).await?;
            request.answer = Ok(Answer::noting(vec!["it waits at the brake".to_owned()]));
        } else {
            let (id, trace) = request.traced();
            to_begin.push((id, &record.disabled[..], trace));
        }
    }
    erasures::begin_now(batch.tx, kind, &to_begin).await?;
    batch.revoke(&current).await
}

//! `erasure.requested`, and `emergency.deletion_requested` for a whole account or workspace.

use lapse_events::SubjectKind;
use lapse_ledger::answers::Answer;
use lapse_ledger::runs::{self, Work};
use lapse_ledger::{brake, erasures, subjects, taken};
use tracing::Instrument;

use super::petition::{Hearing, Petition};
use super::subject::BEGUN;
use crate::failure::Outcome;

pub(super) async fn handle(
    hearing: &mut Hearing<'_>,
    petitions: Vec<&mut Petition<'_>>,
) -> Outcome {
    let kind = hearing.kind;
    let (open, begun) = hearing.accept(petitions).await?;
    for (petition, _) in begun {
        if kind == SubjectKind::Account {
            taken::free(hearing.tx, petition.id()).await?;
        }
        // The run that began it may have failed, and the next job may be a day away.
        let work = Work::Erase { subject: petition.subject.clone() };
        runs::create(hearing.tx, &work, None).instrument(petition.span.clone()).await?;
        petition.answer = Ok(Answer::moot(BEGUN));
    }

    let times = Vec::from_iter(open.iter().map(|(petition, _)| (petition.id(), petition.time)));
    let (are_old, mut standing) =
        (subjects::predate_owners(hearing.tx, kind, &times).await?, Vec::new());
    for ((petition, record), is_old) in open.into_iter().zip(are_old) {
        match is_old {
            true => petition.answer = Ok(Answer::moot("it is about an earlier owner of this id")),
            false => standing.push((petition, record)),
        }
    }
    // No cancellation counts, whatever its time.
    let dues = hearing.note(&standing, "0").await?;
    hearing.disable(&mut standing).await?;
    let (limit, mut orders) = (hearing.rulebook.extras.brake.limit(kind), Vec::new());
    for ((petition, record), due) in standing.iter_mut().zip(dues) {
        let (subject, span) = (&petition.subject, petition.span.clone());
        if let Some(limit) = limit
            && !brake::lets_pass(hearing.tx, subject, limit).instrument(span).await?
        {
            subjects::schedule(hearing.tx, subject, due.or(Some(hearing.now)), &record.disabled)
                .await?;
            petition.answer = Ok(Answer::noting(vec!["it waits at the brake".to_owned()]));
        } else {
            let (id, trace) = petition.traced();
            orders.push((id, &record.disabled[..], trace));
        }
    }
    erasures::order_all(hearing.tx, kind, &orders).await?;
    hearing.revoke(&standing).await
}

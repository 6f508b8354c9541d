//! Brings to the brake the requests that have no grace, and settles those that don't pass.

use chrono::{DateTime, Utc};
use lapse_eraser::brake::Brake;
use lapse_eraser::request;
use lapse_events::{Actor, SubjectKind};
use lapse_ledger::Tx;
use lapse_ledger::answers::Answer;
use lapse_ledger::brake::{self, Purpose};
use lapse_ledger::requests::Request;
use lapse_ledger::subjects::{SubjectId, history};
use lapse_rulebook::Rulebook;

use super::{last_admin, subject};
use crate::failure::Outcome;
use crate::standing::follow_history;

pub(super) fn waits() -> Answer {
    Answer::noting(vec!["it waits at the brake".to_owned()])
}

/// Counts a request for the data of a whole subject, unless that subject has made it.
pub(super) async fn count_request(
    tx: &mut Tx,
    rulebook: &Rulebook,
    request: &Request,
    subject: &SubjectId,
    actor: &Actor,
) -> Outcome<Answer> {
    let (kind, ask) = (subject.kind, (subject.id.clone(), request.time));
    let is_own =
        actor.role.is_tenant() && subject::own(rulebook, kind, actor).as_ref() == Some(subject);
    if is_own || !request::takes_data(rulebook, request)? {
        return Ok(Answer::default());
    }
    let brake = Brake::lock(tx, rulebook, kind, 1).await?;
    let mut passes = brake::has_pass(tx, kind, Purpose::Data, &ask).await?;
    if !passes {
        let admission = brake.admit(tx, Purpose::Data, vec![ask]).await?;
        settle_displaced(tx, rulebook, kind, &admission.displaced, request.time).await?;
        passes = !admission.passing.is_empty();
    }
    brake::count_request(tx, request.id, subject, passes).await?;
    brake.announce(tx).await?;
    Ok(if passes { Answer::default() } else { waits() })
}

/// Erasures that a request of this time has sent back to the brake may have been cancelled meanwhile.
pub(super) async fn settle_displaced(
    tx: &mut Tx,
    rulebook: &Rulebook,
    kind: SubjectKind,
    ids: &[String],
    time: DateTime<Utc>,
) -> Outcome {
    for id in ids {
        let subject = SubjectId { kind, id: id.clone() };
        if history::heed_cancellations(tx, kind, subject.ids()).await?.is_empty() {
            follow_history(tx, rulebook, &subject).await?;
            last_admin::reconsider(tx, rulebook, kind, subject.ids(), time).await?;
        }
    }
    Ok(())
}

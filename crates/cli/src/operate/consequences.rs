//! What giving up on a dead letter lets happen, in words.

use anyhow::Result;
use lapse_events::{Event, Message};
use lapse_ledger::blockers::Blocker;
use lapse_ledger::subjects::{State, SubjectId};
use lapse_ledger::{Tx, backlog, tally};
use lapse_policy::Policy;

use crate::common::output::time;
use crate::common::wording::{self, MOST_LISTED};

/// What is lost with the letter itself.
pub(super) fn of_losing(event_type: &str, message: &Message) -> String {
    let subject = Event::read(message).ok().map(|event| event.data.subject());
    let about =
        subject.as_ref().map(|subject| subject.parts()).map(|(kind, id)| format!(" ({kind} {id})"));
    let lost = match event_type {
        "account.deletion_cancelled" | "workspace.restored" => "A deletion is not called off",
        "hold.applied" => "A legal hold is not applied",
        "hold.released" => "A legal hold stays in force",
        "retention.changed" => {
            "A workspace keeps the period that it has, which may be shorter than it chose"
        }
        "retention.overridden" => "A court order is not applied",
        "retention.override_withdrawn" => "A court order stays in force, even one that deletes",
        "account.deletion_requested"
        | "workspace.deleted"
        | "erasure.requested"
        | "data.deletion_requested"
        | "emergency.deletion_requested" => "A request to delete is dropped, so its data stays",
        "member.removed" => "A member keeps their access, and their name on shared records",
        "participant.confirmed" => {
            "An erasure goes on waiting for a participant, which is reminded"
        }
        "policy.acknowledged" => "A notice stays unacknowledged",
        "timer.fired" => "A job doesn't run until its next slot",
        "command" => "A failed run waits for the next job, or a notice is not mailed",
        _ => "An event that Lapse has no use for is dropped",
    };
    format!("{lost}{}.", about.unwrap_or_default())
}

/// What these blockers no longer stop.
pub(super) async fn of_ending(
    tx: &mut Tx,
    policy: Option<&Policy>,
    blockers: &[Blocker],
) -> Result<Vec<String>> {
    let mut said = Vec::new();
    for found in blockers {
        let Some(scope) = &found.scope else {
            let backlog = backlog::read(tx).await?;
            said.push(format!(
                "All deletion goes on, and nothing shows whom the letter was to protect: {} scheduled and {} open erasure(s) \
                 will be carried out, and jobs delete what is due.",
                backlog.scheduled_erasures, backlog.open_erasures
            ));
            continue;
        };
        let rows = wording::scope(scope, policy, MOST_LISTED);
        said.push(format!("What is due of {rows} will be deleted, unless a hold covers it."));
        if let Some(kind) = policy.and_then(|policy| policy.kind_of(&scope.dataset)) {
            for id in &scope.ids {
                let subject = SubjectId { kind, id: id.clone() };
                said.extend(of_erasure(tx, &subject, &scope.dataset).await?);
            }
        }
    }
    said.dedup();
    Ok(said)
}

async fn of_erasure(tx: &mut Tx, subject: &SubjectId, dataset: &str) -> Result<Option<String>> {
    let Some(tally) = tally::of_subject(tx, subject, dataset).await? else { return Ok(None) };
    let when = match (tally.state, tally.erase_after) {
        (State::Active | State::Erased, _) => return Ok(None),
        (State::Scheduled, Some(due)) if due > tx.now().await? => format!("after {}", time(due)),
        _ => "now".to_owned(),
    };
    Ok(Some(format!("The {} {} will be erased for good {when}.", subject.kind, subject.id)))
}

//! `account.deletion_requested` and `workspace.deleted`.

use lapse_events::SubjectKind::Account;
use lapse_ledger::answers::Answer;
use lapse_ledger::subjects::{self, State};
use lapse_ledger::taken;

use super::last_admin;
use super::petition::{Hearing, Petition};
use super::subject::{BEGUN, announce_deletions};
use crate::failure::{NotApplied, Outcome};

/// An admin goes alone, so that each sees whether the last has left.
pub(super) async fn handle(
    hearing: &mut Hearing<'_>,
    petitions: Vec<&mut Petition<'_>>,
) -> Outcome {
    let mut sets = vec![petitions];
    while let Some(mut set) = sets.pop() {
        let (tx, rulebook) = (&mut *hearing.tx, hearing.rulebook);
        let ids = Vec::from_iter(set.iter().map(|petition| petition.id().to_owned()));
        if hearing.kind == Account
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
        schedule(hearing, set).await?;
    }
    Ok(())
}

async fn schedule(hearing: &mut Hearing<'_>, petitions: Vec<&mut Petition<'_>>) -> Outcome {
    let (kind, rulebook) = (hearing.kind, hearing.rulebook);
    let grace = rulebook.root(kind)?.grace.to_string();
    let (open, begun) = hearing.accept(petitions).await?;
    for one in begun {
        one.0.answer = Ok(Answer::moot(BEGUN));
        // Its workspace's erasure spares what an account has in others, and its own request doesn't.
        let id = std::slice::from_ref(&one.0.subject.id);
        if kind == Account && !taken::among(hearing.tx, id).await?.is_empty() {
            hearing.note(&[one], &grace).await?;
        }
    }

    let (ends, mut standing, mut dues) =
        (hearing.note(&open, &grace).await?, Vec::new(), Vec::new());
    for ((petition, record), end) in open.into_iter().zip(ends) {
        let Some(end) = end else {
            petition.answer =
                Ok(Answer::moot("a cancellation of the same or a later `time` stands"));
            continue;
        };
        if let Some(earlier) = record.erase_after {
            let why = format!(
                "the deletion is scheduled already, for after {}",
                earlier.format("%FT%TZ")
            );
            petition.answer = Ok(Answer::moot(why));
        }
        standing.push((petition, record));
        dues.push(end);
    }
    hearing.disable(&mut standing).await?;
    let new = standing.iter().zip(dues).filter(|((_, record), _)| record.state != State::Scheduled);
    let schedules =
        new.clone().map(|((own, record), due)| (own.id(), Some(due), &record.disabled[..]));
    subjects::schedule_all(hearing.tx, kind, &Vec::from_iter(schedules)).await?;
    let announced = Vec::from_iter(new.map(|((own, _), due)| (own.id(), due, &own.span)));
    announce_deletions(hearing.tx, rulebook, kind, &announced).await?;
    hearing.revoke(&standing).await
}

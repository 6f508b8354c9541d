//! The run that asks other services to erase, reminds them, and notices overdue erasures.

use chrono::{DateTime, Utc};
use lapse_ledger::runs::{self, Until, Wait};
use lapse_ledger::stops::{self, Cause};
use lapse_ledger::subjects::SubjectId;
use lapse_ledger::{Fenced, handover, participants};

use super::pins;
use crate::heirs;
use crate::turn::{Halt, Turn};

pub(crate) async fn remind(turn: &Turn<'_>) -> Result<(), Halt> {
    // Deadlines are watched even while something stops deletion.
    let (policy, mut tx, mut times) = (&turn.rulebook.policy, turn.begin().await?, Vec::new());
    for (kind, root) in policy.roots() {
        times.extend(
            handover::report_overdue(
                &mut tx,
                kind,
                &root.deadline.to_string(),
                policy.erases(kind),
            )
            .await?,
        );
    }
    tx.commit().await?;

    let mut tx = if policy.participants.is_empty() {
        turn.gate.begin_concluding().await?
    } else {
        let mut tx = turn.gate.begin_fenced().await?;
        times.extend(ask(turn, &mut tx).await?);
        tx.into()
    };
    let Some(next) = times.into_iter().min() else { return Ok(tx.commit().await?) };
    turn.journal.save(&mut tx).await?;
    runs::wait(&mut tx, turn.record.id, Wait::Reminder, Until::Time(next)).await?;
    tx.commit().await?;
    Err(Halt::Concluded)
}

/// Sends the requests that are due, and gives when the next ones are.
async fn ask(turn: &Turn<'_>, tx: &mut Fenced) -> Result<Vec<DateTime<Utc>>, Halt> {
    let policy = &turn.rulebook.policy;
    let mut times = Vec::new();
    for (kind, root) in
        policy.roots().filter(|(kind, _)| !policy.participants_for(*kind).is_empty())
    {
        let open = Vec::from_iter(handover::open(tx, kind).await?.into_iter().map(|(id, _)| id));
        heirs::notice(tx, turn.rulebook, kind, &open).await?;
        pins::renew(turn, tx, kind).await?;
        let names = policy.participants_for(kind);
        for name in &names {
            let first_wait = policy.participants[*name].remind_after.to_string();
            participants::ask(tx, kind, &root.dataset, name, &first_wait).await?;
        }
        times.extend(participants::next_ask(tx, kind, &root.dataset, &names).await?);
        for (id, awaited) in participants::awaited_despite_heirs(tx, kind).await? {
            let reason = format!(
                "its id has a new owner, whose data a request would erase too: have {awaited} erase the earlier \
                 owner's, and confirm"
            );
            stops::raise(tx, &SubjectId { kind, id }, Cause::Participants, &reason, None).await?;
        }
    }
    Ok(times)
}

//! The run that asks other services to erase, reminds them, and notices overdue erasures.

use lapse_ledger::stops::{self, Cause};
use lapse_ledger::subjects::SubjectId;
use lapse_ledger::{handover, participants};

use super::pins;
use crate::heirs;
use crate::turn::{Halt, Turn};

pub(crate) async fn remind(turn: &Turn<'_>) -> Result<(), Halt> {
    // A deadline passes whatever stops deletion.
    let (policy, mut tx, mut times) = (&turn.rulebook.policy, turn.begin().await?, Vec::new());
    for (kind, root) in policy.roots() {
        times.extend(handover::mark_overdue(&mut tx, kind, &root.deadline.to_string()).await?);
    }
    tx.commit().await?;

    // Asking a participant destroys data, so it too waits for the barrier and takes the fence.
    let mut tx = match policy.participants.is_empty() {
        true => turn.gate.begin_concluding().await?,
        false => turn.gate.begin_cleared().await?.0,
    };
    for (kind, root) in
        policy.roots().filter(|(kind, _)| !policy.participants_for(*kind).is_empty())
    {
        let open =
            Vec::from_iter(handover::open(&mut tx, kind).await?.into_iter().map(|(id, _)| id));
        heirs::notice(&mut tx, turn.rulebook, kind, &open).await?;
        pins::renew(turn, &mut tx, kind).await?;
        let names = policy.participants_for(kind);
        for name in &names {
            let first_wait = policy.participants[*name].remind_after.to_string();
            participants::ask(&mut tx, kind, &root.dataset, name, &first_wait).await?;
        }
        times.extend(participants::next_ask(&mut tx, kind, &root.dataset, &names).await?);
        for (id, awaited) in participants::awaited_despite_heirs(&mut tx, kind).await? {
            let reason = format!(
                "its id has a new owner, whose data a request would erase too: have {awaited} erase the earlier \
                 owner's, and confirm"
            );
            stops::raise(&mut tx, &SubjectId { kind, id }, Cause::Participants, &reason, None)
                .await?;
        }
    }
    let next = times.into_iter().min();
    if next.is_some() {
        turn.journal.save(&mut tx).await?;
        turn.record.sleep(&mut tx, "the next reminder or deadline", next).await?;
    }
    tx.commit().await?;
    if next.is_some() { Err(Halt::Concluded) } else { Ok(()) }
}

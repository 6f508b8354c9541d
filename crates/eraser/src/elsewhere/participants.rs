//! The run that asks other services to erase, reminds them, and notices overdue erasures.

use lapse_ledger::{handover, participants};

use crate::turn::{Halt, Turn};

/// Asking a participant destroys data, so it too waits for the barrier and takes the fence.
pub(crate) async fn remind(turn: &Turn<'_>) -> Result<(), Halt> {
    let (policy, (mut tx, _permit)) = (&turn.rulebook.policy, turn.gate.begin_cleared().await?);
    let mut times = Vec::new();
    for (kind, root) in policy.roots() {
        let names = policy.participants_for(kind);
        for name in &names {
            let first_wait = policy.participants[*name].remind_after.to_string();
            participants::ask(&mut tx, kind, &root.dataset, name, &first_wait).await?;
        }
        times.extend(participants::next_ask(&mut tx, kind, &root.dataset, &names).await?);
        times.extend(handover::mark_overdue(&mut tx, kind, &root.deadline.to_string()).await?);
    }
    let next = times.into_iter().min();
    if next.is_some() {
        turn.journal.save(&mut tx).await?;
        turn.record.sleep(&mut tx, "the next reminder or deadline", next).await?;
    }
    tx.commit().await?;
    if next.is_some() { Err(Halt::Concluded) } else { Ok(()) }
}

//! The last look at scheduled subjects before their erasure begins. A bill may have come during the grace, and an inactive
//! person may have come back.

use lapse_events::SubjectKind;
use lapse_ledger::erasures;
use lapse_ledger::stops::{self, Cause};
use lapse_ledger::subjects::SubjectId;

use crate::turn::{Halt, Turn};
use crate::{inactivity, refusals};

/// Gives those of the candidates that may go on.
pub(super) async fn take(
    turn: &Turn<'_>,
    kind: SubjectKind,
    candidates: &[String],
) -> Result<Vec<String>, Halt> {
    let mut tx = turn.begin().await?;
    let scheduled = erasures::with_grace(&mut tx, kind, candidates).await?;
    let idle = scheduled.iter().filter(|(_, is_for_inactivity)| *is_for_inactivity);
    let mut idle = Vec::from_iter(idle.map(|(id, _)| id.clone()));
    let inactive = inactivity::among(&mut tx, turn, &idle).await?;
    idle.retain(|id| !inactive.contains_key(id));
    if !idle.is_empty() {
        inactivity::call_off(&mut tx, turn.rulebook, &idle).await?;
    }
    let mut scheduled = Vec::from_iter(scheduled.into_iter().map(|(id, _)| id));
    scheduled.retain(|id| !idle.contains(id));
    let stopped = stops::among(&mut tx, kind, &scheduled, Cause::Refused).await?;
    tx.commit().await?;

    let refused = refusals::reasons_or_errors(turn, kind, scheduled).await?;
    if !(refused.is_empty() && stopped.is_empty()) {
        let mut tx = turn.begin().await?;
        let freed = Vec::from_iter(stopped.into_iter().filter(|id| !refused.contains_key(id)));
        stops::clear(&mut tx, kind, &freed, Cause::Refused).await?;
        for (id, reason) in &refused {
            let (subject, reason) =
                (SubjectId { kind, id: id.clone() }, format!("it waits, by `refuse_if`: {reason}"));
            stops::raise(&mut tx, &subject, Cause::Refused, &reason, None).await?;
        }
        tx.commit().await?;
    }
    let waits = |id: &&String| refused.contains_key(*id) || inactive.get(*id) == Some(&true);
    Ok(candidates.iter().filter(|id| !waits(id)).cloned().collect())
}

//! Stops one subject's erasure, so that the run can go on with the others.

use lapse_ledger::Tx;
use lapse_ledger::stops::{self, Cause};
use lapse_ledger::subjects::SubjectId;

use crate::turn::{Halt, Turn};

pub(super) async fn stop(
    turn: &Turn<'_>,
    tx: &mut Tx,
    subject: SubjectId,
    cause: Cause<'_>,
    reason: &str,
) -> Result<(), Halt> {
    tracing::warn!(kind = %subject.kind, subject = subject.id, reason, "an erasure is stopped");
    Ok(stops::raise(tx, &subject, cause, reason, Some(turn.record.id)).await?)
}

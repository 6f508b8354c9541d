//! Records, logs and publishes what a handler has made of an event.

use lapse_events::Event;
use lapse_ledger::answers::{self, Answer};
use lapse_ledger::{Result, Tx, inbox};
use lapse_policy::Refusal;

pub(crate) async fn give(
    tx: &mut Tx,
    event: &Event,
    answer: std::result::Result<&Answer, &Refusal>,
) -> Result<()> {
    let (event_id, subject) = (event.identity.id.as_str(), event.data.subject());
    match answer {
        Ok(answer) => {
            answers::give(tx, event, answer).await?;
            tracing::info!(event_id, subject = subject.id(), "applied");
        }
        Err(Refusal(reason)) => {
            tracing::info!(event_id, subject = subject.id(), reason, "refused");
            inbox::refuse(tx, event, reason).await?;
        }
    }
    Ok(())
}

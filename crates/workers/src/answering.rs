//! Records, publishes and logs what a handler has made of an event.

use lapse_events::Event;
use lapse_ledger::answers::{self, Answer};
use lapse_ledger::{Result, Tx, inbox};
use lapse_policy::Refusal;

pub(crate) type Reply = std::result::Result<Answer, Refusal>;

pub(crate) async fn give(tx: &mut Tx, event: &Event, reply: &Reply) -> Result<()> {
    match reply {
        Ok(answer) => answers::give(tx, event, answer).await,
        Err(Refusal(reason)) => inbox::refuse(tx, event, reason).await,
    }
}

/// For after the commit, which may fail.
pub(crate) fn log(event: &Event, reply: &Reply) {
    let (event_id, subject) = (event.identity.id.as_str(), event.data.subject());
    match reply {
        Ok(_) => tracing::info!(event_id, subject = subject.id(), "applied"),
        Err(Refusal(reason)) => tracing::info!(event_id, subject = subject.id(), reason, "refused"),
    }
}

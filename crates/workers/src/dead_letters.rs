//! What the ledger must know before a message goes to a dead-letter queue.

use lapse_broker::Received;
use lapse_events::{Event, Incoming, Message, Salvage, Scope};
use lapse_ledger::outbox::Command;
use lapse_ledger::{Result, Tx, blockers, inbox, overrides, runs};
use lapse_rulebook::Rulebook;

use crate::handlers::holdable;

/// Stops the deletions that a message of the holds queue might have stopped.
pub(crate) async fn block(
    tx: &mut Tx,
    rulebook: Option<&Rulebook>,
    received: &Received,
    reason: &str,
) -> Result<()> {
    let message = &received.message;
    let Salvage { identity, event_type, scope, override_id } = Salvage::of(message);
    let is_as_routed = event_type.is_none_or(|event_type| event_type == message.routing_key);
    // A lost release leaves its hold in force, and a lost marker is sent again.
    let is_marker = received.is_command && read_command(message).is_some();
    if is_marker || (is_as_routed && message.routing_key == "hold.released") {
        return Ok(());
    }
    let widened = scope.filter(|_| is_as_routed).map(|scope| match scope {
        // The dataset may be the very mistake.
        Scope::Subject { kind, id, .. } => Scope::Subject { kind, id, dataset: None },
        rows => rows,
    });
    let targets = match override_id.filter(|_| is_as_routed) {
        Some(id) => {
            let id = inbox::storable_id(tx, &id).await?;
            overrides::find(tx, id.as_str()).await?.terms.map(|terms| terms.0.scope)
        }
        None => widened.zip(rulebook).and_then(|(scope, rulebook)| holdable(rulebook, &scope).ok()),
    };
    blockers::record(tx, message, identity.as_ref(), targets.as_ref(), reason).await
}

/// Marks the message's run, if it has one, as failed.
pub(crate) async fn fail_run(tx: &mut Tx, received: &Received, reason: &str) -> Result<()> {
    let command = read_command(&received.message).filter(|_| received.is_command);
    let run = match (command, Event::read(&received.message)) {
        (Some(Command::ContinueRun { run }), _) => Some(run),
        (_, Ok(Event { identity, data: Incoming::TimerFired(timer), .. })) => {
            let (identity, job) =
                (inbox::storable(tx, &identity).await?, tx.storable(timer.job.as_str()).await?);
            runs::of_timer(tx, &identity, &job).await?
        }
        _ => None,
    };
    match run {
        Some(run) => runs::fail(tx, run, reason).await,
        None => Ok(()),
    }
}

pub(crate) fn read_command(message: &Message) -> Option<Command> {
    serde_json::from_slice(&message.body).ok()
}

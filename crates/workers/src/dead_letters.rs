//! What the ledger must know before a message goes to a retry queue or a dead-letter queue.

use lapse_broker::{Fate, Received};
use lapse_events::{Event, Incoming, Mentions, Message, Scope};
use lapse_ledger::holds::Targets;
use lapse_ledger::outbox::Command;
use lapse_ledger::{Result, Tx, blockers, inbox, overrides, runs};
use lapse_rulebook::Rulebook;

use crate::handlers::holdable;
use crate::spelling;

/// Stops the deletions that a message of the holds queue might have stopped.
pub(crate) async fn block(
    tx: &mut Tx,
    rulebook: Option<&Rulebook>,
    received: &Received,
    reason: &str,
    fate: Fate,
) -> Result<()> {
    let message = &received.message;
    let is_as_routed =
        message.stated_type().is_none_or(|event_type| event_type == message.routing_key);
    // A lost release leaves its hold in force, and a lost marker is sent again.
    let is_marker = received.is_command && read_command(message).is_some();
    if is_marker || (is_as_routed && message.routing_key == "hold.released") {
        return Ok(());
    }
    let targets = if is_as_routed { targets(tx, rulebook, message).await? } else { None };
    blockers::record(
        tx,
        message,
        message.identity().as_ref(),
        targets.as_ref(),
        reason,
        fate == Fate::Retried,
    )
    .await
}

/// All the rows that the body shows it to be about, if they are of one dataset.
async fn targets(
    tx: &mut Tx,
    rulebook: Option<&Rulebook>,
    message: &Message,
) -> Result<Option<Targets>> {
    let Ok(text) = lapse_text::decode(&message.body) else { return Ok(None) };
    let mentions = Mentions::of(&message.routing_key, text.as_bytes());
    let mut each = Vec::new();
    for id in &mentions.orders {
        let id = inbox::storable_id(tx, id).await?;
        each.push(overrides::find(tx, id.as_str()).await?.terms.map(|terms| terms.0.scope));
    }
    for mut scope in mentions.scopes {
        if let Scope::Subject { dataset, .. } = &mut scope {
            // The narrowing may be the very mistake that made it a dead letter.
            *dataset = None;
        }
        each.push(rulebook.and_then(|rulebook| {
            spelling::respell_dataset(rulebook, &mut scope);
            holdable(rulebook, &scope).ok()
        }));
    }
    Ok(union(each))
}

/// `None` unless every one of the targets is known, and they differ only in their ids.
fn union(each: Vec<Option<Targets>>) -> Option<Targets> {
    let mut each = each.into_iter();
    let mut all = each.next()??;
    for one in each {
        let one =
            one.filter(|one| one.dataset == all.dataset && one.narrowed_to == all.narrowed_to)?;
        all.ids.extend(one.ids);
    }
    all.ids.sort();
    all.ids.dedup();
    Some(all)
}

/// Notes the error in the message's run, if it has one. With its message dead, the run has failed.
pub(crate) async fn fail_run(
    tx: &mut Tx,
    received: &Received,
    reason: &str,
    fate: Fate,
) -> Result<()> {
    let command = read_command(&received.message).filter(|_| received.is_command);
    let run = match (command, Event::read(&received.message)) {
        (Some(Command::ContinueRun { run }), _) => Some(run),
        (_, Ok(Event { identity, data: Incoming::TimerFired(timer), .. })) => {
            let identity = inbox::storable(tx, &identity).await?;
            let job = tx.storable(timer.job.as_str()).await?;
            runs::of_timer(tx, &identity, &job).await?
        }
        _ => None,
    };
    let Some(run) = run else { return Ok(()) };
    match fate {
        Fate::Retried => runs::note_error(tx, run, reason).await,
        Fate::Dead => runs::fail(tx, run, reason).await,
    }
}

pub(crate) fn read_command(message: &Message) -> Option<Command> {
    serde_json::from_slice(&message.body).ok()
}

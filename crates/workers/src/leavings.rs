//! Decides the events by which admins would leave, once the queues have nothing left that could come before them.

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use lapse_broker::{Broker, QueueState};
use lapse_events::{Event, Message, Structured, Worker};
use lapse_ledger::leavings::{self, Leaving};
use lapse_ledger::outbox::Command;
use lapse_ledger::{Patience, Tx};

use crate::answering;
use crate::commands::{Commands, Delivery};
use crate::failure::Outcome;
use crate::handlers::{Context, decide_leaving};

pub(crate) struct Leavings {
    pub(crate) broker: Broker,
    pub(crate) most_rows: usize,
}

impl Commands for Leavings {
    fn obey<'a>(
        &'a self,
        command: Command,
        delivery: Delivery<'a>,
    ) -> Option<BoxFuture<'a, Outcome>> {
        (command == Command::DecideLeavings).then(|| self.decide_all(delivery).boxed())
    }
}

impl Leavings {
    /// One that fails keeps no other waiting. The command then fails too, and so is tried again.
    async fn decide_all(&self, delivery: Delivery<'_>) -> Outcome {
        let matters = |state: &&QueueState| {
            matches!(
                Worker::named(state.queue),
                Some(Worker::Accounts | Worker::Workspaces | Worker::Holds)
            )
        };
        let queues = self.broker.queue_states().await?;
        let are_empty =
            queues.iter().filter(matters).all(|state| state.ready + state.retrying == 0);
        let (mut last, mut outcome) = (None, Ok(()));
        loop {
            let mut tx = delivery.ledger.begin(Patience::Long).await?;
            let Some(leaving) = leavings::next(&mut tx, last.as_ref(), are_empty).await? else {
                outcome?;
                leavings::look_again(&mut tx).await?;
                return Ok(tx.commit().await?);
            };
            outcome = outcome.and(self.decide(tx, delivery, &leaving).await);
            last = Some(leaving);
        }
    }

    async fn decide(&self, mut tx: Tx, delivery: Delivery<'_>, leaving: &Leaving) -> Outcome {
        let Leaving { source, event_id, event_type, data, time, .. } = leaving;
        let body = Structured { id: event_id, source, event_type, time: *time, data }
            .to_json()
            .into_bytes();
        let event =
            &Event::read(&Message { routing_key: event_type.clone(), body, ..Message::default() })?;
        let (rulebook, now) = (&*delivery.rulebooks.get(&mut tx).await?, tx.now().await?);
        let context =
            Context { tx: &mut tx, rulebook, most_rows: self.most_rows, event, time: *time, now };
        let reply = decide_leaving(leaving, context).await?;
        tx.commit().await?;
        reply.inspect(|reply| answering::log(event, reply));
        Ok(())
    }
}

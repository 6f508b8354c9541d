//! From a delivery to its handler, with the inbox around it, and on to the run that it starts.

use std::time::{Duration, Instant};

use lapse_broker::{Failure, Fate, Handler, Journal, Received};
use lapse_events::incoming::TimerFired;
use lapse_events::{Event, Incoming, Worker};
use lapse_ledger::holds::Targets;
use lapse_ledger::inbox::{self, Arrival};
use lapse_ledger::outbox::Command;
use lapse_ledger::{
    DbError, Fault, Ledger, Limits, Patience, Tx, answers, blockers, fence, journal, pruning, runs,
    watched,
};
use lapse_rulebook::Rulebook;
use tokio::sync::Semaphore;

use crate::answering::{self, Reply};
use crate::commands::{Commands, Delivery};
use crate::dead_letters::{self, read_command};
use crate::failure::{NotApplied, Outcome, give_up};
use crate::groups::{Groups, Joined, Member};
use crate::handlers::{self, Context, Handle};
use crate::rulebook_cache::RulebookCache;
use crate::spelling;

/// How long an event of the holds queue waits for a lock, the first time and in a retry. Every later hold waits with it.
const LOCK_WAITS: [Duration; 2] = [Duration::from_millis(500), Duration::from_millis(50)];

pub(crate) struct Dispatcher {
    pub(crate) worker: Worker,
    pub(crate) handle: Handle,
    pub(crate) commands: Box<dyn Commands>,
    pub(crate) groups: Option<Groups>,
    /// The holds worker has one.
    pub(crate) journal: Option<Journal>,
    pub(crate) namespace: String,
    pub(crate) ledger: Ledger,
    /// How many credentials of one kind a handler revokes in its own transaction.
    pub(crate) most_rows: usize,
    pub(crate) rulebooks: RulebookCache,
    /// One for each delivery, or group of them, that may be at work.
    pub(crate) slots: Semaphore,
}

impl Dispatcher {
    /// Everything on the holds queue changes what may be deleted, and so waits for the fence.
    async fn begin(&self, received: &Received) -> Outcome<Tx> {
        let mut tx = self.ledger.begin(Patience::Long).await?;
        if self.worker == Worker::Holds {
            fence::exclusive(&mut tx).await?;
            tx.wait_for_locks_up_to(LOCK_WAITS[usize::from(received.is_retry())]).await?;
        }
        Ok(tx)
    }

    /// Commits, and then writes the message to the journal. Until both are done, the broker still has it in its queue.
    async fn commit(&self, mut tx: Tx, received: &Received, is_dead: bool) -> Outcome {
        let Some(journal) = &self.journal else { return Ok(tx.commit().await?) };
        let ledger = journal::state(&mut tx).await?.ledger.to_string();
        // A dead letter that blocks nothing has nothing to lose.
        let is_wanted = !is_dead || journal::has(&mut tx, &received.message, true).await?;
        tx.commit().await?;
        if is_wanted {
            journal.write(received, &ledger, is_dead).await?;
        }
        Ok(())
    }

    async fn obey(
        &self,
        command: Option<Command>,
        received: &Received,
        fresh: Option<&Rulebook>,
    ) -> Outcome {
        let delivery =
            Delivery { received, ledger: &self.ledger, rulebooks: &self.rulebooks, fresh };
        match command.and_then(|command| self.commands.obey(command, delivery)) {
            Some(work) => work.await,
            None => Err(NotApplied::unreadable(
                "it is no command of Lapse's, and didn't come through the incoming exchange",
            )),
        }
    }

    async fn apply(&self, received: &Received) -> Outcome {
        let event = Event::read(&received.message)?;
        if Worker::for_type(event.data.event_type()) != Some(self.worker) {
            give_up!(unreadable, "the type belongs to another queue");
        }
        if let Incoming::TimerFired(TimerFired { namespace: Some(namespace), .. }) = &event.data
            && namespace.as_str() != self.namespace
        {
            tracing::debug!("a timer of another namespace");
            return Ok(());
        }
        let mut _group_slot = None;
        if let Some(groups) = self.groups.as_ref().filter(|_| Groups::takes(&event)) {
            match groups.join(event.clone(), |all| Box::pin(self.apply_together(groups, all))).await
            {
                Joined::Applied => return Ok(()),
                Joined::Alone(slot) => _group_slot = slot,
            }
        }
        let _slot = self.slots.acquire().await;
        // Boxed, so that the many deliveries which only wait stay small.
        Box::pin(self.apply_alone(event, received)).await
    }

    async fn apply_alone(&self, mut event: Event, received: &Received) -> Outcome {
        let (began, mut tx) = (Instant::now(), self.begin(received).await?);
        spelling::make_storable(&mut tx, &mut event).await?;
        let reply = match inbox::record(&mut tx, &event).await? {
            Arrival::First => self.apply_once(&mut tx, &mut event, received).await?,
            Arrival::Duplicate => {
                self.answer_again(&mut tx, &event, received).await.map(|()| None)?
            }
            Arrival::IdReused => {
                give_up!(
                    unreadable,
                    "its `source` and `id` were already used for a different event"
                );
            }
        };
        // A duplicate works on its run too: the first delivery may have died half way.
        let run = match &event.data {
            Incoming::TimerFired(timer) => {
                runs::of_timer(&mut tx, &event.identity, timer.job.as_str()).await?
            }
            _ => None,
        };
        self.commit(tx, received, false).await?;
        if let Some(reply) = reply {
            answering::log(&event, &reply);
        }
        if let Some(run) = run {
            let fresh = self.rulebooks.read_since(began).await;
            self.obey(Some(Command::ContinueRun { run }), received, fresh.as_deref()).await?;
        }
        Ok(())
    }

    /// `None` if the event gets its answer later.
    async fn apply_once(
        &self,
        tx: &mut Tx,
        event: &mut Event,
        received: &Received,
    ) -> Outcome<Option<Reply>> {
        let (rulebook, now) = (self.rulebooks.get(tx).await?, tx.now().await?);
        spelling::respell(tx, &rulebook, event).await?;
        let event = &*event;
        let time = event.time(now)?;
        if pruning::may_be_forgotten(tx, &event.data, time).await? {
            give_up!(
                unreadable,
                "it is as old as events that the ledger has pruned, and so may be a duplicate: if it is \
                 still wanted, send it again with a new `time`"
            );
        }
        let context =
            Context { tx, rulebook: &rulebook, most_rows: self.most_rows, event, time, now };
        let answer = match (self.handle)(context).await {
            Err(NotApplied::Refused(refusal)) => Err(refusal),
            Err(NotApplied::PutOff) => return Ok(None),
            outcome => Ok(outcome?),
        };
        match &answer {
            Ok(_) if self.worker == Worker::Holds => blockers::resolve(tx, event).await?,
            Ok(_) => {}
            Err(refusal) => self.keep_if_blocking(tx, received, &refusal.0).await?,
        }
        answering::give(tx, event, &answer).await?;
        Ok(Some(answer))
    }

    /// A group waits only briefly for a lock, since one locked account would hold up the rest.
    async fn apply_together(&self, groups: &Groups, members: Vec<Member>) {
        let together = async {
            let _slot = self.slots.acquire().await;
            let mut tx = self.ledger.begin(Patience::Short).await?;
            let rulebook = self.rulebooks.get(&mut tx).await?;
            (groups.apply)(tx, &rulebook, self.most_rows, members).await
        };
        if let Err(error) = together.await {
            tracing::info!(%error, "taking a group of requests one by one");
        }
    }

    /// Its publisher may have missed the first answer.
    async fn answer_again(&self, tx: &mut Tx, event: &Event, received: &Received) -> Outcome {
        let answer = answers::find(tx, &event.identity).await?.unwrap_or_default();
        match &answer.refusal {
            Some(reason) => self.keep_if_blocking(tx, received, reason).await?,
            None if self.worker == Worker::Holds => {
                for found in blockers::of_letter(tx, &received.message).await? {
                    blockers::close(tx, found.id, "the event had been applied").await?;
                }
            }
            None => {}
        }
        tracing::info!(event_id = %event.identity.id, "duplicate");
        answers::publish(tx, event, &answer);
        Ok(())
    }

    /// A refusal ends no dead letter's blocker, so a replayed letter that has one goes back among the dead letters.
    async fn keep_if_blocking(&self, tx: &mut Tx, received: &Received, refusal: &str) -> Outcome {
        if self.worker != Worker::Holds {
            return Ok(());
        }
        for found in blockers::of_letter(tx, &received.message).await? {
            if !found.is_retried {
                give_up!(unreadable, "it is refused, so correct it again or discard it: {refusal}");
            }
            blockers::close(tx, found.id, "the event was refused").await?;
        }
        Ok(())
    }

    async fn record(&self, received: &Received, reason: &str, fate: Fate) -> Outcome {
        let _slot = self.slots.acquire().await;
        let mut tx = self.begin(received).await?;
        if self.worker == Worker::Holds {
            // With no readable policy the blocker can't be narrowed, but it still blocks.
            let limits = Limits::new(Duration::from_secs(25), LOCK_WAITS[1]);
            let rulebook =
                tx.in_savepoint_within(limits, async |tx| self.rulebooks.get(tx).await).await?.ok();
            dead_letters::block(&mut tx, rulebook.as_deref(), received, reason, fate).await?;
        } else {
            dead_letters::fail_run(&mut tx, received, reason, fate).await?;
        }
        match fate {
            // Its first failure has put it in the journal.
            Fate::Retried if received.is_retry() => return Ok(tx.commit().await?),
            Fate::Dead if !(received.is_command && read_command(&received.message).is_some()) => {
                answers::reject(&mut tx, &received.message, reason).await?;
            }
            _ => {}
        }
        self.commit(tx, received, true).await
    }
}

impl Handler for Dispatcher {
    async fn handle(&self, received: &Received) -> Result<(), Failure> {
        let outcome = watched(async {
            match received.is_command {
                true => {
                    let _slot = self.slots.acquire().await;
                    self.obey(read_command(&received.message), received, None).await
                }
                false => self.apply(received).await,
            }
        })
        .await;
        match outcome {
            Ok(()) => Ok(()),
            Err(NotApplied::Failed(lapse_rulebook::Error::Database(
                error @ DbError { fault: Fault::Contention, .. },
            ))) if self.worker == Worker::Holds => Err(Failure::Locked(error.to_string())),
            Err(error) => {
                // The schema may have changed.
                self.rulebooks.clear().await;
                Err(error.into())
            }
        }
    }

    async fn record_failure(
        &self,
        received: &Received,
        reason: &str,
        fate: Fate,
    ) -> Result<(), Failure> {
        let outcome = watched(Box::pin(self.record(received, reason, fate))).await;
        // A run's last error is only for `lapse status`.
        if fate == Fate::Retried && self.worker != Worker::Holds { Ok(()) } else { Ok(outcome?) }
    }
}

/// Where a worker would start this `hold.applied`, or why it would make it a dead letter.
pub async fn hold_targets(
    tx: &mut Tx,
    rulebook: &Rulebook,
    mut event: Event,
) -> anyhow::Result<Targets> {
    spelling::respell(tx, rulebook, &mut event).await?;
    let Incoming::HoldApplied(hold) = &event.data else { anyhow::bail!("the event is no hold") };
    Ok(handlers::holdable(rulebook, &hold.scope)?)
}

//! What each program runs. Nothing else names a worker's handlers and stores, so the linker leaves out those of the
//! roles that a program's `main` doesn't name.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join};
use lapse_broker::{Consumer, Journal};
use lapse_eraser::Eraser;
use lapse_events::Worker;
use lapse_stores::Stores;
use uuid::Uuid;

use crate::commands::{Commands, Markers};
use crate::dispatch::Dispatcher;
use crate::groups::{Groups, WIDENING};
use crate::handlers::{self, Handle};
use crate::leavings::Leavings;
use crate::process::{Process, Role};
use crate::scheduler::Scheduler;
use crate::upkeep::Heartbeat;
use crate::{WrongCall, settings, watchdog};

pub static ACCOUNTS: Role = Role {
    queue: Some(Worker::Accounts),
    connections: 4,
    prepare: |process| {
        let dispatcher = revoker(process, Worker::Accounts)?;
        let prefetch = if process.prefetch > 1 { process.prefetch * WIDENING } else { 1 };
        Ok(consume(process, Dispatcher { groups: Some(Groups::new()), ..dispatcher }, prefetch))
    },
};

pub static WORKSPACES: Role = Role {
    queue: Some(Worker::Workspaces),
    connections: 2,
    prepare: |process| {
        Ok(consume(process, revoker(process, Worker::Workspaces)?, process.prefetch))
    },
};

pub static HOLDS: Role = Role {
    queue: Some(Worker::Holds),
    connections: 2,
    prepare: |process| {
        // A hold never queues for a connection behind a purge.
        let ledger = process.ledger.urgent();
        let journal =
            Journal { broker: process.broker.clone(), publisher: process.publisher.clone() };
        let dispatcher = Dispatcher {
            ledger: ledger.clone(),
            journal: Some(journal.clone()),
            ..dispatcher(process, Worker::Holds, handlers::protect, Markers(journal))
        };
        let consumer = consume(process, dispatcher, process.prefetch);
        let watchdog = watchdog::run(ledger, process.stop.clone());
        Ok(join(consumer, watchdog).map(drop).boxed())
    },
};

pub static TIMERS: Role = Role {
    queue: Some(Worker::Timers),
    connections: 5,
    prepare: |process| {
        let stores = Stores { objects: settings::object_store()?, redis: settings::redis()? };
        let eraser =
            Eraser::new(process.ledger.clone(), stores, process.pace, process.stop.clone())
                .heeding(settings::optional("LAPSE_POLICY_FILE")?.map(Into::into));
        let id = eraser.replica();
        let dispatcher = dispatcher(process, Worker::Timers, handlers::start_job, eraser);
        Ok(consume_as(id, process, dispatcher, process.prefetch))
    },
};

pub static NOTIFIER: Role = Role {
    queue: Some(Worker::Notifier),
    connections: 1,
    prepare: |process| {
        let dispatcher =
            dispatcher(process, Worker::Notifier, handlers::none, settings::mailing()?);
        Ok(consume(process, dispatcher, process.prefetch))
    },
};

pub static SCHEDULER: Role = Role {
    queue: None,
    connections: 1,
    prepare: |Process { ledger, publisher, broker, stop, .. }| {
        let scheduler = Scheduler {
            ledger: ledger.urgent(),
            publisher: publisher.clone(),
            names: broker.names.clone(),
        };
        Ok(scheduler.run(stop.clone()).boxed())
    },
};

/// What `lapse run` runs.
pub fn all() -> [&'static Role; 6] {
    [&ACCOUNTS, &WORKSPACES, &HOLDS, &TIMERS, &NOTIFIER, &SCHEDULER]
}

/// A worker that takes requests. Its only runs are those that revoke credentials.
fn revoker(process: &Process, worker: Worker) -> Result<Dispatcher, WrongCall> {
    let stores = Stores { objects: None, redis: settings::redis()? };
    let eraser =
        Eraser::for_revoking(process.ledger.clone(), stores, process.pace, process.stop.clone());
    let leavings = Leavings { broker: process.broker.clone(), most_rows: process.pace.most_rows() };
    Ok(dispatcher(process, worker, handlers::request, (eraser, leavings)))
}

fn dispatcher(
    process: &Process,
    worker: Worker,
    handle: Handle,
    commands: impl Commands + 'static,
) -> Dispatcher {
    Dispatcher {
        worker,
        handle,
        commands: Box::new(commands),
        groups: None,
        journal: None,
        namespace: process.broker.names.namespace().to_owned(),
        ledger: process.ledger.clone(),
        most_rows: process.pace.most_rows(),
        rulebooks: Default::default(),
        slots: tokio::sync::Semaphore::new(process.prefetch.into()),
    }
}

fn consume(process: &Process, handler: Dispatcher, prefetch: u16) -> BoxFuture<'static, ()> {
    consume_as(Uuid::now_v7(), process, handler, prefetch)
}

fn consume_as(
    id: Uuid,
    process: &Process,
    handler: Dispatcher,
    prefetch: u16,
) -> BoxFuture<'static, ()> {
    let Process { ledger, broker, publisher, retries, stop, .. } = process;
    let (broker, publisher, stop, worker) =
        (broker.clone(), publisher.clone(), stop.clone(), handler.worker);
    let heartbeat = Heartbeat { id, worker, ledger: ledger.urgent(), in_hand: Arc::default() };
    let in_hand = heartbeat.in_hand.clone();
    let consumer =
        Consumer { broker, publisher, worker, prefetch, retries: *retries, handler, in_hand };
    let run = async move {
        // To `lapse status`, a consumer that has never reported looks frozen.
        stop.run_until_cancelled(heartbeat.beat(true)).await;
        tokio::join!(consumer.run(stop.clone()), heartbeat.keep_up(&stop));
    };
    run.boxed()
}

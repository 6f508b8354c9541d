//! Starts workers and the relay in one process, and stops them cleanly.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, bail};
use lapse_broker::{Broker, Consumer, Pauses, Publisher, trace};
use lapse_eraser::Eraser;
use lapse_events::Worker;
use lapse_ledger::{Address, Fault, Ledger, Patience, migrate, watched};
use lapse_rulebook::Rulebook;
use lapse_stores::Stores;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::WrongCall;
use crate::dispatch::Dispatcher;
use crate::groups::WIDENING;
use crate::http::{self, Probes};
use crate::relay::Relay;
use crate::scheduler::Scheduler;
use crate::settings::{self, Tuning};
use crate::telemetry::Telemetry;

/// Inside the 30 s that Kubernetes allows by default. What is cut off is delivered again.
const STOP_WITHIN: Duration = Duration::from_secs(20);
/// For the relay, the chain and the barrier, whose users each need a connection besides the handlers'.
const SPARE_CONNECTIONS: u32 = 3;

/// Whether this process fires the jobs' timers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scheduling {
    Own,
    Elsewhere,
}

/// Runs until SIGTERM or SIGINT.
pub fn serve(workers: &[Worker]) -> anyhow::Result<()> {
    serve_with(workers, Scheduling::Elsewhere)
}

pub fn serve_with(workers: &[Worker], scheduling: Scheduling) -> anyhow::Result<()> {
    let (database, broker, tuning) =
        (settings::address()?, settings::broker()?, settings::tuning(workers)?);
    let _telemetry = Telemetry::start(&match workers {
        [] => "lapse-scheduler".to_owned(),
        [worker] => format!("lapse-{}", worker.as_str()),
        _ => "lapse".to_owned(),
    })?;
    tokio::runtime::Runtime::new()?.block_on(async {
        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let stop = CancellationToken::new();
        let overdue = async {
            tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
            tracing::info!("stopping");
            stop.cancel();
            tokio::time::sleep(STOP_WITHIN).await;
        };
        tokio::select! {
            outcome = run(workers, scheduling, database, broker, tuning, stop.clone()) => outcome?,
            () = overdue => tracing::warn!("cutting off unfinished work"),
        }
        tracing::info!("stopped");
        Ok(())
    })
}

async fn run(
    workers: &[Worker],
    scheduling: Scheduling,
    database: Address,
    broker: Broker,
    tuning: Tuning,
    stop: CancellationToken,
) -> anyhow::Result<()> {
    let Tuning { prefetch, batch_rows, pace, retries, mailer, stores } = tuning;
    let connections = u32::from(prefetch) + pace.lanes as u32 - 1 + SPARE_CONNECTIONS;
    let ledger = Ledger::at(database, connections, trace::current);
    let has_started = Arc::new(AtomicBool::new(false));
    if let Some(listener) = settings::http_listener()? {
        let (broker, has_started, stop) = (broker.clone(), has_started.clone(), stop.clone());
        http::serve(
            listener,
            Probes { ledger: ledger.apart(1), broker, queues: workers.len(), has_started, stop },
        )?;
    }
    let Some(ready) = stop.run_until_cancelled(wait_for_servers(workers, &ledger, &broker)).await
    else {
        return Ok(());
    };
    require_stores(workers, &ready?, &stores)?;
    has_started.store(true, Ordering::Relaxed);

    let publisher = Arc::new(Publisher::new(broker.clone()));
    let eraser = Arc::new(
        Eraser::new(ledger.clone(), batch_rows, stop.clone()).with_stores(stores).with_pace(pace),
    );
    let (mut consumers, watchdogs) = (JoinSet::new(), ledger.apart(1));
    for &worker in workers {
        // A hold never queues for a connection behind a purge.
        let ledger = if worker == Worker::Holds { ledger.apart(1) } else { ledger.clone() };
        if worker == Worker::Holds {
            // So that the first hold doesn't wait to learn what kind of server it is. A delivery reports a failure.
            let _ = stop.run_until_cancelled(ledger.reach()).await;
        }
        let namespace = broker.names.namespace().to_owned();
        let (eraser, mailer, rulebook) = (eraser.clone(), mailer.clone(), Default::default());
        let (groups, slots) = (Default::default(), Semaphore::new(prefetch.into()));
        let handler =
            Dispatcher { worker, namespace, ledger, eraser, mailer, rulebook, groups, slots };
        let is_grouped = worker == Worker::Accounts && prefetch > 1;
        let prefetch = if is_grouped { prefetch * WIDENING } else { prefetch };
        let (broker, publisher) = (broker.clone(), publisher.clone());
        if worker == Worker::Holds {
            consumers.spawn(crate::watchdog::run(watchdogs.clone(), stop.clone()));
        }
        consumers.spawn(
            Consumer { broker, publisher, worker, prefetch, retries, handler }.run(stop.clone()),
        );
    }

    if scheduling == Scheduling::Own {
        let (ledger, publisher) = (ledger.apart(1), publisher.clone());
        consumers
            .spawn(Scheduler { ledger, publisher, names: broker.names.clone() }.run(stop.clone()));
    }

    // The relay outlives the consumers, to send what their last deliveries caused.
    let consumers_done = CancellationToken::new();
    let relay = Relay { ledger, publisher: publisher.clone(), names: broker.names };
    let consume = async {
        let _done = consumers_done.drop_guard_ref();
        while let Some(ended) = consumers.join_next().await {
            ended.context("a consumer failed")?;
        }
        anyhow::Ok(())
    };
    let (outcome, (), ()) =
        tokio::join!(consume, relay.run(&consumers_done), relay.chain(&consumers_done));
    publisher.close().await;
    outcome
}

/// Waits out a server that is away, but fails on what only a person can mend.
async fn wait_for_servers(
    workers: &[Worker],
    ledger: &Ledger,
    broker: &Broker,
) -> anyhow::Result<Rulebook> {
    let mut pauses = Pauses::default();
    let rulebook = loop {
        let error = match watched(check_ledger(ledger)).await {
            Ok(rulebook) => break rulebook,
            Err(error) => error,
        };
        match error {
            lapse_rulebook::Error::Database(error) if error.fault == Fault::Rejected => {
                bail!("DATABASE_URL: {error}")
            }
            lapse_rulebook::Error::Database(error) if error.fault != Fault::Other => {
                tracing::warn!(%error, "waiting for the server in DATABASE_URL");
            }
            error => return Err(error.into()),
        }
        tokio::time::sleep(pauses.next_pause()).await;
    };
    // The scheduler alone still needs the queue that its events go to.
    for &worker in if workers.is_empty() { &[Worker::Timers] } else { workers } {
        while let Err(error) = broker.reach(worker).await {
            match error {
                lapse_broker::Error::Unavailable(_) => {
                    tracing::warn!(%error, "waiting for the server in AMQP_URL")
                }
                lapse_broker::Error::Missing(ref cause) if !error.is_no_such_queue() => {
                    tracing::warn!(cause, "waiting for the queue");
                }
                lapse_broker::Error::Missing(_) => {
                    bail!("{error}: run `lapse setup` with this LAPSE_NAMESPACE")
                }
                _ => bail!("AMQP_URL: {error}"),
            }
            tokio::time::sleep(pauses.next_pause()).await;
        }
    }
    Ok(rulebook)
}

fn require_stores(
    workers: &[Worker],
    rulebook: &Rulebook,
    stores: &Stores,
) -> Result<(), WrongCall> {
    let revokes = workers.iter().any(|worker| !matches!(worker, Worker::Holds | Worker::Notifier));
    if workers.contains(&Worker::Timers) && rulebook.needs_store() && stores.objects.is_none() {
        return Err(settings::wrong(
            "LAPSE_OBJECT_STORE",
            "not set, and the policy has `files`, `folders` or a `prefix`",
        ));
    } else if revokes && !rulebook.policy.redis.is_empty() && stores.redis.is_none() {
        return Err(settings::wrong("REDIS_URL", "not set, and the policy has sessions in Redis"));
    }
    Ok(())
}

async fn check_ledger(ledger: &Ledger) -> Result<Rulebook, lapse_rulebook::Error> {
    ledger.reach().await?;
    let mut tx = ledger.begin(Patience::Long).await?;
    migrate::require_current(&mut tx).await?;
    Rulebook::load(&mut tx).await
}

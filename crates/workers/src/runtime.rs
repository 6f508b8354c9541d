//! Starts some roles and the relay in one process, and stops them cleanly.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, bail};
use futures_util::future::BoxFuture;
use lapse_broker::{Broker, Pauses, Publisher, Retries, trace};
use lapse_eraser::Pace;
use lapse_events::Worker;
use lapse_ledger::outbox::Lane;
use lapse_ledger::{Fault, Ledger, Patience, migrate, watched};
use lapse_rulebook::Rulebook;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::http::{self, Probes};
use crate::relay::Relay;
use crate::telemetry::Telemetry;
use crate::{WrongCall, settings, upkeep};

/// Inside the 30 s that Kubernetes allows by default. What is cut off is delivered again.
const STOP_WITHIN: Duration = Duration::from_secs(20);
/// For the two relays, the chain and the barrier, whose users each need a connection besides the handlers'.
const SPARE_CONNECTIONS: u32 = 4;

/// A worker or the scheduler. [`crate::roles`] has them all.
pub struct Role {
    /// The scheduler consumes none.
    pub(crate) queue: Option<Worker>,
    /// Reads the role's own settings. Its work starts once the servers are there, and ends after `stop`.
    pub(crate) prepare: fn(&Process) -> Result<BoxFuture<'static, ()>, WrongCall>,
}

impl Role {
    pub(crate) fn program(&self) -> String {
        format!("lapse-{}", self.queue.map_or("scheduler", Worker::as_str))
    }
}

/// What the roles of one process share.
pub(crate) struct Process {
    pub(crate) ledger: Ledger,
    pub(crate) broker: Broker,
    pub(crate) publisher: Arc<Publisher>,
    pub(crate) prefetch: u16,
    pub(crate) retries: Retries,
    pub(crate) pace: Pace,
    pub(crate) stop: CancellationToken,
}

impl Process {
    /// Makes no connection yet.
    fn from_settings() -> Result<Self, WrongCall> {
        let database = settings::database()?;
        let broker = settings::broker()?;
        let prefetch = settings::prefetch()?;
        let pace = settings::pace()?;
        let connections = u32::from(prefetch) + pace.lanes as u32 - 1 + SPARE_CONNECTIONS;
        Ok(Self {
            ledger: Ledger::new(database, connections, trace::current),
            publisher: Arc::new(Publisher::new(broker.clone())),
            broker,
            prefetch,
            retries: settings::retries()?,
            pace,
            stop: CancellationToken::new(),
        })
    }
}

/// Runs until SIGTERM or SIGINT.
pub fn serve(roles: &[&Role]) -> anyhow::Result<()> {
    let process = Process::from_settings()?;
    let work = roles.iter().map(|role| (role.prepare)(&process)).collect::<Result<_, _>>()?;
    let workers = Vec::from_iter(roles.iter().filter_map(|role| role.queue));
    let name = if let [role] = roles { role.program() } else { "lapse".to_owned() };
    let _telemetry = Telemetry::start(&name)?;
    tokio::runtime::Runtime::new()?.block_on(async {
        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let stop = process.stop.clone();
        let overdue = async {
            tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
            tracing::info!("stopping");
            stop.cancel();
            tokio::time::sleep(STOP_WITHIN).await;
        };
        tokio::select! {
            outcome = run(process, &workers, work) => outcome?,
            () = overdue => tracing::warn!("cutting off unfinished work"),
        }
        tracing::info!("stopped");
        Ok(())
    })
}

async fn run(
    process: Process,
    workers: &[Worker],
    work: Vec<BoxFuture<'static, ()>>,
) -> anyhow::Result<()> {
    let Process { ledger, broker, publisher, stop, .. } = process;
    let has_started = Arc::new(AtomicBool::new(false));
    if let Some(listener) = settings::http_listener()? {
        let (broker, has_started, stop) = (broker.clone(), has_started.clone(), stop.clone());
        let probes =
            Probes { ledger: ledger.apart(1), broker, queues: workers.len(), has_started, stop };
        http::serve(listener, probes)?;
    }
    let Some(ready) = stop.run_until_cancelled(wait_for_servers(workers, &ledger, &broker)).await
    else {
        return Ok(());
    };
    require_stores(workers, &ready?)?;
    has_started.store(true, Ordering::Relaxed);

    let mut consumers = JoinSet::from_iter(work);
    // The relays outlive the consumers, to send what their last deliveries caused.
    let consumers_done = CancellationToken::new();
    let relay = |lane, publisher| Relay {
        ledger: ledger.clone(),
        publisher,
        names: broker.names.clone(),
        lane,
    };
    let commands = relay(Lane::Commands, publisher);
    // A listener's queue can slow down the whole connection that publishes to it.
    let announcements = relay(Lane::Announcements, Arc::new(Publisher::new(broker.clone())));
    let consume = async {
        let _done = consumers_done.drop_guard_ref();
        while let Some(ended) = consumers.join_next().await {
            ended.context("a consumer failed")?;
        }
        anyhow::Ok(())
    };
    let (outcome, ..) = tokio::join!(
        consume,
        commands.run(&consumers_done),
        announcements.run(&consumers_done),
        upkeep::chain_evidence(&ledger, &consumers_done)
    );
    tokio::join!(commands.publisher.close(), announcements.publisher.close());
    outcome
}

/// Waits out a server that is away, but fails on what only a person can fix.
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

fn require_stores(workers: &[Worker], rulebook: &Rulebook) -> Result<(), WrongCall> {
    let is_unset = |variable| settings::optional(variable).map(|value| value.is_none());
    let revokes = workers.iter().any(|worker| !matches!(worker, Worker::Holds | Worker::Notifier));
    if workers.contains(&Worker::Timers)
        && rulebook.needs_store()
        && is_unset("LAPSE_OBJECT_STORE")?
    {
        return Err(settings::wrong(
            "LAPSE_OBJECT_STORE",
            "not set, and the policy has `files`, `folders` or a `prefix`",
        ));
    } else if revokes && !rulebook.policy.redis.is_empty() && is_unset("REDIS_URL")? {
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

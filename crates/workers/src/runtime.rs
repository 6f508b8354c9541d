//! Starts some roles and the relay in one process, and stops them cleanly.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use futures_util::future::BoxFuture;
use lapse_broker::{Pauses, Publisher};
use lapse_events::Worker;
use lapse_ledger::outbox::Lane;
use lapse_ledger::{Fault, Ledger, Patience, migrate, watched};
use lapse_rulebook::Rulebook;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::http::{self, Probes};
use crate::process::{Process, Role};
use crate::relay::Relay;
use crate::telemetry::Telemetry;
use crate::{WrongCall, mail, needs, settings, upkeep};

/// Inside the 30 s that Kubernetes allows by default. What is cut off is delivered again.
const STOP_WITHIN: Duration = Duration::from_secs(20);

/// Runs until SIGTERM or SIGINT.
pub fn serve(roles: &[&Role]) -> anyhow::Result<()> {
    let process = Process::from_settings(roles)?;
    let name = if let [role] = roles { role.program() } else { "lapse".to_owned() };
    let _telemetry = Telemetry::start(&name)?;
    tokio::runtime::Runtime::new()?.block_on(async {
        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let overdue = async {
            tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
            tracing::info!("stopping");
            process.stop.cancel();
            tokio::time::sleep(STOP_WITHIN).await;
        };
        tokio::select! {
            outcome = run(&process, roles) => outcome?,
            () = overdue => tracing::warn!("cutting off unfinished work"),
        }
        tracing::info!("stopped");
        Ok(())
    })
}

/// Works for as long as the ledger has this program's format. Once it has another, the process leaves its queues to the
/// workers that can read it, and waits as it does at its start.
async fn run(process: &Process, roles: &[&Role]) -> anyhow::Result<()> {
    let other_format = Arc::new(Notify::new());
    let ledger = process.ledger.checking_format(other_format.clone());
    let prepare = || {
        let shift =
            Process { ledger: ledger.clone(), stop: process.stop.child_token(), ..process.clone() };
        shift.prepare(roles).map(|work| (shift, work))
    };
    let (mut shift, mut work) = prepare()?;
    let is_at_work = watch::Sender::new(false);
    if let Some(listener) = settings::http_listener()? {
        let process = Process { ledger: ledger.urgent(), ..process.clone() };
        http::serve(listener, Probes { process, is_at_work: is_at_work.subscribe() })?;
    }
    while let Some(ready) = process.stop.run_until_cancelled(wait_for_servers(process)).await {
        require_settings(&process.workers, &ready?)?;
        is_at_work.send_replace(true);
        let mut working = pin!(do_work(shift.clone(), work));
        tokio::select! {
            biased;
            () = other_format.notified() => {
                tracing::warn!("the ledger has another format now, so this process leaves its queues");
                is_at_work.send_replace(false);
                shift.stop.cancel();
                working.await?;
            }
            outcome = &mut working => return outcome,
        }
        (shift, work) = prepare()?;
    }
    Ok(())
}

async fn do_work(process: Process, work: Vec<BoxFuture<'static, ()>>) -> anyhow::Result<()> {
    let Process { ledger, broker, publisher, .. } = process;
    let mut consumers = JoinSet::from_iter(work);
    // The relays outlive the consumers, to send what their last deliveries caused.
    let consumers_done = CancellationToken::new();
    let relay =
        |lane, ledger, publisher| Relay { ledger, publisher, names: broker.names.clone(), lane };
    let commands = relay(Lane::Commands, ledger.urgent(), publisher);
    // A listener's queue can slow down the whole connection that publishes to it.
    let announcements =
        relay(Lane::Announcements, ledger.urgent(), Arc::new(Publisher::new(broker.clone())));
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
async fn wait_for_servers(process: &Process) -> anyhow::Result<Rulebook> {
    let Process { workers, ledger, broker, .. } = process;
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
    for &worker in if workers.is_empty() { &[Worker::Timers] } else { &workers[..] } {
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

/// Beside other workers, a notifier with no server only lets its mail wait, since holds and requests must go on.
fn require_settings(workers: &[Worker], rulebook: &Rulebook) -> Result<(), WrongCall> {
    let mut missing = needs::missing_stores(workers, rulebook)?;
    if workers.len() == 1 && needs::lacks_mail_server(workers, &rulebook.policy) {
        missing.push(mail::UNSET.to_owned());
    }
    if missing.is_empty() { Ok(()) } else { Err(WrongCall(missing.join("; "))) }
}

async fn check_ledger(ledger: &Ledger) -> Result<Rulebook, lapse_rulebook::Error> {
    let mut tx = ledger.begin(Patience::Long).await?;
    migrate::require_current(&mut tx).await?;
    Rulebook::load(&mut tx).await
}

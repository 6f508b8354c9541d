//! /healthz, /readyz and /metrics.

mod gauges;

use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use lapse_broker::QueueWatch;
use lapse_events::Worker;
use lapse_ledger::{Patience, health, replicas, watched};
use lapse_policy::Policy;
use lapse_rulebook::{Error, cached_policy};
use metrics::{describe_counter, describe_histogram};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tokio::sync::{Mutex, watch};
use tokio::time::timeout;

use crate::process::Process;
use crate::rulebook_cache::RulebookCache;
use crate::status::Status;
use crate::{mail, needs};

/// Well inside Prometheus's default time-out of 10 s.
const ANSWER_WITHIN: Duration = Duration::from_secs(4);
const SECONDS: [f64; 11] = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 30.0];

pub(crate) struct Probes {
    /// Its ledger is urgent, so that busy workers don't look dead.
    pub(crate) process: Process,
    pub(crate) is_at_work: watch::Receiver<bool>,
}

struct Served {
    probes: Probes,
    counters: PrometheusHandle,
    queues: QueueWatch,
    rulebooks: RulebookCache,
    /// For readiness, which needs no catalog.
    policy: Mutex<Option<(i32, Policy)>>,
}

type Shared = State<Arc<Served>>;

/// Serves until the process ends.
pub(crate) fn serve(listener: TcpListener, probes: Probes) -> anyhow::Result<()> {
    let counters = PrometheusBuilder::new().set_buckets(&SECONDS)?.install_recorder()?;
    describe_counter!("lapse_deliveries_total", "Attempts to handle a message, by outcome.");
    describe_histogram!("lapse_delivery_seconds", "How long each attempt took.");
    describe_counter!("lapse_rows_total", "Rows that this process's runs have changed.");
    describe_histogram!("lapse_batch_seconds", "How long each batch's transaction took.");
    probes.process.workers.iter().copied().for_each(lapse_broker::start_counters);
    let upkeep = counters.clone();
    tokio::spawn(async move {
        loop {
            // Samples pile up while nobody scrapes.
            tokio::time::sleep(Duration::from_secs(5)).await;
            upkeep.run_upkeep();
        }
    });
    let (queues, rulebooks, policy) = Default::default();
    let served = Served { probes, counters, queues, rulebooks, policy };
    let routes = Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(scrape))
        .with_state(Arc::new(served));
    listener.set_nonblocking(true)?;
    tracing::info!(address = %listener.local_addr()?, "serving health and metrics");
    tokio::spawn(axum::serve(tokio::net::TcpListener::from_std(listener)?, routes).into_future());
    Ok(())
}

/// The question goes on after the time-out, so that the ledger gets to notice a silent connection.
async fn ask<T: Send + 'static>(
    question: impl Future<Output = Result<T, Error>> + Send + 'static,
) -> Option<Result<T, Error>> {
    timeout(ANSWER_WITHIN, tokio::spawn(watched(question))).await.ok()?.ok()
}

async fn readiness(State(shared): Shared) -> impl IntoResponse {
    match unreadiness(shared).await {
        None => (StatusCode::OK, "ok\n".to_owned()),
        Some(cause) => (StatusCode::SERVICE_UNAVAILABLE, format!("{cause}\n")),
    }
}

/// Why the process can't do all its work.
async fn unreadiness(shared: Arc<Served>) -> Option<String> {
    let (Probes { process, is_at_work }, own) = (&shared.probes, shared.clone());
    if process.stop.is_cancelled() {
        return Some("stopping".to_owned());
    }
    let probe = async move {
        let Process { ledger, workers, .. } = &own.probes.process;
        let mut tx = ledger.begin(Patience::Short).await?;
        let refusal = health::probe_writes(&mut tx).await?.map(|_| "PostgreSQL takes no writes");
        let mut known = own.policy.lock().await;
        let (_, policy) = cached_policy(&mut tx, &mut known).await?;
        let unset = needs::lacks_mail_server(workers, policy).then_some(mail::UNSET);
        Ok(tx.commit().await.map(|()| refusal.or(unset))?)
    };
    let is_consuming =
        || *is_at_work.borrow() && lapse_broker::consuming() >= process.workers.len();
    match ask(probe).await {
        Some(Ok(Some(cause))) => Some(cause.to_owned()),
        Some(Ok(None)) => (!is_consuming()).then(|| "not consuming from RabbitMQ".to_owned()),
        Some(Err(Error::Database(error))) if error.is_of_format() => Some(error.to_string()),
        Some(Err(error @ Error::NoPolicy)) => Some(error.to_string()),
        _ => Some("PostgreSQL is away".to_owned()),
    }
}

async fn scrape(State(shared): Shared) -> impl IntoResponse {
    let own = shared.clone();
    let ledger = ask(async move {
        let Process { ledger, workers, .. } = &own.probes.process;
        let mut tx = ledger.begin(Patience::Short).await?;
        let rulebook = own.rulebooks.get(&mut tx).await?;
        if workers.contains(&Worker::Timers) {
            lapse_eraser::start_counters(&rulebook.policy);
        }
        let status = Status::read(&mut tx, &rulebook).await?;
        Ok((status, health::read(&mut tx).await?, replicas::wanted(&mut tx).await?))
    });
    let queues = timeout(ANSWER_WITHIN, shared.queues.states(&shared.probes.process.broker));
    let (unready, ledger, queues) = tokio::join!(unreadiness(shared.clone()), ledger, queues);
    let gauges = gauges::render(
        unready.is_none(),
        ledger.and_then(Result::ok),
        queues.ok().and_then(Result::ok),
    );
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], shared.counters.render() + &gauges)
}

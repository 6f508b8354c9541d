//! /healthz, /readyz and /metrics.

mod gauges;

use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use lapse_broker::{Broker, QueueWatch};
use lapse_ledger::{Ledger, Patience, health, watched};
use metrics::{describe_counter, describe_histogram};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::rulebook_cache::RulebookCache;
use crate::status::Status;

/// Well inside Prometheus's default time-out of 10 s.
const ANSWER_WITHIN: Duration = Duration::from_secs(4);
const SECONDS: [f64; 11] = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 30.0];

pub(crate) struct Probes {
    /// With a connection of its own, so that busy workers don't look dead.
    pub(crate) ledger: Ledger,
    pub(crate) broker: Broker,
    /// How many queues this process consumes when all is well.
    pub(crate) queues: usize,
    pub(crate) has_started: Arc<AtomicBool>,
    pub(crate) stop: CancellationToken,
}

struct Served {
    probes: Probes,
    counters: PrometheusHandle,
    queues: QueueWatch,
    rulebooks: RulebookCache,
}

type Shared = State<Arc<Served>>;

/// Serves until the process ends.
pub(crate) fn serve(listener: TcpListener, probes: Probes) -> anyhow::Result<()> {
    let counters = PrometheusBuilder::new().set_buckets(&SECONDS)?.install_recorder()?;
    describe_counter!("lapse_deliveries_total", "Attempts to handle a message, by outcome.");
    describe_histogram!("lapse_delivery_seconds", "How long each attempt took.");
    describe_counter!("lapse_rows_total", "Rows that this process's runs have changed.");
    describe_histogram!("lapse_batch_seconds", "How long each batch's transaction took.");
    let upkeep = counters.clone();
    tokio::spawn(async move {
        loop {
            // Samples pile up while nobody scrapes.
            tokio::time::sleep(Duration::from_secs(5)).await;
            upkeep.run_upkeep();
        }
    });
    let served =
        Served { probes, counters, queues: Default::default(), rulebooks: Default::default() };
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
    question: impl Future<Output = Result<T, lapse_rulebook::Error>> + Send + 'static,
) -> Option<T> {
    timeout(ANSWER_WITHIN, tokio::spawn(watched(question))).await.ok()?.ok()?.ok()
}

async fn readiness(State(shared): Shared) -> impl IntoResponse {
    let probes = &shared.probes;
    let ledger = probes.ledger.clone();
    let probe = async move {
        let mut tx = ledger.begin(Patience::Short).await?;
        let refusal = health::probe_writes(&mut tx).await?;
        Ok(tx.commit().await.map(|()| refusal)?)
    };
    let has_started = || probes.has_started.load(Ordering::Relaxed);
    if probes.stop.is_cancelled() {
        return (StatusCode::SERVICE_UNAVAILABLE, "stopping\n");
    }
    let fault = match ask(probe).await {
        None => "PostgreSQL is away\n",
        Some(Some(_)) => "PostgreSQL takes no writes\n",
        _ if !has_started() || lapse_broker::consuming() < probes.queues => {
            "not consuming from RabbitMQ\n"
        }
        _ => return (StatusCode::OK, "ok\n"),
    };
    (StatusCode::SERVICE_UNAVAILABLE, fault)
}

async fn scrape(State(shared): Shared) -> impl IntoResponse {
    let own = shared.clone();
    let status = ask(async move {
        let mut tx = own.probes.ledger.begin(Patience::Short).await?;
        let rulebook = own.rulebooks.get(&mut tx).await?;
        Ok((Status::read(&mut tx, &rulebook).await?, health::read(&mut tx).await?))
    });
    let queues = timeout(ANSWER_WITHIN, shared.queues.states(&shared.probes.broker));
    let (status, queues) = tokio::join!(status, queues);
    let text = shared.counters.render() + &gauges::render(status, queues.ok().and_then(Result::ok));
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], text)
}

//! The ledger and the queues as they are at the scrape. Every process reports the same values for those.

use lapse_broker::QueueState;
use lapse_events::Worker;
use lapse_ledger::health::Health;
use lapse_ledger::runs::Wait;
use metrics_exporter_prometheus::PrometheusBuilder;

use crate::status::Status;

macro_rules! set {
    ($name:literal $({ $($label:literal => $text:expr),* })?, $value:expr, $help:literal) => {{
        metrics::describe_gauge!($name, $help);
        metrics::gauge!($name $($(, $label => $text.to_owned())*)?).set($value as f64);
    }};
}

pub(super) fn render(
    is_ready: bool,
    ledger: Option<(Status, Health, i64)>,
    queues: Option<Vec<QueueState>>,
) -> String {
    // A recorder for each scrape, so that no stale series stays behind.
    let recorder = PrometheusBuilder::new().build_recorder();
    metrics::with_local_recorder(&recorder, || {
        for (server, is_up) in [("postgresql", ledger.is_some()), ("rabbitmq", queues.is_some())] {
            set!("lapse_server_up" { "server" => server }, u8::from(is_up), "Whether the server answered this scrape.");
        }
        set!(
            "lapse_ready",
            u8::from(is_ready),
            "Whether this process is ready. /readyz says why not."
        );
        if let Some((status, health, wanted)) = &ledger {
            set!(
                "lapse_replicas_wanted",
                *wanted,
                "How many replicas of the timers worker the long runs could keep busy."
            );
            of_ledger(status);
            of_health(health, queues.as_deref().unwrap_or_default());
        }
        queues.iter().flatten().for_each(of_queue);
    });
    recorder.handle().render()
}

fn of_queue(state: &QueueState) {
    let QueueState { queue, ready, retrying, dead, consumers } = state;
    set!("lapse_queue_messages" { "queue" => *queue }, ready + retrying, "Messages that are ready, or wait for a retry.");
    set!("lapse_queue_consumers" { "queue" => *queue }, *consumers, "Consumers of the queue.");
    set!("lapse_dead_letters" { "queue" => *queue }, *dead, "Dead letters that nobody is reading.");
}

fn of_health(health: &Health, queues: &[QueueState]) {
    set!(
        "lapse_database_writable",
        u8::from(health.write_error.is_none()),
        "0 if the database is read-only or full."
    );
    for queue in Worker::with_queues().map(Worker::as_str) {
        let is_silent =
            queues.iter().any(|own| own.queue == queue && health.is_silent(queue, own.consumers));
        let stalled = health.stalled.iter().filter(|stall| stall.queue == queue).count()
            + usize::from(is_silent);
        set!("lapse_stalled" { "queue" => queue }, stalled, "Runs and consumers that have not advanced for two minutes.");
    }
}

fn of_ledger(status: &Status) {
    let backlog = &status.backlog;
    set!("lapse_policy_version", status.policy_version, "The version in force.");
    set!("lapse_outbox_messages", backlog.outbox, "Messages that the broker has yet to confirm.");
    set!("lapse_outbox_lag_seconds", backlog.outbox_lag_seconds, "The age of the oldest of them.");
    set!("lapse_objects_waiting", backlog.objects, "Objects whose rows have gone.");
    let withholding = status
        .policy_problems
        .iter()
        .filter(|problem| problem.withholds_erased || problem.is_error)
        .count();
    set!(
        "lapse_policy_problems",
        withholding,
        "Errors and open warnings of the policy in force that stop work or withhold erased."
    );
    for (kind, count) in &status.at_brake {
        set!("lapse_brake_waiting" { "kind" => *kind }, *count, "Subjects that wait for `lapse brake release`.");
    }
    for job in &status.jobs {
        // Prometheus has its own use for `job`.
        set!("lapse_job_failed" { "name" => job.job }, u8::from(job.has_failed()), "Whether the job's last run failed.");
        set!("lapse_job_late_seconds" { "name" => job.job }, job.late_seconds, "Time since the first slot that has had no run.");
    }
    for (state, count) in [
        ("scheduled", backlog.scheduled_erasures),
        ("open", backlog.open_erasures),
        ("deferred", backlog.deferred),
        ("overdue", status.overdue.len() as i64),
    ] {
        set!("lapse_erasures" { "state" => state }, count, "Unfinished erasures. The overdue ones also count in their own state.");
    }
    let waits_for = |wanted| status.waiting.iter().any(|(cause, _)| *cause == wanted);
    for (cause, blocks) in [
        ("pause", status.pause.is_some()),
        ("dead_letter", !status.blockers.is_empty()),
        ("holds_worker", waits_for(Wait::HoldsWorker) || waits_for(Wait::Journal)),
        ("clock", waits_for(Wait::Clock)),
        ("policy", waits_for(Wait::Policy)),
        ("lock", waits_for(Wait::Lock)),
        ("replica", waits_for(Wait::Replica)),
        ("redis", waits_for(Wait::Redis)),
        ("object_store", backlog.failing_objects > 0),
        ("stopped", waits_for(Wait::Person)),
        ("confirmation", backlog.unconfirmed_requests > 0),
    ] {
        set!("lapse_deletion_blocked" { "cause" => cause }, u8::from(blocks), "Whether this holds up some deletion.");
    }
}

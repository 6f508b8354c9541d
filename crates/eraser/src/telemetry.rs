//! Spans and counters for what runs do.

use std::time::Duration;

use lapse_events::outgoing::Counts;
use lapse_events::{SubjectKind, trace_context};
use lapse_planner::{Plan, Step};
use lapse_policy::Policy;
use opentelemetry::trace::TraceContextExt;
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

pub(crate) fn step_span(plan: &Plan, step: &Step) -> Span {
    let (action, dataset) = (format!("{:?}", step.action()).to_lowercase(), plan.dataset(step));
    tracing::info_span!(
        "step",
        otel.name = format!("{action} {dataset}"),
        lapse.action = action,
        lapse.dataset = dataset
    )
}

/// Marks the end of an erasure, with a link to the span that accepted its request.
pub(crate) fn note_erasure(kind: SubjectKind, id: &str, request: Option<String>) {
    let span =
        tracing::info_span!("erased", otel.name = format!("erased {kind}"), lapse.subject = id);
    if request.is_some() {
        span.add_link(trace_context(request, None).span().span_context().clone());
    }
}

/// Prometheus sees no increase in a series that first appears above zero.
pub fn start_counters(policy: &Policy) {
    policy.datasets.keys().for_each(|dataset| count_rows(dataset, Counts::default()));
    let _ = metrics::histogram!("lapse_batch_seconds");
}

fn count_rows(dataset: &str, Counts { deleted, anonymized, detached }: Counts) {
    for (action, rows) in [("deleted", deleted), ("anonymized", anonymized), ("detached", detached)]
    {
        metrics::counter!("lapse_rows_total", "dataset" => dataset.to_owned(), "action" => action)
            .increment(rows.unsigned_abs());
    }
}

pub(crate) fn count_batch(dataset: &str, counts: Counts, took: Duration) {
    count_rows(dataset, counts);
    metrics::histogram!("lapse_batch_seconds").record(took);
    tracing::debug!(dataset, ?counts, "batch committed");
}

//! W3C trace context, and spans by the OpenTelemetry messaging conventions.

use std::collections::HashMap;

use lapse_events::{Message, trace_context};
use opentelemetry::global::get_text_map_propagator;
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

pub(crate) const TRACEPARENT: &str = "traceparent";

/// The `traceparent` of the current span.
pub fn current() -> Option<String> {
    let mut fields = HashMap::new();
    let context = Span::current().context();
    get_text_map_propagator(|propagator| propagator.inject_context(&context, &mut fields));
    fields.remove(TRACEPARENT)
}

pub(crate) fn processing(queue: &str, message: &Message) -> Span {
    let span = tracing::info_span!(
        "process",
        otel.name = format!("process {queue}"),
        otel.kind = "consumer",
        otel.status_code = tracing::field::Empty,
        messaging.system = "rabbitmq",
        messaging.operation.name = "process",
        "messaging.operation.type" = "process",
        messaging.destination.name = queue,
        messaging.rabbitmq.destination.routing_key = message.routing_key,
        messaging.message.id = message.message_id,
    );
    if let Some(parent) = message.trace_field(TRACEPARENT) {
        // Fails only when tracing is off.
        let _ = span.set_parent(trace_context(Some(parent), message.trace_field("tracestate")));
    }
    span
}

pub(crate) fn sending(
    exchange: &str,
    routing_key: &str,
    id: Option<&str>,
    parent: Option<String>,
) -> Span {
    let span = tracing::info_span!(
        parent: None,
        "send",
        otel.name = format!("send {exchange}"),
        otel.kind = "producer",
        otel.status_code = tracing::field::Empty,
        messaging.system = "rabbitmq",
        messaging.operation.name = "send",
        "messaging.operation.type" = "send",
        messaging.destination.name = exchange,
        messaging.rabbitmq.destination.routing_key = routing_key,
        messaging.message.id = id,
    );
    let _ = span.set_parent(trace_context(parent, None));
    span
}

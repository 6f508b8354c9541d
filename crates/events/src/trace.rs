use std::collections::HashMap;

use opentelemetry::Context;
use opentelemetry::global::get_text_map_propagator;

/// Reads the W3C fields `traceparent` and `tracestate`.
pub fn trace_context(parent: Option<String>, state: Option<String>) -> Context {
    let fields = [("traceparent", parent), ("tracestate", state)].into_iter();
    let fields: HashMap<_, _> =
        fields.filter_map(|(name, value)| Some((name.to_owned(), value?))).collect();
    get_text_map_propagator(|propagator| propagator.extract(&fields))
}

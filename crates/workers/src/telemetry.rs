//! JSON logs on standard output, and OTLP spans.

use std::io::{self, Write};

use lapse_policy::printable_json;
use opentelemetry::trace::TracerProvider;
use opentelemetry_otlp::SpanExporter;
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::resource::{EnvResourceDetector, ResourceDetector};
use opentelemetry_sdk::trace::SdkTracerProvider;
use tracing::Level;
use tracing_subscriber::filter::{FilterExt, filter_fn};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::{EnvFilter, Layer};

use crate::WrongCall;
use crate::settings::{optional, wrong};

/// Sends the last spans when dropped.
pub(crate) struct Telemetry(SdkTracerProvider);

impl Telemetry {
    /// Call it outside the async runtime: the exporter's HTTP client blocks.
    pub(crate) fn start(service: &str) -> anyhow::Result<Self> {
        let level = optional("RUST_LOG")?.unwrap_or_else(|| "info".to_owned());
        let level = EnvFilter::try_new(level).map_err(|cause| wrong("RUST_LOG", cause))?;
        let stated = EnvResourceDetector::new()
            .detect()
            .get(&"service.name".into())
            .map(|name| name.to_string());
        let service =
            optional("OTEL_SERVICE_NAME")?.or(stated).unwrap_or_else(|| service.to_owned());
        let mut provider = SdkTracerProvider::builder()
            .with_resource(Resource::builder().with_service_name(service).build());
        if let Some(exporter) = exporter()? {
            provider = provider.with_batch_exporter(exporter);
        }
        // Even with no exporter, outgoing events continue the publisher's trace.
        let provider = provider.build();
        opentelemetry::global::set_text_map_propagator(TraceContextPropagator::new());

        // Libraries log statements, notices and frames, which can hold rows and credentials.
        let is_own = |target: &str| target.starts_with("lapse");
        let logs = tracing_subscriber::fmt::layer().with_writer(|| LogLines);
        let logs = logs.json().flatten_event(true).with_span_list(false);
        let logs = logs.with_filter(level.and(filter_fn(move |site| is_own(site.target()))));
        let spans = tracing_opentelemetry::layer().with_tracer(provider.tracer("lapse"));
        let is_traced =
            filter_fn(move |site| is_own(site.target()) && *site.level() <= Level::INFO);
        let spans = spans.with_location(false).with_filter(is_traced);
        let subscriber = tracing_subscriber::registry().with(logs).with(spans);
        tracing::subscriber::set_global_default(subscriber)?;
        Ok(Self(provider))
    }
}

impl Drop for Telemetry {
    fn drop(&mut self) {
        if self.0.shutdown().is_err() {
            tracing::warn!("the last spans could not be sent");
        }
    }
}

/// Standard output, which is often a terminal. Each write is one whole line.
struct LogLines;

impl Write for LogLines {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        io::stdout().write_all(printable_json(&String::from_utf8_lossy(line)).as_bytes())?;
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stdout().flush()
    }
}

fn exporter() -> Result<Option<SpanExporter>, WrongCall> {
    let is = |variable, value| {
        optional(variable).map(|v| v.is_some_and(|v| v.eq_ignore_ascii_case(value)))
    };
    let Some((variable, endpoint)) = signal_setting("ENDPOINT")? else { return Ok(None) };
    if is("OTEL_SDK_DISABLED", "true")? || is("OTEL_TRACES_EXPORTER", "none")? {
        return Ok(None);
    }
    if !endpoint.starts_with("http://") && !endpoint.starts_with("https://") {
        return Err(wrong(&variable, "expected a URL like http://collector:4318"));
    }
    let protocol = signal_setting("PROTOCOL")?;
    if let Some((variable, _)) = protocol.filter(|(_, name)| name != "http/protobuf") {
        return Err(wrong(&variable, "Lapse speaks only http/protobuf, usually on port 4318"));
    }
    let invalid = "this, or another OTEL_EXPORTER_OTLP variable, is not valid";
    SpanExporter::builder().with_http().build().map(Some).map_err(|_| wrong(&variable, invalid))
}

/// The setting for traces, or else the one for all signals, with the variable that it came from.
fn signal_setting(name: &str) -> Result<Option<(String, String)>, WrongCall> {
    for signal in ["TRACES_", ""] {
        let variable = format!("OTEL_EXPORTER_OTLP_{signal}{name}");
        if let Some(value) = optional(&variable)? {
            return Ok(Some((variable, value)));
        }
    }
    Ok(None)
}

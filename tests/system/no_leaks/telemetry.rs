//! Logs and spans.

use opentelemetry_proto::tonic::trace::v1::Span;
use opentelemetry_proto::tonic::trace::v1::span::SpanKind;

use crate::support::*;

const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
const PUBLISHERS_SPAN: &str = "00f067aa0ba902b7";

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The names from the publisher's span down to this one, without the namespace.
fn path(spans: &[Span], span: &Span, world: &World) -> String {
    let above = match spans.iter().find(|other| other.span_id == span.parent_span_id) {
        Some(parent) => path(spans, parent, world),
        None => format!("{}-{}", hex(&span.trace_id), hex(&span.parent_span_id)),
    };
    format!("{above} > {}", span.name.replace(&format!("{}.", world.name), ""))
}

async fn publish_traced(world: &World, event: &Value) {
    let properties = with_headers(&[("traceparent", &format!("00-{TRACE}-{PUBLISHERS_SPAN}-01"))]);
    world
        .publish_raw(event["type"].as_str().unwrap(), event.to_string().as_bytes(), properties)
        .await;
}

#[tokio::test]
async fn one_trace_runs_from_the_publisher_through_retries_the_outbox_and_each_step() {
    let (mut world, collector) = (World::chat().await, Collector::start());
    world.set("OTEL_EXPORTER_OTLP_ENDPOINT", &collector.url);
    world.sabotage("AFTER DELETE ON sessions", 1).await;
    world.accept_warnings().await;
    let mut workers = world.start_all();
    publish_traced(&world, &erase(2)).await;
    let outgoing = world.expect_whole("account.erased", json!({})).await;
    world.deliver(&request(1)).await;
    workers.terminate();
    workers.exit_code().await;

    let spans = collector.spans();
    let paths: Vec<_> = spans.iter().map(|span| path(&spans, span, &world)).collect();
    let accepted = format!("{TRACE}-{PUBLISHERS_SPAN} > process accounts");
    assert_eq!(paths.iter().filter(|path| **path == accepted).count(), 2, "{paths:#?}");
    let run = format!("{accepted} > send internal > process timers");
    assert!(paths.contains(&format!("{run} > delete chat_messages")), "{paths:#?}");
    let named =
        |span: &&Span| outgoing["traceparent"] == format!("00-{TRACE}-{}-01", hex(&span.span_id));
    let sent = spans.iter().find(named).unwrap();
    assert_eq!(
        (path(&spans, sent, &world), sent.kind()),
        (format!("{run} > send events"), SpanKind::Producer)
    );
    let first = &spans[paths.iter().position(|path| *path == accepted).unwrap()];
    assert_eq!(first.kind(), SpanKind::Consumer);
    assert_mentions(format!("{:?}", first.attributes), "erasure.requested");
    assert!(
        paths.iter().any(|path| path.ends_with("process accounts") && !path.starts_with(TRACE))
    );
}

#[tokio::test]
async fn an_erasure_a_month_later_links_back_to_its_request() {
    let (mut world, collector) = (World::chat().await, Collector::start());
    world.set("OTEL_EXPORTER_OTLP_ENDPOINT", &collector.url);
    let mut workers = world.start_all();
    publish_traced(&world, &request(2)).await;
    world.expect("account.deletion_scheduled", json!({})).await;
    world.move_clock("31 days").await;
    world.run_job("purge-deleted-accounts").await;
    workers.terminate();
    workers.exit_code().await;

    let spans = collector.spans();
    let erased = spans.iter().find(|span| span.name == "erased account").unwrap();
    let request = spans.iter().find(|span| hex(&span.parent_span_id) == PUBLISHERS_SPAN).unwrap();
    assert_ne!(erased.trace_id, request.trace_id);
    assert_eq!(
        (&erased.links[0].trace_id, &erased.links[0].span_id),
        (&request.trace_id, &request.span_id)
    );
}

#[tokio::test]
async fn work_goes_on_while_the_collector_takes_a_request_and_never_answers() {
    let (mut world, silent) =
        (World::chat().await, std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    world.set("OTEL_EXPORTER_OTLP_ENDPOINT", format!("http://{}", silent.local_addr().unwrap()));
    // An export that outlasts the test, and a buffer that is soon full.
    world.set("OTEL_EXPORTER_OTLP_TIMEOUT", 600_000);
    world.set("OTEL_BSP_MAX_QUEUE_SIZE", 2);
    world.set("OTEL_BSP_SCHEDULE_DELAY", 1);
    let _workers = world.start_all();
    world.deliver(&request(1)).await;
    let _export = silent.accept().unwrap();
    world.erase_now(2).await;
    world.run_job("purge-chat-history").await;
    assert_eq!(world.ids("chat_messages").await, "112 312 412 422 522");
}

#[tokio::test]
async fn no_row_content_or_credential_reaches_logs_spans_events_or_the_ledger() {
    let (mut world, collector) = (World::chat().await, Collector::start());
    world.set("OTEL_EXPORTER_OTLP_ENDPOINT", &collector.url);
    world.set("RUST_LOG", "trace");
    // Three ways in which PostgreSQL quotes a row: in a detail, a message and a notice.
    world
        .sql(
            "ALTER TABLE users ADD CHECK (id <> 1 OR NOT login_disabled);
             CREATE FUNCTION blab() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                 RAISE WARNING 'changing %', OLD;
                 IF OLD.id = 2 THEN RETURN OLD.email::integer; END IF;
                 IF TG_OP = 'DELETE' THEN RAISE '% stays', OLD USING ERRCODE = '23503'; END IF;
                 RETURN NEW;
             END $$;
             CREATE TRIGGER blab BEFORE UPDATE OR DELETE ON users FOR EACH ROW EXECUTE FUNCTION blab()",
        )
        .await;
    let mut workers = world.start_all();

    let mut seen = String::new();
    let misplaced = with(request(5), "data.actor.role", json!("user5@example.com"));
    for event in [request(1), request(2), request("user4@example.com"), misplaced] {
        world.publish(&event).await;
        seen += &world.dead_letter("accounts").await.reason();
    }
    world.deliver(&request(3)).await;
    world.move_clock("31 days").await;
    world.publish(&timer("purge-deleted-accounts")).await;
    seen += &world.expect("job.failed", json!({})).await.to_string();
    workers.terminate();
    workers.exit_code().await;

    assert!(workers.log_lines().iter().any(|line| line["level"] == "DEBUG"));
    assert!(!collector.spans().is_empty());
    seen += &format!("{} {:?}", workers.output(), collector.spans());
    seen += &world.whole_ledger().await;
    for secret in ["example.com", "User 3", "An old message", &world.servers.password] {
        assert!(!seen.contains(secret), "{secret} is in {seen}");
    }
}

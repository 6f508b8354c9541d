//! Logs and spans.

use opentelemetry_proto::tonic::trace::v1::span::SpanKind;

use crate::support::*;

const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
const PUBLISHERS_SPAN: &str = "00f067aa0ba902b7";

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[tokio::test]
async fn spans_and_outgoing_events_continue_the_publishers_trace() {
    let (mut world, collector) = (World::chat().await, Collector::start());
    world.set("OTEL_EXPORTER_OTLP_ENDPOINT", &collector.url);
    let mut accounts = world.start("accounts");
    let properties = with_headers(&[("traceparent", &format!("00-{TRACE}-{PUBLISHERS_SPAN}-01"))]);

    let body = request(1).to_string();
    world.publish_raw("account.deletion_requested", body.as_bytes(), properties).await;
    let outgoing = world.expect_whole("account.deletion_scheduled", json!({})).await;
    world.deliver(&request(2)).await;
    accounts.terminate();
    accounts.exit_code().await;

    let (continued, others): (Vec<_>, Vec<_>) =
        collector.spans().into_iter().partition(|span| hex(&span.trace_id) == TRACE);
    let ([span], [_]) = (&continued[..], &others[..]) else { panic!("{continued:?} {others:?}") };
    assert_eq!(hex(&span.parent_span_id), PUBLISHERS_SPAN);
    assert_eq!(span.name, format!("process {}.accounts", world.name));
    assert_eq!(span.kind(), SpanKind::Consumer);
    assert_mentions(format!("{:?}", span.attributes), "account.deletion_requested");
    assert_eq!(outgoing["traceparent"], format!("00-{TRACE}-{}-01", hex(&span.span_id)));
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
    seen += &world
        .list(
            "query_to_xml(format('TABLE lapse.%I', tablename), true, true, '')::text
             FROM pg_tables WHERE schemaname = 'lapse'",
        )
        .await;
    for secret in ["example.com", "User 3", "An old message", &world.servers.password] {
        assert!(!seen.contains(secret), "{secret} is in {seen}");
    }
}

//! /healthz, /readyz and /metrics.

use crate::support::*;

const QUERIES: &str = concat!(
    include_str!("../../../deploy/monitoring/dashboard.json"),
    include_str!("../../../deploy/helm/lapse/alerts.yaml")
);

async fn shows(process: &Process, path: &str, part: &str) -> (u16, String) {
    eventually(part, async || Some(process.get(path).await).filter(|(_, body)| body.contains(part)))
        .await
}

#[tokio::test]
async fn a_worker_that_loses_a_server_is_alive_but_not_ready() {
    let mut world = World::chat().await;
    let (database, broker) = (world.proxy_to_database(), world.proxy_to_broker());
    world.set("LAPSE_HTTP_ADDR", "nonsense");
    world.run("lapse-accounts", &[]).fails(2, "LAPSE_HTTP_ADDR");
    world.set("LAPSE_HTTP_ADDR", "127.0.0.1:0");
    let worker = world.start("accounts");
    for (proxy, server) in [(&broker, "RabbitMQ"), (&database, "PostgreSQL")] {
        assert_eq!(shows(&worker, "/readyz", "ok").await.0, 200);
        proxy.cut();
        assert_eq!(shows(&worker, "/readyz", server).await.0, 503);
        assert_eq!(worker.get("/healthz").await.0, 200);
        let down = format!("lapse_server_up{{server=\"{}\"}} 0", server.to_lowercase());
        shows(&worker, "/metrics", &down).await;
        proxy.mend();
    }
}

/// A scrape after a purge, a request, a failed job, a pause and a year with no job.
pub async fn eventful_metrics() -> (World, String) {
    let mut world = World::chat().await;
    world.set("LAPSE_HTTP_ADDR", "127.0.0.1:0");
    world.sql("INSERT INTO users VALUES (987654321, 'a', 'b')").await;
    let workers = world.start_all();
    world.run_job("purge-chat-history").await;
    world.deliver(&request(987654321)).await;
    world.sabotage("AFTER DELETE ON audit_logs", 99).await;
    world.run_job("anonymize-audit-logs").await;
    world.publish(&timer("purge-old-audit-logs")).await;
    world.expect("job.failed", json!({})).await;
    world.lapse(&["pause"]).succeeds();
    world.move_clock("1 year").await;

    // A scrape leaves out a server that is slow to answer it.
    let is_whole = |text: &String| {
        text.contains("lapse_dead_letters{queue=\"timers\"} 1")
            && text.contains("lapse_policy_version")
    };
    let metrics =
        eventually("the metrics", async || Some(workers.get("/metrics").await.1).filter(is_whole))
            .await;
    (world, metrics)
}

#[tokio::test]
async fn metrics_tell_what_happened_name_no_id_and_cover_the_dashboard_and_the_alerts() {
    let (_world, metrics) = eventful_metrics().await;
    for line in [
        r#"lapse_rows_total{dataset="chat_messages",action="deleted"} 6"#,
        r#"lapse_deliveries_total{queue="timers",outcome="failed"} 3"#,
        r#"lapse_job_failed{name="purge-old-audit-logs"} 1"#,
        r#"lapse_job_failed{name="purge-chat-history"} 0"#,
        r#"lapse_job_late_seconds{name="purge-chat-history"} 31"#,
        r#"lapse_erasures{state="overdue"} 1"#,
        r#"lapse_deletion_blocked{cause="pause"} 1"#,
        r#"lapse_deletion_blocked{cause="dead_letter"} 0"#,
    ] {
        assert_mentions(&metrics, line);
    }
    assert!(!metrics.contains("987654321"));

    fn words(text: &str) -> impl Iterator<Item = &str> {
        text.split(|c: char| !c.is_alphanumeric() && c != '_')
    }
    let queried: Vec<_> = words(QUERIES).filter(|word| word.starts_with("lapse_")).collect();
    assert!(queried.len() > 15);
    for name in queried {
        assert!(metrics.lines().any(|line| words(line).next() == Some(name)), "{name}");
    }
}

#[tokio::test]
async fn counters_are_there_at_zero_before_any_work_so_that_the_first_purge_shows() {
    let mut world = World::chat().await;
    world.set("LAPSE_HTTP_ADDR", "127.0.0.1:0");
    let worker = world.start("timers");
    let (_, metrics) = shows(&worker, "/metrics", "lapse_ready 1").await;
    for series in [
        r#"lapse_rows_total{dataset="chat_messages",action="deleted"}"#,
        r#"lapse_deliveries_total{queue="timers",outcome="failed"}"#,
        r#"lapse_delivery_seconds_count{queue="timers"}"#,
        r#"lapse_batch_seconds_bucket{le="+Inf"}"#,
    ] {
        assert_mentions(&metrics, &format!("{series} 0\n"));
    }
}

#[tokio::test]
async fn the_probes_recover_from_a_connection_that_went_silent_during_a_scrape() {
    let mut world = World::chat().await;
    world.set("LAPSE_HTTP_ADDR", "127.0.0.1:0");
    let database = world.proxy_to_database();
    let worker = world.start("accounts");
    shows(&worker, "/readyz", "ok").await;
    // Only a scrape reads this view of the pause.
    world
        .sql(
            "CREATE SEQUENCE gate; ALTER TABLE lapse.pause RENAME TO own_pause; GRANT SELECT ON gate TO lapse;
             CREATE FUNCTION stall() RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN
                 WHILE NOT (SELECT is_called FROM gate) LOOP PERFORM pg_sleep(0.01); END LOOP;
                 RETURN false;
             END $$;
             CREATE VIEW lapse.pause AS SELECT now() AS since, '' AS reason WHERE stall();
             GRANT SELECT ON lapse.pause TO lapse",
        )
        .await;
    shows(&worker, "/metrics", "lapse_server_up{server=\"postgresql\"} 0").await;

    database.silence();
    world.sql("SELECT nextval('gate')").await;

    shows(&worker, "/readyz", "ok").await;
}

#[tokio::test]
async fn scrapes_share_a_broker_connection_and_follow_a_new_policy() {
    let mut world = World::chat().await;
    world.set("LAPSE_HTTP_ADDR", "127.0.0.1:0");
    let broker = world.proxy_to_broker();
    let worker = world.start("accounts");
    shows(&worker, "/readyz", "ok").await;
    shows(&worker, "/metrics", "lapse_policy_version 1").await;

    // A scrape that times out on a slow machine gives its connection up.
    eventually("a scrape with no new connection", async || {
        let before = broker.connections();
        shows(&worker, "/metrics", "lapse_server_up{server=\"rabbitmq\"} 1").await;
        (broker.connections() == before).then_some(())
    })
    .await;

    world.set_up(&format!("{CHAT_POLICY}# changed")).succeeds();
    shows(&worker, "/metrics", "lapse_policy_version 2").await;
}

//! `lapse status`, `/readyz` and the gauges never say that all is well when it isn't.

use super::poison;
use crate::support::*;

const END_SESSIONS: &str = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = current_database() AND usename = 'lapse'";

#[tokio::test]
async fn a_run_that_gets_nowhere_is_named_with_its_last_error() {
    let (mut world, workers) = World::of_notes(&poison("id = 7", "PERFORM 1 / 0")).await;
    drop(workers);
    world.set("LAPSE_RETRIES", 5);
    world.set("LAPSE_RETRY_DELAY_MS", 300_000);
    let workers = world.start_all();
    world.publish(&timer("purge")).await;
    world.until("last_error IS NOT NULL FROM lapse.runs WHERE work ? 'job'").await;
    world.until_all_is_well().await;

    world.move_clock("3 minutes").await;

    let (problem, run) = (
        world.problem("has not advanced for 3 minutes").await,
        world.ids("lapse.runs WHERE work ? 'job'").await,
    );
    for words in [&run, "the job purge", "22012"] {
        assert_mentions(&problem, words);
    }
    assert_mentions(workers.get("/metrics").await.1, "lapse_stalled{queue=\"timers\"} 1");
}

#[tokio::test]
async fn passes_that_only_meet_a_lock_are_no_progress_and_a_deferral_is_no_stall() {
    let (world, _workers) = World::of_notes("").await;
    world.deliver(&hold("case", json!({ "account_id": 9 }))).await;
    world.publish(&emergency(rows("notes", [9]))).await;
    world.expect("erasure.deferred", json!({})).await;
    let lock = world.keep_open("SELECT FROM notes WHERE id = 7 FOR UPDATE").await;
    world.publish(&timer("purge")).await;
    world.problem("are locked").await;

    world.move_clock("3 minutes").await;

    let turn = world.list("turn FROM lapse.runs WHERE work ? 'job'").await;
    world.until(&format!("turn > {turn} + 1 FROM lapse.runs WHERE work ? 'job'")).await;
    assert_mentions(world.problem("has not advanced").await, "rows of `notes` are locked");
    drop(lock);
    world.until_all_is_well().await;
    assert_eq!(world.ids("notes").await, "9 109 209");
}

#[tokio::test]
async fn a_message_that_waits_out_an_outage_is_named_and_so_is_a_consumer_that_is_cut_off() {
    let (mut world, smtp) = (World::covis_with_files().await, Smtp::start());
    let route = Proxy::to(smtp.port);
    route.cut();
    world.set("SMTP_URL", format!("smtp://127.0.0.1:{}", route.port));
    let database = world.proxy_to_database();
    let _workers = world.start_all();
    world.undo_set();
    world.publish(&request(1)).await;
    world.until("last_error IS NOT NULL FROM lapse.consumers WHERE queue = 'notifier'").await;
    database.cut();

    world.sql("UPDATE lapse.consumers SET busy_since = busy_since - interval '3 minutes'").await;

    assert_mentions(
        world.problem("a message of the notifier queue has not advanced").await,
        "SMTP_URL",
    );
    world.sql("UPDATE lapse.consumers SET seen_at = seen_at - interval '3 minutes'").await;
    world.problem("the consumers of the accounts queue don't report").await;
    [route, database].iter().for_each(Proxy::mend);
    world.until_all_is_well().await;
}

#[tokio::test]
async fn a_read_only_database_is_reported_and_workers_leave_its_sessions() {
    let (world, workers) = World::of_notes("").await;
    world.until_all_is_well().await;
    let alter = async |change: &str| {
        world.sql(&format!("ALTER ROLE lapse IN DATABASE {} {change}", world.name)).await
    };
    alter("SET default_transaction_read_only = on").await;
    world.sql(END_SESSIONS).await;

    world.publish(&hold("case", json!({ "account_id": 2 }))).await;

    world.problem("the database takes no writes").await;
    let refusal = (503, "PostgreSQL takes no writes\n".to_owned());
    eventually("no readiness", async || (workers.get("/readyz").await == refusal).then_some(()))
        .await;
    assert_mentions(workers.get("/metrics").await.1, "lapse_database_writable 0");
    workers.logged("waiting out an outage", 2).await;
    alter("RESET default_transaction_read_only").await;
    world.expect("hold.confirmed", json!({})).await;
    assert_eq!(workers.get("/readyz").await.0, 200);
    assert_eq!(world.count("lapse.write_probes").await, 0);
}

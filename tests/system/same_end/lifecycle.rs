//! Workers that stop, die, lose a server, or need TLS.

use crate::support::*;

const SURVIVORS: &str = "112 212 312 412 422 522";
/// Some batches commit, of whatever size the machine's speed gives them, and one stops at the gate.
const A_LATER_BATCH: &str = "BEFORE DELETE ON chat_messages FOR EACH ROW WHEN (OLD.id = 1020)";

async fn world_with_six_batches() -> World {
    let mut world = World::chat().await;
    world.set("LAPSE_BATCH_ROWS", 10);
    world.sql(&old_messages(50)).await;
    world
}

#[tokio::test]
async fn on_sigterm_a_worker_finishes_its_batch_and_another_goes_on_from_there() {
    let world = world_with_six_batches().await;
    let gate = world.close_gate(A_LATER_BATCH).await;
    let (mut timers, _holds) = (world.start("timers"), world.start("holds"));
    world.publish(&timer("purge-chat-history")).await;
    gate.reached().await;

    let before = world.count("chat_messages").await;
    timers.terminate();
    timers.logged("stopping", 1).await;
    gate.open().await;

    assert_eq!(timers.exit_code().await, Some(0));
    assert!((1..=10).contains(&(before - world.count("chat_messages").await)), "just one batch");
    let _timers = world.start("timers");
    world.expect("job.completed", json!({ "deleted": 56 })).await;
    assert_eq!(world.ids("chat_messages").await, SURVIVORS);
}

#[tokio::test]
async fn a_worker_killed_in_a_batch_is_replaced_and_the_counts_stay_exact() {
    let world = world_with_six_batches().await;
    let gate = world.close_gate(A_LATER_BATCH).await;
    let workers = world.start_all();
    world.publish(&timer("purge-chat-history")).await;
    gate.reached().await;

    let before = world.count("chat_messages").await;
    drop(workers);
    gate.open().await;

    assert!(before <= 62 - 10 && world.count("chat_messages").await == before);
    let _workers = world.start_all();
    world.expect("job.completed", json!({ "deleted": 56 })).await;
    assert_eq!(world.ids("chat_messages").await, SURVIVORS);
}

#[tokio::test]
async fn an_outage_of_postgresql_pauses_consuming_and_uses_up_no_retries() {
    let mut world = World::chat().await;
    let proxy = world.proxy_to_database();
    world.set("LAPSE_RETRIES", 0);
    let accounts = world.start("accounts");
    world.deliver(&request(1)).await;

    proxy.cut();
    world.publish(&request(2)).await;
    accounts.logged("waiting out an outage", 2).await;
    proxy.mend();

    world.expect("account.deletion_scheduled", json!({ "account_id": "2" })).await;
    assert_eq!(world.ids("sessions").await, "31 41 42 52");
    assert!(world.dead_letter_now("accounts").await.is_none());
}

#[tokio::test]
async fn what_commits_during_an_outage_of_rabbitmq_is_published_after_it() {
    let mut world = World::chat().await;
    let proxy = world.proxy_to_broker();
    let gate = world.close_gate("BEFORE DELETE ON sessions FOR EACH ROW").await;
    let accounts = world.start("accounts");
    world.until("NOT EXISTS (TABLE lapse.outbox)").await;
    world.publish(&request(1)).await;
    gate.reached().await;

    proxy.cut();
    gate.open().await;
    accounts.logged("can't relay the outbox yet", 1).await;
    assert_mentions(world.list("event_type FROM lapse.outbox").await, "account.deletion_scheduled");
    world.publish(&request(2)).await;
    proxy.mend();

    for account in ["1", "2"] {
        world.expect("account.deletion_scheduled", json!({ "account_id": account })).await;
    }
    accounts.logged("duplicate", 1).await;
    assert_eq!(world.unclaimed("account.deletion_scheduled").await, 0);
    assert_eq!(world.ids("sessions").await, "31 41 42 52");
}

#[tokio::test]
async fn a_worker_that_starts_before_its_servers_waits_for_them() {
    let mut world = World::chat().await;
    let (database, broker) = (world.proxy_to_database(), world.proxy_to_broker());
    database.cut();
    broker.cut();

    let (accounts, mut impatient) = (world.start("accounts"), world.start("holds"));
    impatient.logged("waiting for the server in DATABASE_URL", 1).await;
    impatient.terminate();
    assert_eq!(impatient.exit_code().await, Some(0));
    database.mend();
    accounts.logged("waiting for the server in AMQP_URL", 1).await;
    broker.mend();

    world.deliver(&request(1)).await;
    assert_eq!(world.ids("sessions").await, "21 31 41 42 52");
}

#[tokio::test]
async fn both_servers_are_reached_over_tls_and_only_with_a_trusted_certificate() {
    let mut world = World::chat().await;
    let url = world.servers.database_url("lapse", world.servers.postgres_port, &world.name);
    let authority = world.servers.ca_file.clone();

    world.set("DATABASE_URL", format!("{url}?sslmode=verify-full"));
    world.run("lapse-accounts", &[]).fails(1, "DATABASE_URL").fails(1, "certificate");
    world.set(
        "DATABASE_URL",
        format!("{url}?sslmode=verify-full&sslrootcert={authority}&application_name=own"),
    );
    world.set("AMQP_URL", world.servers.amqp_url("amqps", world.servers.amqps_port));
    world.run("lapse-accounts", &[]).fails(1, "AMQP_URL").fails(1, "certificate");
    world.set("LAPSE_AMQP_CA_FILE", authority);
    let _accounts = world.start("accounts");

    world.publish(&request(1)).await;

    world.expect("account.deletion_scheduled", json!({ "account_id": "1" })).await;
    let encrypted = "DISTINCT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid)
                     WHERE application_name = 'own' AND datname = current_database() AND query <> ''";
    assert_eq!(world.list(encrypted).await, "true");
}

#[tokio::test]
async fn an_event_that_the_broker_never_confirmed_stays_in_the_outbox() {
    let mut world = World::chat().await;
    let proxy = world.proxy_to_broker();
    let gate = world.close_gate("BEFORE DELETE ON sessions FOR EACH ROW").await;
    let accounts = world.start("accounts");
    world.expect("policy.changed", json!({})).await;
    world.publish(&request(1)).await;
    gate.reached().await;
    proxy.stall();
    gate.open().await;
    accounts.logged("can't relay the outbox yet", 1).await;
    proxy.cut();
    proxy.mend();
    world.expect("account.deletion_scheduled", json!({ "account_id": "1" })).await;
}

#[tokio::test]
async fn a_frozen_worker_loses_the_fence_and_deletes_nothing_when_it_wakes() {
    let world = World::chat().await;
    let gate = world.close_gate("BEFORE DELETE ON chat_messages FOR EACH ROW").await;
    let (timers, holds) = (world.start("timers"), world.start("holds"));
    world.publish(&timer("purge-chat-history")).await;
    gate.reached().await;
    timers.signal("STOP");
    gate.open().await;
    // As a worker whose connection stalls in mid-statement, where no idle time-out runs.
    let url = world.servers.database_url("lapse", world.servers.postgres_port, &world.name);
    let [stalled, bystander] = [(); 2].map(|()| sqlx::PgPool::connect_lazy(&url).unwrap());
    let (mut stalled, mut bystander) =
        (stalled.begin().await.unwrap(), bystander.begin().await.unwrap());
    let take_fence = "SELECT pg_advisory_xact_lock_shared(x'6c617073'::integer, 1)";
    sqlx::raw_sql(take_fence).execute(&mut *stalled).await.unwrap();

    world.deliver(&hold("case", json!({ "account_id": 3 }))).await;
    holds.logged("ended a frozen worker's sessions", 1).await;
    sqlx::raw_sql("SELECT").execute(&mut *bystander).await.unwrap();
    timers.signal("CONT");
    world.expect("job.completed", json!({ "deleted": 5 })).await;
    assert_eq!(world.ids(OLD_MESSAGES).await, "311");
}

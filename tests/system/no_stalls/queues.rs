//! No queue waits for a listener or for the application, and waiting costs little.

use super::poison;
use crate::support::*;

#[tokio::test]
async fn a_full_listener_stops_no_erasure_and_floods_nobody() {
    let (world, _workers) = World::of_notes("").await;
    world.add_full_listener("account.*").await;

    world.schedule(1..=30).await;
    world.erase_now(31).await;

    assert_eq!(world.ids("users WHERE id > 29 AND id < 33").await, "30 32");
    world.problem("a queue refuses `account.deletion_scheduled`, so 30 message(s) wait").await;
    world.until("max(refusals) > 2 FROM lapse.outbox").await;
    assert_eq!(
        world.list("DISTINCT route FROM lapse.outbox").await,
        "account.deletion_scheduled account.erased"
    );
    world.remove_full_listener().await;
    let copies = world.unclaimed("account.deletion_scheduled").await;
    assert!((60..70).contains(&copies), "{copies}");
    assert_eq!(
        [
            world.claim_all("account.deletion_scheduled").await,
            world.unclaimed("event.accepted").await
        ],
        [30, 31]
    );
    world.until_all_is_well().await;
}

#[tokio::test]
async fn a_listener_that_never_confirms_holds_up_only_its_own_events() {
    let (world, _workers) = World::of_notes("").await;
    world.add_full_listener("account.deletion_scheduled").await;
    let tell_queue = |verb: &str| {
        let queue = format!(
            "rabbit_amqqueue:lookup(rabbit_misc:r(<<\"/\">>, queue, <<\"{}.full\">>))",
            world.name
        );
        world.servers.control(&[
            "rabbitmqctl",
            "eval",
            &format!("sys:{verb}(amqqueue:get_pid(element(2, {queue})))."),
        ]);
    };
    tell_queue("suspend");

    world.schedule(1..=1).await;
    world.erase_now(2).await;

    world.problem("a queue refuses `account.deletion_scheduled`").await;
    assert_eq!(world.ids("users WHERE id < 4").await, "1 3");
    tell_queue("resume");
    world.remove_full_listener().await;
    assert_eq!(world.unclaimed("event.accepted").await, 2);
}

#[tokio::test]
async fn a_cancellation_that_meets_a_lock_keeps_no_hold_waiting_and_still_wins() {
    let (world, _workers) = World::of_notes("").await;
    world.schedule(7..=8).await;
    let lock = world.keep_open("UPDATE users SET off = off WHERE id = 7").await;

    world.publish(&cancel(7)).await;
    world.deliver(&hold("case", json!({ "account_id": 9 }))).await;

    assert_mentions(
        world.problem("account.deletion_cancelled that is being retried").await,
        "account 7",
    );
    world.run_job("accounts").await;
    assert_eq!(world.ids("notes WHERE id BETWEEN 7 AND 9").await, "7 9");
    drop(lock);
    world.expect("account.reinstated", json!({ "account_id": "7" })).await;
    assert_eq!(world.ids("users WHERE id BETWEEN 7 AND 9 AND NOT off").await, "7 9");
    world.until_all_is_well().await;
}

#[tokio::test]
async fn a_migration_that_has_locked_every_table_keeps_no_hold_waiting() {
    let (world, workers) = World::of_notes(
        "ALTER TABLE users ADD CHECK (id > 0), ADD twice int GENERATED ALWAYS AS (id * 2) STORED;",
    )
    .await;
    world.schedule(7..=7).await;
    drop(workers);
    let holds = world.start("holds");
    holds.logged("consuming", 1).await;
    let lock = world.keep_open("LOCK users, notes").await;

    world.publish(&cancel(7)).await;
    world.publish(&hold("case", json!({ "account_id": 9 }))).await;

    world.expect("hold.confirmed", json!({})).await;
    drop(lock);
    world.expect("account.reinstated", json!({ "account_id": "7" })).await;
}

#[tokio::test]
async fn a_cancellation_that_fails_blocks_its_account_until_it_is_a_dead_letter_and_beyond() {
    let (mut world, workers) = World::of_notes("").await;
    world.schedule(7..=8).await;
    drop(workers);
    world.sabotage("BEFORE UPDATE ON users FOR EACH STATEMENT", 99).await;
    world.set("LAPSE_RETRIES", 1);
    world.set("LAPSE_RETRY_DELAY_MS", 4000);
    let _workers = world.start_all();

    world.publish(&cancel(7)).await;
    world.deliver(&hold("case", json!({ "account_id": 9 }))).await;

    assert_eq!(
        world.count("lapse.blockers WHERE is_narrowed AND retried_since IS NOT NULL").await,
        1
    );
    world.problem("a dead account.deletion_cancelled blocks").await;
    world.run_job("accounts").await;
    assert_eq!(
        [
            world.ids("users WHERE id IN (7, 8)").await,
            world.count("lapse.blockers").await.to_string()
        ],
        ["7", "1"]
    );
}

#[tokio::test]
async fn a_cancellation_that_is_refused_in_its_retry_leaves_no_blocker() {
    let (world, _workers) = World::of_notes(&poison("id = 7", "RAISE 'no'")).await;
    world.publish(&erase(7)).await;
    world.expect("erasure.stopped", json!({})).await;
    let (lock, event) = (world.keep_open("SELECT FROM lapse.subjects FOR UPDATE").await, cancel(7));
    world.publish(&event).await;
    world.until("count(*) = 1 FROM lapse.blockers").await;

    drop(lock);

    world.expect("request.refused", json!({ "event_id": event["id"] })).await;
    assert_eq!(world.count("lapse.blockers WHERE closed_at IS NULL").await, 0);
}

#[tokio::test]
async fn paused_runs_take_no_turns() {
    let (world, _workers) = World::of_notes("").await;
    world.call("pause").succeeds();
    for event in [timer("purge"), erase(1)] {
        world.publish(&event).await;
    }
    let paused = "FROM lapse.runs WHERE waits_for = 'pause'";

    world
        .until(&format!(
            "count(*) = 2 {paused} AND wake_at < clock_timestamp() - interval '1 second'"
        ))
        .await;

    assert_eq!(
        [world.list(&format!("turn {paused}")).await, world.count("notes").await.to_string()],
        ["1 1", "120"]
    );
    world.call("resume").succeeds();
    world.expect("account.erased", json!({})).await;
    world.expect("job.completed", json!({})).await;
}

#[tokio::test]
async fn large_events_do_not_pile_up_in_memory() {
    let mut world = World::chat().await;
    let body = with(request(1), "data.note", json!("x".repeat(4 << 20))).to_string();
    for _ in 0..40 {
        world.publish_raw("account.deletion_requested", body.as_bytes(), Default::default()).await;
    }
    world.set("RUST_LOG", "off");

    let worker = world.start("accounts");

    world.dead_letters("accounts", 40).await;
    let megabytes = worker.peak_memory().unwrap();
    assert!(megabytes < 120, "{megabytes} MB");
}

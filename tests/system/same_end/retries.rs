//! Failures that may pass.

use crate::support::*;

#[tokio::test]
async fn a_failure_that_passes_is_retried_until_the_event_applies() {
    let world = World::chat().await;
    world.sabotage("AFTER DELETE ON sessions", 2).await;
    let accounts = world.start("accounts");

    world.publish(&request(1)).await;

    world.expect("account.deletion_scheduled", json!({ "account_id": "1" })).await;
    accounts.logged("will retry", 2).await;
    assert_eq!(world.ids("sessions").await, "21 31 41 42 52");
    assert_eq!(world.unclaimed("account.deletion_scheduled").await, 0);
    assert!(world.dead_letter_now("accounts").await.is_none());
}

#[tokio::test]
async fn a_failure_that_lasts_ends_in_the_dlq_with_nothing_half_done_and_can_be_replayed() {
    let world = World::chat().await;
    world.sabotage("AFTER DELETE ON sessions", 3).await;
    let _accounts = world.start("accounts");
    let (before, event) = (world.all_rows().await, request(1));

    world.publish(&event).await;

    let letter = world.dead_letter("accounts").await;
    assert_eq!(letter.body, event.to_string().as_bytes());
    assert_eq!(letter.header("lapse-attempts"), "3");
    assert_eq!(world.list("last_value FROM attempts").await, "3");
    assert_mentions(letter.reason(), "a trigger or function failed");
    assert_eq!(world.all_rows().await, before);
    assert_eq!(world.unclaimed("account.deletion_scheduled").await, 0);

    world.replay("accounts", letter).await;

    world.expect("account.deletion_scheduled", json!({ "account_id": "1" })).await;
    assert_eq!(world.ids("sessions").await, "21 31 41 42 52");
}

#[tokio::test]
async fn a_message_that_waits_for_its_retry_holds_up_no_other() {
    let mut world = World::chat().await;
    world.set("LAPSE_PREFETCH", 1);
    world.set("LAPSE_RETRY_DELAY_MS", 300_000);
    world.sabotage("AFTER DELETE ON sessions", 1).await;
    let _accounts = world.start("accounts");

    world.publish(&request(1)).await;
    world.deliver(&request(2)).await;

    assert_eq!(world.ids("sessions").await, "11 31 41 42 52");
}

#[tokio::test]
async fn a_job_that_fails_says_so_and_its_replay_goes_on_with_the_same_run() {
    let world = World::chat().await;
    world.sql("DELETE FROM chat_messages WHERE id = 212").await;
    world.sabotage("AFTER DELETE ON chat_threads", 3).await;
    let _workers = world.start_all();

    world.publish(&timer("purge-chat-history")).await;

    let failed = world.expect("job.failed", json!({ "job": "purge-chat-history" })).await;
    assert_eq!(world.count("chat_threads").await, 6);
    world.replay("timers", world.dead_letter("timers").await).await;
    world.expect("job.completed", json!({ "run_id": failed["run_id"], "deleted": 7 })).await;
    assert_eq!(world.ids("chat_threads").await, "11 31 41 42 52");
}

#[tokio::test]
async fn a_hold_that_is_being_retried_is_not_overtaken_by_a_purge() {
    let mut world = World::chat().await;
    world.set("LAPSE_RETRY_DELAY_MS", 400);
    world.sabotage("AFTER INSERT ON lapse.holds", 2).await;
    let _workers = world.start_all();

    world.publish(&hold("case", json!({ "account_id": 3 }))).await;
    world.run_job("purge-chat-history").await;

    assert_eq!(world.ids(OLD_MESSAGES).await, "311");
    world.expect("hold.confirmed", json!({})).await;
    assert_eq!(world.list("last_value FROM attempts").await, "3");
    assert_eq!(world.list("closed_reason FROM lapse.blockers").await, "the event was applied");
}

//! The fence and the barrier.

use crate::support::*;

#[tokio::test]
async fn a_hold_that_arrives_during_a_batch_loses_nothing_once_it_has_committed() {
    let mut world = World::chat().await;
    world.set("LAPSE_BATCH_ROWS", 10);
    world.sql(&old_messages(50)).await;
    // Counts user 3's messages from inside the transaction that records the hold.
    world
        .sql(
            "CREATE TABLE witness (messages bigint);
             CREATE FUNCTION testify() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN
                 INSERT INTO witness SELECT count(*) FROM chat_messages WHERE thread_id = 31;
                 RETURN NULL;
             END $$;
             CREATE CONSTRAINT TRIGGER testify AFTER INSERT ON lapse.holds INITIALLY DEFERRED
             FOR EACH ROW EXECUTE FUNCTION testify()",
        )
        .await;
    let gate = world.close_gate("BEFORE DELETE ON chat_messages FOR EACH ROW").await;
    let _workers = world.start_each();
    world.publish(&timer("purge-chat-history")).await;
    gate.reached().await;

    world.publish(&hold("case", json!({ "account_id": 3 }))).await;
    world.until(&format!("EXISTS (TABLE witness) OR {WAITS_AT_THE_FENCE}")).await;
    gate.open().await;

    world.expect("job.completed", json!({})).await;
    let left = world.count("chat_messages WHERE thread_id = 31").await;
    assert_eq!(world.list("messages FROM witness").await, left.to_string());
    assert!(left >= 52 - 5, "only the batch in flight, half of it user 3's, came before the hold");
    assert_eq!(world.ids("chat_messages WHERE thread_id <> 31").await, "112 212 412 422 522");
}

#[tokio::test]
async fn a_batch_that_starts_while_a_hold_is_committing_sees_it() {
    let world = World::chat().await;
    let _workers = world.start_each();
    // What the holds worker does, but slowly: that worker must stay free to pass the run's marker.
    let mut blocking = world.database.begin().await.unwrap();
    sqlx::raw_sql(
        "SELECT pg_advisory_xact_lock(x'6c617073'::integer, 1);
         INSERT INTO lapse.holds (hold_id) VALUES ('case');
         INSERT INTO lapse.hold_targets (hold_id, dataset, row_id) VALUES ('case', 'users', '3')",
    )
    .execute(&mut *blocking)
    .await
    .unwrap();
    world.publish(&timer("purge-chat-history")).await;
    let has_deleted = "EXISTS (TABLE lapse.run_counts)";
    world.until(&format!("{has_deleted} OR {WAITS_AT_THE_FENCE}")).await;

    blocking.commit().await.unwrap();

    world.expect("job.completed", json!({})).await;
    assert_eq!(world.ids("chat_messages").await, "112 212 311 312 412 422 522");
}

const RUN_HAS_STOPPED: &str =
    "EXISTS (SELECT FROM lapse.runs WHERE state = 'completed' OR detail LIKE '%holds worker%')";

#[tokio::test]
async fn a_hold_still_queued_while_its_worker_is_down_wins() {
    let world = World::chat().await;
    let _timers = world.start("timers");
    world.publish(&hold("case", json!({ "account_id": 3 }))).await;

    world.publish(&timer("purge-chat-history")).await;
    world.until(RUN_HAS_STOPPED).await;
    assert_eq!(world.count("chat_messages").await, 12);
    let _holds = world.start("holds");

    world.expect("job.completed", json!({ "deleted": 5 })).await;
    assert_eq!(world.ids("chat_messages").await, "112 212 311 312 412 422 522");
    assert!(world.dead_letter_now("timers").await.is_none());
}

#[tokio::test]
async fn a_cancellation_still_queued_while_its_worker_is_down_wins() {
    let world = World::chat().await;
    let _workers = [world.start("accounts"), world.start("timers")];
    world.deliver(&request(2)).await;
    world.deliver(&request(3)).await;
    world.publish(&cancel(3)).await;
    world.move_clock("31 days").await;

    world.publish(&timer("purge-deleted-accounts")).await;
    world.until(RUN_HAS_STOPPED).await;
    let _holds = world.start("holds");

    world.expect("job.completed", json!({})).await;
    assert_eq!(world.ids("users WHERE NOT login_disabled").await, "1 3 4 5");
    assert_eq!(world.ids("chat_threads").await, "11 31 41 42 52");
}

#[tokio::test]
async fn a_run_that_is_under_way_stops_when_the_holds_worker_does() {
    let mut world = World::chat().await;
    world.set("LAPSE_BATCH_ROWS", 10);
    world.sql(&old_messages(50)).await;
    let gate = world.close_gate("BEFORE DELETE ON chat_messages FOR EACH ROW").await;
    let (_timers, holds) = (world.start("timers"), world.start("holds"));
    world.publish(&timer("purge-chat-history")).await;
    gate.reached().await;

    drop(holds);
    world.publish(&hold("case", json!({ "account_id": 3 }))).await;
    // A marker clears deletion for 3 s.
    world
        .until(
            "EXISTS (SELECT FROM pg_stat_activity WHERE datname = current_database()
                     AND wait_event = 'PgSleep' AND xact_start < now() - interval '3 s')",
        )
        .await;
    gate.open().await;
    world.until(RUN_HAS_STOPPED).await;
    let _holds = world.start("holds");

    world.expect("job.completed", json!({})).await;
    assert!(world.count("chat_messages WHERE thread_id = 31").await >= 52 - 5, "one batch at most");
}

async fn world_with_requests() -> World {
    World::new(&format!("{CHAT_TABLES} {ATTACHMENTS}"), &chat_policy_with_files()).await
}

#[tokio::test]
async fn releases_do_not_multiply_the_commands_of_a_request_that_is_still_queued() {
    let world = world_with_requests().await;
    let _workers = [world.start("accounts"), world.start("holds")];
    world.deliver(&delete_data(user(1), rows("chat_messages", [112]))).await;
    for name in ["a", "b", "c"] {
        world.deliver(&hold(name, json!({ "account_id": 3 }))).await;
        world.deliver(&release(name)).await;
        world.expect("hold.lifted", json!({ "hold_id": name })).await;
    }
    assert_eq!(world.depth("timers").await, 1);
    let _timers = world.start("timers");
    world.expect("data.deleted", json!({ "deleted": 1 })).await;
    assert_eq!(world.ids("chat_messages WHERE thread_id = 11").await, "111");
}

#[tokio::test]
async fn a_release_just_before_a_request_is_deferred_still_lets_it_finish() {
    let world = world_with_requests().await;
    let _workers = [world.start("accounts"), world.start("holds")];
    world.deliver(&hold("case", json!({ "account_id": 1 }))).await;
    world.deliver(&delete_data(user(1), rows("chat_messages", [112]))).await;
    let _timers = world.start("timers");
    world.expect("erasure.deferred", json!({})).await;
    // Both the request, after its verdict, and the release look at this table.
    let mut blocking = world.database.begin().await.unwrap();
    sqlx::raw_sql("LOCK TABLE lapse.objects").execute(&mut *blocking).await.unwrap();
    let waiting = |count| {
        format!(
            "count(*) = {count} FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'relation'"
        )
    };
    world.sql("UPDATE lapse.runs SET wake_at = now()").await;
    world.until(&waiting(1)).await;
    world.publish(&release("case")).await;
    world.until(&waiting(2)).await;
    blocking.commit().await.unwrap();
    world.expect("data.deleted", json!({ "deleted": 1 })).await;
    assert_eq!(world.ids("chat_messages WHERE thread_id = 11").await, "111");
}

#[tokio::test]
async fn releases_during_a_resumed_erasure_share_one_run_that_waits_for_it() {
    let world = World::chat().await;
    let _workers = world.start_all();
    for account in [2, 3] {
        world.deliver(&hold(&account.to_string(), json!({ "account_id": account }))).await;
        world.publish(&erase(account)).await;
        world.expect("erasure.deferred", json!({})).await;
    }
    // Stops the first resumed run outside the fence, as it passes the barrier.
    let gate = world.close_gate("BEFORE INSERT ON lapse.barrier_markers FOR EACH ROW").await;
    world.deliver(&release("2")).await;
    gate.reached().await;
    world.deliver(&hold("other", json!({ "account_id": 1 }))).await;
    for name in ["3", "other"] {
        world.deliver(&release(name)).await;
        world.until("count(*) = 1 FROM lapse.runs WHERE state = 'queued'").await;
    }
    gate.open().await;
    world.settle().await;
    assert_eq!(world.count("lapse.runs WHERE work->>'work' = 'resume'").await, 2);
    assert_eq!(world.ids("users").await, "1 4 5");
}

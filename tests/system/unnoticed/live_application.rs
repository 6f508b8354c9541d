//! An application that writes, locks and migrates while Lapse works.

use crate::support::*;

async fn due_account(world: &World, account: i32) {
    world.deliver(&request(account)).await;
    world.move_clock("31 days").await;
}

#[tokio::test]
async fn a_locked_row_delays_only_itself_and_nothing_is_called_erased_meanwhile() {
    let world = World::chat().await;
    let _workers = world.start_all();
    due_account(&world, 3).await;
    let mut application = world.database.begin().await.unwrap();
    let lock = "SELECT FROM chat_messages WHERE id = 311 FOR UPDATE";
    sqlx::query(lock).execute(&mut *application).await.unwrap();

    world.publish(&timer("purge-deleted-accounts")).await;

    world.until("detail LIKE '%lock%' FROM lapse.runs").await;
    assert_eq!(world.ids("chat_messages WHERE thread_id = 31").await, "311");
    assert_eq!(world.unclaimed("account.erased").await, 0);
    application.rollback().await.unwrap();
    world.expect("account.erased", json!({ "account_id": "3" })).await;
    assert_eq!(world.ids("users").await, "1 2 4 5");
}

#[tokio::test]
async fn a_row_that_is_flagged_moved_or_renewed_while_its_batch_starts_survives() {
    let world = World::chat().await;
    let gate = world.close_gate("BEFORE DELETE ON chat_messages FOR EACH STATEMENT").await;
    let _workers = world.start_all();
    world.deliver(&hold("case", json!({ "account_id": 5 }))).await;
    world.publish(&timer("purge-chat-history")).await;
    gate.reached().await;

    world
        .sql(
            "UPDATE chat_messages SET legal_hold = true WHERE id = 111;
             UPDATE chat_messages SET created_at = now() WHERE id = 211;
             INSERT INTO chat_threads VALUES (53, 2, 5, 'newer than the batch');
             UPDATE chat_messages SET thread_id = 53 WHERE id = 311;
             UPDATE chat_messages SET body = 'edited' WHERE id = 411",
        )
        .await;
    gate.open().await;

    world.expect("job.completed", json!({ "deleted": 2 })).await;
    assert_eq!(world.ids(OLD_MESSAGES).await, "111 211 311 521");
}

#[tokio::test]
async fn a_message_written_to_an_expiring_thread_is_not_lost_to_the_cascade() {
    let world = World::chat().await;
    world.sql("DELETE FROM chat_messages WHERE thread_id IN (11, 21)").await;
    let mut application = world.database.begin().await.unwrap();
    let insert = "INSERT INTO chat_messages (id, thread_id, body) VALUES (113, 11, 'new')";
    sqlx::query(insert).execute(&mut *application).await.unwrap();
    let _workers = world.start_all();

    world.publish(&timer("purge-chat-history")).await;
    world
        .until(
            "NOT EXISTS (SELECT FROM chat_threads WHERE id = 21) OR EXISTS (
                 SELECT FROM pg_stat_activity
                 WHERE datname = current_database() AND wait_event = 'transactionid')",
        )
        .await;
    application.commit().await.unwrap();

    world.expect("job.completed", json!({})).await;
    assert_eq!(world.ids("chat_messages WHERE thread_id = 11").await, "113");
    assert_eq!(world.ids("chat_threads").await, "11 31 41 42 52");
}

#[tokio::test]
async fn a_row_written_behind_the_cursor_is_caught_by_the_final_query() {
    let world = World::chat().await;
    let _workers = world.start_all();
    due_account(&world, 3).await;
    let gate = world.close_gate("BEFORE DELETE ON memberships FOR EACH ROW").await;
    world.accept_warnings().await;
    world.publish(&timer("purge-deleted-accounts")).await;
    gate.reached().await;
    assert_eq!(world.count("chat_threads WHERE user_id = 3").await, 0);

    world.sql("INSERT INTO chat_threads (workspace_id, user_id, title) VALUES (1, 3, '')").await;
    gate.open().await;

    world.expect("account.erased", json!({ "account_id": "3" })).await;
    assert_eq!(world.ids("chat_threads").await, "11 21 41 42 52");
    assert_eq!(world.ids("users").await, "1 2 4 5");
}

#[tokio::test]
async fn rows_that_a_trigger_keeps_fail_the_job_and_are_never_called_erased() {
    let world = World::chat().await;
    let _workers = world.start_all();
    due_account(&world, 3).await;
    world
        .sql(
            "CREATE FUNCTION skip() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
             CREATE TRIGGER skip BEFORE DELETE ON memberships FOR EACH ROW EXECUTE FUNCTION skip()",
        )
        .await;

    world.publish(&timer("purge-deleted-accounts")).await;

    let failed = world.expect("job.failed", json!({})).await;
    assert_mentions(&failed["reason"], "rows of `memberships` stay");
    assert_eq!(world.unclaimed("account.erased").await, 0);
    assert_eq!(world.count("memberships").await, 6);
}

#[tokio::test]
async fn a_cascade_added_during_a_run_takes_nothing_and_stops_only_that_work() {
    let world = World::chat().await;
    world.sql("DELETE FROM chat_messages WHERE id = 212").await;
    let gate = world.close_gate("BEFORE DELETE ON chat_messages FOR EACH ROW").await;
    let _workers = world.start_all();
    world.publish(&timer("purge-chat-history")).await;
    gate.reached().await;

    world
        .sql(
            "CREATE TABLE exhibits (id bigint REFERENCES chat_threads ON DELETE CASCADE);
             INSERT INTO exhibits VALUES (21)",
        )
        .await;
    gate.open().await;

    let failed = world.expect("job.failed", json!({})).await;
    assert_mentions(&failed["reason"], "exhibits_id_fkey");
    assert_eq!(world.ids("exhibits").await, "21");
    assert_eq!(world.run_job("anonymize-audit-logs").await["anonymized"], 2);
}

#[tokio::test]
async fn a_renamed_link_stops_deletion_but_not_holds() {
    let world = World::chat().await;
    world.sql("ALTER TABLE chat_threads RENAME user_id TO owner_id").await;
    let _workers = world.start_all();

    world.publish(&hold("case", json!({ "account_id": 3 }))).await;
    world.expect("hold.confirmed", json!({ "hold_id": "case" })).await;
    world.publish(&timer("purge-chat-history")).await;

    let failed = world.expect("job.failed", json!({})).await;
    assert_mentions(&failed["reason"], "no column `user_id`");
    assert_eq!(world.count("chat_messages").await, 12);
}

#[tokio::test]
async fn rows_that_row_level_security_hides_are_never_called_erased() {
    let world = World::chat().await;
    let _workers = world.start_all();
    due_account(&world, 3).await;
    world.sql("ALTER TABLE chat_messages ENABLE ROW LEVEL SECURITY").await;

    world.publish(&timer("purge-deleted-accounts")).await;

    assert_mentions(&world.expect("job.failed", json!({})).await["reason"], "row-level security");
    assert_eq!(world.count("chat_messages").await, 12);
}

//! Jobs that delete and anonymize by age.

use crate::support::*;

#[tokio::test]
async fn a_row_goes_at_its_cut_off_and_not_a_microsecond_before() {
    let world = World::chat().await;
    let _workers = world.start_each();
    world.stop_clock_at("2020-06-01 12:00Z").await;
    world
        .sql(
            "UPDATE sessions SET expires_at = '2020-06-01 11:59:00Z' WHERE id = 11;
             UPDATE sessions SET expires_at = '2020-06-01 12:00:00Z' WHERE id = 21;
             UPDATE sessions SET expires_at = '2020-06-01 12:00:00.000001Z' WHERE id = 31",
        )
        .await;

    let completed = world.run_job("purge-expired-sessions").await;

    assert_eq!(world.ids("sessions").await, "31 41 42 52");
    assert_eq!((&completed["deleted"], &completed["policy_version"]), (&json!(2), &json!(1)));
}

#[tokio::test]
async fn months_are_calendar_months_in_utc() {
    let world = World::chat().await;
    let _workers = world.start_all();
    // Twelve months from 29 February end on the 28th.
    world.stop_clock_at("2021-02-28 12:00Z").await;
    world
        .sql(
            "INSERT INTO chat_messages (id, thread_id, body, created_at) VALUES
                 (1, 11, '', '2020-02-28 11:59Z'), (2, 11, '', '2020-02-28 12:01Z'),
                 (3, 11, '', '2020-02-29 11:59Z'), (4, 11, '', '2020-02-29 12:01Z'),
                 (5, 11, '', '2020-03-01 00:00Z')",
        )
        .await;

    world.run_job("purge-chat-history").await;

    assert_eq!(world.ids("chat_messages WHERE id < 10").await, "2 4 5");
}

#[tokio::test]
async fn a_message_that_is_not_due_keeps_its_thread_despite_the_cascade() {
    let world = World::chat().await;
    let _workers = world.start_all();
    world.sql("UPDATE chat_messages SET created_at = '2001-01-01' WHERE id = 212").await;

    let completed = world.run_job("purge-chat-history").await;

    assert_eq!(world.ids("chat_messages").await, "112 312 412 422 522");
    assert_eq!(world.ids("chat_threads").await, "11 31 41 42 52");
    assert_eq!(completed["datasets"]["chat_messages"]["deleted"], 7);
    assert_eq!(completed["datasets"]["chat_threads"]["deleted"], 1);
}

#[tokio::test]
async fn audit_logs_are_anonymized_at_12_months_and_only_then_purged_at_24() {
    let world = World::chat().await;
    let _workers = world.start_all();
    assert_eq!(world.run_job("purge-old-audit-logs").await["deleted"], 0);

    assert_eq!(world.run_job("anonymize-audit-logs").await["anonymized"], 2);
    let anonymous = "audit_logs WHERE num_nulls(actor_id, actor_email, ip_address) = 3";
    assert_eq!(world.ids(anonymous).await, "41 42");
    assert_eq!(world.run_job("anonymize-audit-logs").await["anonymized"], 0);

    world.run_job("purge-old-audit-logs").await;
    assert_eq!(world.list("action FROM audit_logs").await, "member.invited plan.changed");
    assert_eq!(
        world.ids("audit_logs WHERE num_nulls(actor_id, actor_email, ip_address) = 0").await,
        "43"
    );
}

#[tokio::test]
async fn an_erasure_leaves_the_audit_trail_alone() {
    let world = World::chat().await;
    let _workers = world.start_all();
    let trail = world.list("audit_logs::text FROM audit_logs").await;
    world.deliver(&request(4)).await;
    world.move_clock("31 days").await;

    world.run_job("purge-deleted-accounts").await;

    world.expect("account.erased", json!({ "account_id": "4" })).await;
    assert_eq!(world.list("audit_logs::text FROM audit_logs").await, trail);
    assert_eq!(world.ids("chat_threads").await, "11 21 31 52");
}

#[tokio::test]
async fn no_transaction_takes_more_than_a_batch_even_when_all_rows_share_a_time() {
    let mut world = World::chat().await;
    world.set("LAPSE_BATCH_ROWS", 100);
    world.sql(&old_messages(2500)).await;
    world
        .sql(
            "CREATE TABLE gone (transaction xid8 DEFAULT pg_current_xact_id());
             CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
             AS 'BEGIN INSERT INTO gone DEFAULT VALUES; RETURN NULL; END';
             CREATE TRIGGER note AFTER DELETE ON chat_messages FOR EACH ROW EXECUTE FUNCTION note()",
        )
        .await;
    let _workers = world.start_all();

    let completed = world.run_job("purge-chat-history").await;

    assert_eq!(completed["deleted"], 2506);
    assert_eq!(world.ids("chat_messages").await, "112 212 312 412 422 522");
    let largest = "max(count) FROM (SELECT count(*) FROM gone GROUP BY transaction) sizes";
    assert_eq!(world.list(largest).await, "100");
}

#[tokio::test]
async fn a_person_may_start_a_job_only_with_the_right_role() {
    let world = World::chat().await;
    let _workers = world.start_all();
    let by =
        |role| with(timer("purge-chat-history"), "data.actor", json!({ "id": 1, "role": role }));

    world.publish(&by("company_admin")).await;
    world.expect("request.refused", json!({ "job": "purge-chat-history" })).await;
    assert_eq!(world.count("lapse.runs").await, 0);

    world.publish(&by("super_admin")).await;
    world.expect("job.completed", json!({ "deleted": 6 })).await;
    assert_eq!(world.count("chat_messages").await, 6);
}

#[tokio::test]
async fn running_workers_follow_a_new_policy() {
    let world = World::chat().await;
    let _workers = world.start_all();
    world.run_job("purge-expired-sessions").await;

    world.set_up(&CHAT_POLICY.replace("default = \"12 months\"", "default = \"never\"")).succeeds();

    world.expect("policy.changed", json!({ "version": 2 })).await;
    let completed = world.run_job("purge-chat-history").await;
    assert_eq!(completed["policy_version"], 2);
    assert_eq!(world.count("chat_messages").await, 12);
}

//! The triggers that stop the application itself.

use crate::only_due::lending::{card, library};
use crate::support::*;

pub async fn assert_forbidden(world: &World, statements: &[&str]) {
    let before = world.all_rows().await;
    for sql in statements {
        assert_mentions(
            world.as_application(sql).await.expect_err(sql),
            "the retention policy forbids",
        );
    }
    assert_eq!(world.all_rows().await, before);
}

pub async fn assert_allowed(world: &World, statements: &[&str]) {
    for sql in statements {
        let before = world.all_rows().await;
        world.as_application(sql).await.expect(sql);
        assert!(world.all_rows().await != before, "nothing changed: {sql}");
    }
}

#[tokio::test]
async fn held_rows_cannot_be_deleted_or_moved_even_before_they_are_flagged() {
    let world = World::covis().await;
    let _holds = world.start("holds");
    world.deliver(&hold("account", json!({ "account_id": 3 }))).await;
    world.deliver(&hold("row", rows("chat_messages", [111]))).await;
    world.deliver(&hold("part", json!({ "account_id": 5, "dataset": "chat_messages" }))).await;
    world.deliver(&order("court", "keep_at_least", "1 year", json!({ "account_id": 2 }))).await;
    world.sql("UPDATE chat_threads SET legal_hold = true WHERE id = 42").await;

    let forbidden = [
        "DELETE FROM chat_messages WHERE id = 311",
        "DELETE FROM chat_messages WHERE id = 421",
        "DELETE FROM chat_messages WHERE id = 212",
        "DELETE FROM payment_methods WHERE user_id = 3",
        // Each of these would take a protected message by the cascade.
        "DELETE FROM chat_threads WHERE id = 11",
        "DELETE FROM chat_threads WHERE id = 21",
        "DELETE FROM chat_threads WHERE id = 52",
        "TRUNCATE chat_messages",
        "TRUNCATE workspaces CASCADE",
        "UPDATE chat_messages SET thread_id = 41 WHERE id = 311",
        "UPDATE chat_messages SET id = 999 WHERE id = 111",
        "UPDATE chat_messages SET created_at = '2001-01-01' WHERE id = 212",
        "UPDATE chat_threads SET user_id = 4 WHERE id = 31",
        "UPDATE chat_threads SET user_id = 4 WHERE id = 52",
        "UPDATE agent_configs SET user_id = NULL WHERE id = 31",
    ];
    assert_forbidden(&world, &forbidden).await;

    let allowed = [
        "DELETE FROM chat_messages WHERE id = 112",
        "DELETE FROM chat_messages WHERE id = 211",
        "DELETE FROM chat_threads WHERE id = 41",
        "DELETE FROM ip_logs WHERE id = 52",
        "DELETE FROM sessions WHERE user_id = 3",
        "INSERT INTO chat_messages (id, thread_id, body) VALUES (313, 31, 'new')",
        "UPDATE chat_messages SET body = 'edited', thread_id = thread_id WHERE id = 311",
        "UPDATE users SET last_login_at = now(), full_name = 'Renamed' WHERE id = 3",
        "UPDATE knowledge_entries SET file_id = NULL WHERE id = 31",
        "UPDATE chat_threads SET legal_hold = false WHERE id = 42",
        "TRUNCATE resource_usage_metrics",
    ];
    assert_allowed(&world, &allowed).await;
}

#[tokio::test]
async fn floors_and_immutable_rows_stand_against_the_application() {
    let world = World::covis().await;

    let forbidden = [
        "DELETE FROM gateway_orders WHERE id = 11",
        "DELETE FROM fraud_investigations",
        "DELETE FROM audit_logs WHERE id = 41",
        "TRUNCATE gateway_orders",
        "TRUNCATE audit_logs",
        "UPDATE invoices SET user_id = 2 WHERE id = 12",
        "UPDATE invoices SET issued_at = issued_at - interval '1 day' WHERE id = 12",
        "UPDATE fraud_investigations SET closed_at = '2001-01-01'",
        "UPDATE audit_logs SET action = 'nothing' WHERE id = 43",
        "UPDATE audit_logs SET actor_email = NULL, legal_hold = true WHERE id = 43",
        "INSERT INTO audit_logs (id, action) VALUES (43, '') ON CONFLICT (id) DO UPDATE SET action = ''",
    ];
    assert_forbidden(&world, &forbidden).await;

    let allowed = [
        "DELETE FROM gateway_orders WHERE id = 51",
        "UPDATE invoices SET billed_to = 'Corrected' WHERE id = 12",
        "UPDATE fraud_investigations SET closed_at = now() - interval '1 day'",
        "INSERT INTO audit_logs (id, action) VALUES (44, 'added')",
        "UPDATE audit_logs SET legal_hold = true WHERE id = 43",
    ];
    assert_allowed(&world, &allowed).await;
}

#[tokio::test]
async fn a_flag_that_a_hold_needs_cannot_be_cleared() {
    let world = World::covis().await;
    let _workers = world.start_all();
    world.sql("UPDATE files SET legal_hold = true WHERE id IN (21, 31)").await;
    world.deliver(&hold("case", json!({ "account_id": 3 }))).await;
    world.settle().await;

    let unflag = |table, id| format!("UPDATE {table} SET legal_hold = false WHERE id = {id}");
    assert_forbidden(
        &world,
        &[&unflag("files", 31), &unflag("chat_messages", 311), &unflag("users", 3)],
    )
    .await;
    assert_allowed(&world, &[&unflag("files", 21)]).await;

    world.deliver(&release("case")).await;
    world.settle().await;
    assert_allowed(&world, &[&unflag("files", 31), "DELETE FROM chat_messages WHERE id = 311"])
        .await;
}

#[tokio::test]
async fn no_session_variable_gets_past_the_guard_even_for_a_superuser() {
    let mut world = World::before_setup(COVIS_TABLES).await;
    // Only a table's owner can make its triggers outlast session_replication_role.
    world.set(
        "DATABASE_URL",
        world.servers.database_url("postgres", world.servers.postgres_port, &world.name),
    );
    world.set_up(COVIS_POLICY).succeeds();

    for trick in [
        "SET LOCAL lapse.format = 99; SET LOCAL application_name = lapse",
        "RESET ROLE",
        "RESET ROLE; SET LOCAL session_replication_role = replica",
        "CREATE TEMP TABLE permits AS SELECT pg_current_xact_id() AS transaction",
    ] {
        assert_forbidden(&world, &[&format!("{trick}; DELETE FROM audit_logs")]).await;
    }
    let forged =
        world.as_application("INSERT INTO lapse.permits VALUES (pg_current_xact_id())").await;
    assert_mentions(forged.unwrap_err(), "permission denied");
}

#[tokio::test]
async fn what_a_batch_sets_off_in_the_applications_triggers_has_no_pass() {
    let world = World::covis().await;
    let _workers = world.start_all();
    world
        .sql(
            "CREATE FUNCTION tidy() RETURNS trigger LANGUAGE plpgsql
             AS 'BEGIN DELETE FROM gateway_orders; RETURN NULL; END';
             CREATE TRIGGER tidy AFTER DELETE ON chat_messages EXECUTE FUNCTION tidy()",
        )
        .await;

    world.publish(&timer("purge-chat-history")).await;

    world.expect("job.failed", json!({})).await;
    assert_eq!(world.ids("gateway_orders").await, "11 12 51");
}

#[tokio::test]
async fn a_hold_is_seen_by_an_older_snapshot_and_says_so_if_a_deletion_is_still_open() {
    let world = World::covis().await;
    let _holds = world.start("holds");
    let begin = || world.database.begin_with("BEGIN ISOLATION LEVEL REPEATABLE READ");
    let mut snapshot = begin().await.unwrap();
    sqlx::query("SELECT FROM users").execute(&mut *snapshot).await.unwrap();
    world.publish(&hold("first", json!({ "account_id": 3 }))).await;
    world.expect("hold.confirmed", json!({ "hold_id": "first", "warnings": [] })).await;

    let deleted = sqlx::query("DELETE FROM ip_logs WHERE id = 31").execute(&mut *snapshot).await;
    assert_mentions(deleted.unwrap_err(), "retry the transaction");
    snapshot.rollback().await.unwrap();
    let mut retried = begin().await.unwrap();
    sqlx::query("DELETE FROM ip_logs WHERE id = 21").execute(&mut *retried).await.unwrap();

    world.publish(&hold("second", json!({ "account_id": 2 }))).await;
    let confirmed = world.expect("hold.confirmed", json!({ "hold_id": "second" })).await;
    assert_mentions(&confirmed["warnings"], "may yet commit a deletion");
}

#[tokio::test]
async fn check_notices_a_broken_guard_and_setup_mends_or_removes_it() {
    let world = World::covis_with_files().await;
    let policy = world.file("policy.toml", COVIS_POLICY);
    assert_eq!(world.lapse(&["check", &policy]).errors(), "");
    assert_eq!(world.set_up(COVIS_POLICY).succeeds(), "Policy version 1 is already in force.\n");
    world
        .sql(
            "DROP TRIGGER lapse_guard_delete ON audit_logs;
             ALTER TABLE gateway_orders DISABLE TRIGGER lapse_guard_truncate",
        )
        .await;

    world
        .lapse(&["check", &policy])
        .fails(1, "`audit_logs` is broken")
        .fails(1, "on public.gateway_orders");
    world.set_up(COVIS_POLICY).succeeds();
    world.lapse(&["check", &policy]).succeeds();
    assert_forbidden(&world, &["DELETE FROM audit_logs", "TRUNCATE gateway_orders"]).await;

    assert_mentions(
        world.set_up(&COVIS_POLICY.replace("guard = true", "guard = false")).succeeds(),
        "removed",
    );
    assert_eq!(world.count("pg_trigger WHERE tgname LIKE 'lapse_guard%'").await, 0);
}

#[tokio::test]
async fn the_guard_covers_partitions_self_references_and_quoted_names() {
    let world = library().await;
    let policy = format!("guard = true\n{}", include_str!("../../fixtures/lending.toml"));
    world.set_up(&policy).succeeds();
    let _workers = world.start_all();
    world.deliver(&hold("case", json!({ "account_id": card("a") }))).await;
    world.settle().await;

    let forbidden = [
        r#"DELETE FROM "Lending".loans_low WHERE loan_no = 1"#,
        r#"UPDATE "Lending".loans SET borrower = card('c') WHERE loan_no = 1"#,
        r#"DELETE FROM "Lending"."order" WHERE "select" = 3"#,
    ];
    assert_forbidden(&world, &forbidden).await;
    let allowed = [
        r#"DELETE FROM "Lending".loans WHERE loan_no = 11"#,
        r#"DELETE FROM "Lending"."order" WHERE "select" = 5"#,
    ];
    assert_allowed(&world, &allowed).await;
    world.sql(r#"ALTER TABLE "Lending".fines DROP CONSTRAINT fines_loan_no_fkey"#).await;
    assert_forbidden(&world, &[r#"TRUNCATE "Lending".loans_high"#]).await;
    world.sql(r#"DROP TRIGGER lapse_guard_truncate ON "Lending".loans_low"#).await;
    world.lapse(&["check", &world.file("policy.toml", &policy)]).fails(1, "loans_low");
}

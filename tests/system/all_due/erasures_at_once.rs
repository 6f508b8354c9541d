//! Regulatory erasure and emergency deletion: no grace, but holds and floors stand.

use crate::support::*;

#[tokio::test]
async fn a_regulatory_erasure_needs_no_job_and_no_cancellation_affects_it() {
    let world = World::covis().await;
    let _workers = world.start_each();
    world.deliver(&request(2)).await;
    world.deliver(&request(3)).await;
    world.deliver(&cancel(1)).await;

    for account in [1, 2] {
        world.publish(&hours_ago(1, erase(account))).await;
        world.expect("account.erased", json!({ "account_id": account.to_string() })).await;
    }

    assert_mentions(world.refused(&cancel(2)).await, "the erasure has begun");
    assert_mentions(world.refused(&erase(77)).await, "no such account");
    assert_eq!(world.ids("users WHERE email LIKE 'user%'").await, "3 4 5");
    assert_eq!(world.ids("chat_threads").await, "31 41 42 52");
    assert_eq!(world.ids("invoices WHERE user_id = 1").await, "11 12");
    let listed = world.lapse_json(&["request", "list"]);
    let states: Vec<_> =
        listed.as_array().unwrap().iter().map(|row| row["state"].as_str().unwrap()).collect();
    assert_eq!(states, ["refused", "refused", "completed", "completed", "scheduled", "completed"]);
    assert_eq!(listed[2]["reference"], "art-17");
}

#[tokio::test]
async fn neither_kind_beats_a_hold() {
    let world = World::covis().await;
    let _workers = world.start_all();
    world.deliver(&hold("case", json!({ "account_id": 5 }))).await;

    world.publish(&erase(5)).await;
    world.publish(&emergency(json!({ "workspace_id": 2 }))).await;

    world.expect("erasure.deferred", json!({ "account_id": "5" })).await;
    world.expect("erasure.deferred", json!({ "workspace_id": "2" })).await;
    assert_eq!(world.ids("files").await, "11 21 31 41 52");
    assert_eq!(world.ids("sessions").await, "11 21 31 41");
    world.publish(&release("case")).await;
    world.expect("workspace.erased", json!({ "workspace_id": "2" })).await;
    world.expect("account.erased", json!({ "account_id": "5" })).await;
    assert_eq!(world.ids("files").await, "11 21 31 41");
    assert_eq!(world.ids("fraud_investigations").await, "52");
}

#[tokio::test]
async fn an_emergency_reaches_datasets_that_no_role_may_delete_from_but_not_under_a_floor() {
    let world = World::covis().await;
    let _workers = world.start_all();

    world.carry_out(&emergency(json!({ "workspace_id": 2, "dataset": "server_logs" }))).await;
    let done = world.carry_out(&emergency(rows("invoices", [12, 51]))).await;

    assert_eq!(world.ids("server_logs").await, "11 21 31 41");
    assert_eq!(world.ids("invoices").await, "11 12");
    assert_eq!(done["kept"], 1);
}

#[tokio::test]
async fn a_late_erasure_never_reaches_a_later_owner_of_the_id() {
    let world = World::covis().await;
    let _workers = world.start_all();
    let late = [erase(3), erase(3)];
    world.publish(&erase(3)).await;
    world.expect("account.erased", json!({ "account_id": "3" })).await;
    world
        .sql("INSERT INTO users (id, email, full_name) VALUES (3, 'new@example.com', 'New')")
        .await;

    world.deliver(&late[0]).await;
    world.deliver(&cancel(3)).await;
    world.deliver(&late[1]).await;

    world.settle().await;
    assert_eq!(world.ids("users WHERE NOT login_disabled").await, "1 2 3 4 5");
}

#[tokio::test]
async fn those_that_wait_share_a_run_in_which_each_has_its_own_end() {
    let tables =
        "CREATE TABLE users (id int PRIMARY KEY); INSERT INTO users SELECT generate_series(1, 30);
        CREATE TABLE notes (id int PRIMARY KEY, user_id int REFERENCES users);
        INSERT INTO notes SELECT id, id FROM users";
    let policy =
        small_policy("", &[plain("users"), dataset("notes", &["user_id users detach"], "")]);
    let world = World::new(tables, &policy).await;
    world.sql("ALTER TABLE notes ADD CONSTRAINT kept CHECK (user_id IS NOT NULL OR id <> 7)").await;
    let _intake = [world.start("accounts"), world.start("holds")];
    world.deliver(&hold("case", json!({ "account_id": 5 }))).await;
    world.publish_all((1..=29).map(erase), None).await;
    world.until("count(*) = 29 FROM lapse.subjects").await;

    let _timers = world.start("timers");
    world.dead_letters("timers", 1).await;
    assert_eq!(world.ids("users").await, "5 7 30");
    assert_eq!(world.count("lapse.runs WHERE work->>'work' = 'erase' AND turn > 0").await, 1);
    assert_eq!(
        (world.claim_all("account.erased").await, world.claim_all("erasure.deferred").await),
        (27, 1)
    );
    assert_eq!(world.receipt("account", "29")["detached"], json!({ "notes": 1 }));

    world.sql("ALTER TABLE notes DROP CONSTRAINT kept").await;
    world.lapse(&["dlq", "replay", "--all", "--yes"]).succeeds();
    world.expect("account.erased", json!({ "account_id": "7" })).await;
    assert_eq!(world.ids("users").await, "5 30");
}

//! Accounts that go with their workspace.

use crate::support::*;

/// Accounts 1 to 3 are in workspace 1. 1 is idle, 1 and 2 have bills, and 3 has a post in workspace 2.
async fn world(keys: &str) -> (World, Process) {
    let tables = "CREATE TABLE orgs (id int PRIMARY KEY); INSERT INTO orgs VALUES (1), (2);
        CREATE TABLE users (id int PRIMARY KEY, org_id int NOT NULL REFERENCES orgs, name text DEFAULT 'Name', at timestamptz DEFAULT now());
        CREATE TABLE bills (id int PRIMARY KEY, user_id int NOT NULL REFERENCES users);
        CREATE TABLE posts (id int PRIMARY KEY, org_id int NOT NULL REFERENCES orgs, user_id int NOT NULL REFERENCES users);
        CREATE TABLE logs (id int PRIMARY KEY, user_id int);
        INSERT INTO users VALUES (1, 1), (2, 1), (3, 1), (4, 1), (9, 2); UPDATE users SET at = '2001-01-01' WHERE id = 1;
        INSERT INTO bills VALUES (1, 1), (2, 2); INSERT INTO posts VALUES (3, 2, 3)";
    let datasets = [
        plain("orgs"),
        dataset(
            "users",
            &["org_id orgs delete"],
            "clock = 'at'\nanonymize_after = '2 years'\nanonymize.name = 'null'",
        ),
        dataset("bills", &["user_id users keep"], ""),
        dataset("posts", &["org_id orgs delete", "user_id users delete"], ""),
        dataset("logs", &["user_id users delete"], ""),
    ];
    World::small(tables, keys, &datasets).await
}

#[tokio::test]
async fn each_loses_its_folder_and_its_late_rows_and_has_a_receipt() {
    let (world, _workers) = world("account.prefix = 'users/{id}/'").await;
    world.put_files(["users/1/cv", "users/2/cv", "users/3/cv", "users/4/cv", "users/9/cv"]);
    world.run_job("purge").await;

    world.erase_workspace(1).await;
    assert_eq!((&*world.files(), world.claim_all("account.erased").await), ("users/9/cv", 4));

    world.sql("INSERT INTO logs VALUES (4, 4), (9, 9)").await;
    world.run_job("accounts").await;
    assert_eq!(world.ids("logs").await, "9");
    assert_eq!(
        (world.receipt("account", "4")["status"].take(), &*world.kept("2")),
        (json!("erased"), "bills:policy users:shell")
    );
    for command in ["audit", "verify"] {
        world.lapse(&[command]).succeeds();
    }
}

#[tokio::test]
async fn the_workspace_is_erased_only_once_their_participants_have_confirmed() {
    let (world, _workers) = world(SEARCH).await;
    world.publish(&emergency(json!({ "workspace_id": 1 }))).await;

    for id in ["1", "2", "3", "4"] {
        let asked =
            world.expect("participant.erasure_requested", json!({ "account_id": id })).await;
        // No run keeps looking while the workspace waits.
        world.settle().await;
        assert_eq!(world.unclaimed("workspace.erased").await, 0);
        world.publish(&confirm(&asked)).await;
        world.expect("account.erased", json!({ "account_id": id })).await;
    }

    world.expect("workspace.erased", json!({})).await;
    assert_eq!(
        (world.unclaimed("participant.erasure_requested").await, &*world.ids("posts").await),
        (0, "3")
    );
}

#[tokio::test]
async fn a_held_one_keeps_its_folder_while_those_that_have_gone_lose_theirs() {
    let (world, _workers) = world("account.prefix = 'users/{id}/'").await;
    world.put_files(["users/2/cv", "users/4/cv"]);
    world.deliver(&hold("case", json!({ "account_id": 2 }))).await;

    world.publish(&emergency(json!({ "workspace_id": 1 }))).await;
    world.expect("erasure.deferred", json!({ "workspace_id": "1" })).await;
    assert_eq!(world.files(), "users/2/cv");

    world.publish(&release("case")).await;
    world.expect("workspace.erased", json!({})).await;
    assert_eq!(world.files(), "");
}

#[tokio::test]
async fn what_one_has_in_another_workspace_goes_only_at_its_own_request() {
    let (world, _workers) = world("").await;
    world.erase_workspace(1).await;
    world.run_job("accounts").await;
    assert_eq!(world.ids("posts").await, "3");

    world.deliver(&erase(3)).await;
    world.until("NOT EXISTS (SELECT FROM users WHERE id = 3)").await;

    assert_eq!([world.ids("posts").await, world.ids("users").await], ["", "1 2 9"]);
    world.settle().await;
    world.lapse(&["verify"]).succeeds();
}

#[tokio::test]
async fn their_sessions_in_redis_go_at_the_request_and_again_at_the_erasure() {
    let (world, _workers) = world("redis.sessions.pattern = 'session:{account_id}:*'").await;
    let log_in =
        || world.tell_redis(["SET session:1:a x", "SET session:4:a x", "SET session:9:a x"]);
    log_in().await;

    world.deliver(&delete_workspace(1)).await;
    world.settle().await;
    assert_eq!(world.redis_keys().await, "session:9:a");

    log_in().await;
    world.run_job("workspaces").await;
    assert_eq!(world.redis_keys().await, "session:9:a");
}

//! How far holds and orders reach: to undated rows, folders and participants, or nowhere.

use crate::support::*;

#[tokio::test]
async fn a_scope_is_a_dead_letter_only_if_it_can_cover_nothing() {
    let tables = format!(
        "{ORGS_AND_USERS} CREATE TABLE members (id int PRIMARY KEY, org_id int, user_id int);
         CREATE TABLE logins (id int PRIMARY KEY, user_id int, member_id int); CREATE TABLE steps (id int PRIMARY KEY, login_id int)"
    );
    let datasets = [
        plain("orgs"),
        plain("users"),
        dataset("members", &["org_id orgs delete", "user_id users delete"], ""),
        dataset("logins", &["user_id users delete", "member_id members detach"], ""),
        dataset("steps", &["login_id logins delete"], ""),
    ];
    let (world, _workers) = World::small(&tables, "", &datasets).await;
    for (name, can_cover) in
        [("users", false), ("steps", false), ("logins", true), ("members", true), ("orgs", true)]
    {
        let scope = json!({ "workspace_id": 1, "dataset": name });
        world.publish(&hold(name, scope.clone())).await;
        world.publish(&order(name, "keep_at_least", "1 year", scope)).await;
        for (answer, field) in
            [("hold.confirmed", "hold_id"), ("retention.confirmed", "override_id")]
        {
            match can_cover {
                true => drop(world.expect(answer, json!({ field: name, "warnings": [] })).await),
                false => {
                    assert_mentions(world.dead_letter("holds").await.reason(), "would cover no row")
                }
            }
        }
    }
}

#[tokio::test]
async fn an_undated_row_goes_by_its_parent_only_if_the_same_order_covers_that() {
    let tables = "CREATE TABLE users (id int PRIMARY KEY); INSERT INTO users VALUES (1), (2);
        CREATE TABLE posts (id int PRIMARY KEY, user_id int NOT NULL REFERENCES users, created_at timestamptz NOT NULL);
        CREATE TABLE replies (id int PRIMARY KEY, post_id int NOT NULL REFERENCES posts, user_id int NOT NULL REFERENCES users);
        INSERT INTO posts VALUES (1, 1, now()), (2, 2, now() - interval '1 year'), (3, 1, '2001-01-01');
        INSERT INTO replies VALUES (11, 1, 1), (21, 2, 1), (31, 3, 1)";
    let replies = dataset("replies", &["post_id posts delete", "user_id users delete"], "");
    let (world, _workers) = World::small(
        tables,
        "",
        &[plain("users"), dataset("posts", &["user_id users delete"], ""), replies],
    )
    .await;
    world.deliver(&order("long", "keep_at_least", "10 years", json!({ "account_id": 1 }))).await;
    world.deliver(&order("over", "keep_at_least", "1 day", json!({ "account_id": 2 }))).await;

    world.publish(&erase(1)).await;
    world.expect("erasure.deferred", json!({ "account_id": "1" })).await;

    assert_eq!(world.ids("replies").await, "11 21");
}

async fn accounts_in_workspaces(keys: &str) -> (World, Process) {
    let tables = "CREATE TABLE orgs (id int PRIMARY KEY); INSERT INTO orgs VALUES (1), (2);
        CREATE TABLE users (id int PRIMARY KEY, org_id int NOT NULL REFERENCES orgs, photo text);
        INSERT INTO users VALUES (1, 1, 'photos/1'), (2, 2, 'photos/2')";
    World::small(
        tables,
        keys,
        &[plain("orgs"), dataset("users", &["org_id orgs delete"], "files = ['photo']")],
    )
    .await
}

#[tokio::test]
async fn a_hold_on_the_workspace_covers_the_folder_of_an_account_whose_rows_have_gone() {
    let (world, _workers) = accounts_in_workspaces("account.prefix = 'users/{id}/'").await;
    world.put_files(["photos/1", "photos/2", "users/1/cv", "users/2/cv"]);
    world.toggle_store();
    world.publish_all([erase(1), erase(2)], None).await;
    world.until("count(*) = 4 FROM lapse.objects WHERE attempts > 0").await;
    world.deliver(&hold("case", json!({ "workspace_id": 1 }))).await;

    world.toggle_store();
    world.expect("account.erased", json!({ "account_id": "2" })).await;
    assert_eq!(world.files(), "photos/1 users/1/cv");

    world.publish(&release("case")).await;
    world.expect("account.erased", json!({ "account_id": "1" })).await;
    assert_eq!(world.files(), "");
}

#[tokio::test]
async fn a_hold_on_the_workspace_ends_the_reminders_for_its_account() {
    let (world, _workers) = accounts_in_workspaces(SEARCH).await;
    for id in ["1", "2"] {
        world.publish(&erase(id)).await;
        world.expect("participant.erasure_requested", json!({ "account_id": id })).await;
    }
    world.deliver(&hold("case", json!({ "workspace_id": 1 }))).await;

    world.move_clock("2 hours").await;

    world.expect("participant.erasure_requested", json!({ "account_id": "2", "attempt": 2 })).await;
    assert_eq!(world.list("attempts FROM lapse.confirmations WHERE subject_id = '1'").await, "1");
}

#[tokio::test]
async fn a_hold_on_a_kept_row_keeps_the_folder_and_the_copies_of_the_rows_other_owner() {
    let tables = format!(
        "{ORGS_AND_USERS} CREATE TABLE tickets (id int PRIMARY KEY, org_id int NOT NULL REFERENCES orgs, user_id int NOT NULL REFERENCES users);
         INSERT INTO tickets VALUES (1, 1, 1), (2, 2, 2)"
    );
    let keys = SEARCH.replace("accounts", "workspaces") + "workspace.prefix = 'orgs/{id}/'";
    let datasets = [
        plain("orgs"),
        plain("users"),
        dataset("tickets", &["org_id orgs keep", "user_id users keep"], ""),
    ];
    let (world, _workers) = World::small(&tables, &keys, &datasets).await;
    world.put_files(["orgs/1/a", "orgs/2/a"]);
    world.deliver(&hold("case", json!({ "account_id": 1 }))).await;

    world.publish(&emergency(json!({ "workspace_id": 1 }))).await;
    world.expect("erasure.deferred", json!({ "workspace_id": "1" })).await;
    world.publish(&emergency(json!({ "workspace_id": 2 }))).await;
    world.expect("participant.erasure_requested", json!({ "workspace_id": "2" })).await;
    assert_eq!(
        (world.unclaimed("participant.erasure_requested").await, &*world.files()),
        (0, "orgs/1/a")
    );

    world.publish(&release("case")).await;
    world
        .publish(&confirm(
            &world.expect("participant.erasure_requested", json!({ "workspace_id": "1" })).await,
        ))
        .await;
    world.expect("workspace.erased", json!({ "workspace_id": "1" })).await;
    assert_eq!(world.files(), "");
}

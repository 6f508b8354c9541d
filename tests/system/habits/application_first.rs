//! A `first` participant: the application's own deletion runs before Lapse's.

use super::*;

const FORUM: &str = "
    CREATE TABLE orgs (id int PRIMARY KEY); INSERT INTO orgs VALUES (1), (2);
    CREATE TABLE users (id int PRIMARY KEY, org_id int, email text, avatar text);
    INSERT INTO users SELECT n, n, n || '@example.org', 'face' || n FROM generate_series(1, 2) n;
    CREATE TABLE posts (id int PRIMARY KEY, user_id int, picture text);
    INSERT INTO posts VALUES (1, 1, 'one'), (2, 1, 'two'), (3, 2, 'three');
    CREATE TABLE replies (id int PRIMARY KEY, post_id int, scan text);
    INSERT INTO replies VALUES (1, 1, 'reply1'), (2, 2, 'reply2'), (3, 3, 'reply3');
    CREATE TABLE outbox (id int PRIMARY KEY, body text);";
const FIRST: &str = "participants.app = { erases = ['accounts', 'workspaces'], first = true }\n";
/// It forgets one post, both replies and all the files.
const CARELESS: &str = "DELETE FROM posts WHERE id = 1; DELETE FROM users WHERE id = 1;";
const ROWS: &str = "concat_ws(' ', (SELECT count(*) FROM users), (SELECT count(*) FROM posts), count(*)) FROM replies";

fn policy(keys: &str) -> String {
    let datasets = [
        plain("orgs"),
        dataset("users", &["org_id orgs delete"], "files = ['avatar']\nanonymize.email = 'null'"),
        dataset("posts", &["user_id users delete"], "files = ['picture']"),
        dataset("replies", &["post_id posts delete"], "files = ['scan']"),
    ];
    small_policy(&format!("{keys}ignore.outbox = 'only jobs'"), &datasets)
}

async fn world(keys: &str) -> (World, Process) {
    let world = World::new(FORUM, &policy(keys)).await;
    world.put_files(["face1", "face2", "one", "two", "three", "reply1", "reply2", "reply3"]);
    let workers = world.start_all();
    (world, workers)
}

async fn asked(world: &World, subject: Value) -> Value {
    world.expect("participant.erasure_requested", subject).await
}

async fn assert_only_the_others_are_left(world: &World) {
    assert_eq!(
        (world.list(ROWS).await, world.files()),
        ("1 1 1".into(), "face2 reply3 three".into())
    );
    assert_eq!(world.count("lapse.subject_notes").await + world.count("lapse.loose_ends").await, 0);
}

#[tokio::test]
async fn no_row_goes_until_it_confirms_and_then_all_that_it_forgot_does() {
    for deletion in [CARELESS, "DELETE FROM posts WHERE id = 1", "SELECT"] {
        let (world, _workers) = world(&format!("{FIRST}{SEARCH}")).await;
        world.deliver(&request(1)).await;
        world.run_job("accounts").await;
        let request = asked(&world, json!({ "participant": "app", "account_id": "1" })).await;
        world.run_job("accounts").await;
        assert_eq!(
            (world.list(ROWS).await, world.unclaimed("participant.erasure_requested").await),
            ("2 3 3".into(), 0)
        );

        world.as_application(deletion).await.unwrap();
        world.publish(&confirm(&request)).await;

        world.publish(&confirm(&asked(&world, json!({ "participant": "search" })).await)).await;
        world.expect("account.erased", json!({ "account_id": "1" })).await;
        assert_only_the_others_are_left(&world).await;
        let files = &world.receipt("account", "1")["files"];
        assert_eq!(
            (&files["removed"], &files["kept"], &files["missing"]),
            (&json!(5), &json!(0), &json!(0))
        );
    }
}

#[tokio::test]
async fn a_workspace_that_it_has_deleted_still_takes_its_accounts() {
    let (world, _workers) = world(FIRST).await;
    world.publish(&emergency(json!({ "workspace_id": 1 }))).await;
    let request = asked(&world, json!({ "workspace_id": "1" })).await;
    world.run_job("accounts").await;
    assert_eq!(world.list(ROWS).await, "2 3 3");

    world.as_application(&format!("{CARELESS} DELETE FROM orgs WHERE id = 1")).await.unwrap();
    world.publish(&confirm(&request)).await;

    world.publish(&confirm(&asked(&world, json!({ "account_id": "1" })).await)).await;
    world.expect("account.erased", json!({ "account_id": "1" })).await;
    world.expect("workspace.erased", json!({ "workspace_id": "1" })).await;
    assert_only_the_others_are_left(&world).await;
}

#[tokio::test]
async fn it_is_neither_asked_nor_reminded_while_a_hold_covers_any_row() {
    for scope in [
        json!({ "account_id": 1 }),
        json!({ "workspace_id": 1, "dataset": "posts" }),
        rows("replies", [2]),
    ] {
        let (world, _workers) = world(FIRST).await;
        world.deliver(&hold("before", scope.clone())).await;
        world.defer(1).await;
        world.settle().await;
        assert_eq!(
            (world.list(ROWS).await, world.unclaimed("participant.erasure_requested").await),
            ("2 3 3".into(), 0)
        );

        world.publish(&release("before")).await;
        asked(&world, json!({ "attempt": 1 })).await;
        world.deliver(&hold("after", scope)).await;
        world.move_clock("2 hours").await;
        world.run_job("accounts").await;
        world.until("NOT EXISTS (SELECT FROM lapse.runs WHERE wake_at IS NOT NULL OR wake_on <= lapse.now())").await;
        assert_eq!(world.unclaimed("participant.erasure_requested").await, 0);

        world.publish(&release("after")).await;
        world.publish(&confirm(&asked(&world, json!({ "attempt": 2 })).await)).await;
        world.expect("account.erased", json!({ "account_id": "1" })).await;
        assert_only_the_others_are_left(&world).await;
    }
}

#[tokio::test]
async fn an_address_that_its_deletion_has_left_withholds_erased() {
    let (world, _workers) = world(FIRST).await;
    world.publish(&erase(1)).await;
    let request = asked(&world, json!({})).await;

    world.sql(&format!("{CARELESS} INSERT INTO outbox VALUES (1, 'Goodbye, 1@example.org')")).await;
    world.publish(&confirm(&request)).await;

    assert_mentions(
        world.expect("erasure.stopped", json!({})).await["reason"].to_string(),
        "outbox",
    );
    assert_eq!(
        (world.unclaimed("account.erased").await, world.ids("users").await),
        (0, "2".into())
    );
}

#[tokio::test]
async fn a_silent_one_makes_the_erasure_overdue_and_stays_in_the_policy_until_somebody_confirms() {
    let (world, _workers) = world(FIRST).await;
    world.publish(&erase(1)).await;
    let request = asked(&world, json!({})).await;
    world.move_clock("31 days").await;
    world.expect("erasure.overdue", json!({ "account_id": "1", "unconfirmed": ["app"] })).await;
    world.as_application(CARELESS).await.unwrap();

    world.set_up(&policy("")).fails(1, request["request_id"].as_str().unwrap());
    world.publish(&confirm(&request)).await;

    world.expect("account.erased", json!({ "account_id": "1" })).await;
    world.set_up(&policy("")).succeeds();
    assert_only_the_others_are_left(&world).await;
}

#[tokio::test]
async fn check_refuses_one_that_a_workspace_would_bypass() {
    let world = World::before_setup(FORUM).await;
    let policy = policy("participants.app = { erases = ['accounts'], first = true }\n");

    world
        .lapse(&["check", &world.file("policy.toml", policy)])
        .fails(1, "without asking this participant first");
}

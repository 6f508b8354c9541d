//! `last_admin = "refuse"`.

use super::*;

const KEYS: &str =
    "members = { dataset = 'seats', admin_if = \"role = 'owner'\", last_admin = 'refuse' }";

/// Each seat has a workspace, an account and a role.
async fn seated(seats: &str, keys: &str) -> (World, Process) {
    let tables = format!(
        "CREATE TABLE orgs (id int PRIMARY KEY); CREATE TABLE users (id int PRIMARY KEY);
         INSERT INTO orgs SELECT generate_series(1, 20); INSERT INTO users SELECT generate_series(1, 100);
         CREATE TABLE seats (org_id int REFERENCES orgs, user_id int REFERENCES users, role text); INSERT INTO seats {seats}"
    );
    World::small(
        &tables,
        keys,
        &[
            plain("orgs"),
            plain("users"),
            dataset("seats", &["org_id orgs delete", "user_id users delete"], ""),
        ],
    )
    .await
}

async fn is_accepted(world: &World, event: Value) -> bool {
    world.deliver(&event).await;
    world.refusal(&event).await == "-"
}

#[tokio::test]
async fn the_last_admin_stays_while_anybody_else_does() {
    let seats = "VALUES (1, 1, 'owner'), (1, 2, 'member'), (2, 1, 'owner'), (2, 3, NULL), (3, 4, 'owner'), (4, 5, 'owner'), (4, 6, 'member')";
    let (world, _workers) = seated(seats, KEYS).await;
    let before = world.all_rows().await;
    assert!(
        world
            .refused(&request(1))
            .await
            .ends_with("first make one of them an admin of workspace 1, 2")
    );
    assert_mentions(world.refused(&remove_member(2, 1)).await, "the last admin can't leave");
    assert_eq!((world.all_rows().await, world.count("lapse.subjects").await), (before, 0));

    for event in [request(4), request(4), request(2), delete_workspace(2), request(1), erase(5)] {
        assert!(is_accepted(&world, event.clone()).await, "{event}");
    }

    world.expect("account.erased", json!({ "account_id": "5" })).await;
    assert_eq!(world.list("user_id FROM seats WHERE org_id = 4").await, "6");
}

#[tokio::test]
async fn an_admin_who_is_leaving_counts_as_gone_and_one_who_has_cancelled_doesnt() {
    let (world, _workers) =
        seated("VALUES (1, 1, 'owner'), (1, 2, 'owner'), (1, 3, 'member')", KEYS).await;
    world.lapse(&["pause", "--reason", "test"]).succeeds();
    let events = [
        (request(1), true),
        (request(2), false),
        (cancel(1), true),
        (remove_member(1, 2), true),
        (request(1), false),
    ];
    for (event, expected) in events {
        assert_eq!(is_accepted(&world, event.clone()).await, expected, "{event}");
    }
    let (world, _workers) =
        seated("VALUES (1, 1, 'owner'), (1, 3, 'member')", &KEYS.replace("refuse", "allow")).await;
    assert!(is_accepted(&world, request(1)).await);
    let policy = small_policy(
        "members = { dataset = 'users', last_admin = 'refuse' }",
        &[plain("orgs"), plain("users")],
    );
    world.set_up(&policy).fails(1, "nothing tells who is an admin");
}

#[tokio::test]
async fn of_two_admins_who_leave_at_once_one_is_refused() {
    let (world, _workers) =
        seated("VALUES (1, 1, 'owner'), (1, 2, 'owner'), (1, 3, 'member')", KEYS).await;
    let gate = world.close_gate("AFTER UPDATE ON lapse.subjects FOR EACH ROW").await;
    let (first, second) = (request(1), remove_member(1, 2));
    world.publish(&first).await;
    gate.reached().await;
    world.publish(&second).await;
    world.until(&WAITS_AT_THE_FENCE.replace("objid = 1", "objid = 7")).await;

    gate.open().await;

    world.expect("request.refused", json!({ "event_id": second["id"] })).await;
    assert_eq!(world.refusal(&first).await, "-");
}

#[tokio::test]
async fn in_a_wave_each_workspace_keeps_one_of_its_two_admins() {
    let seats = "SELECT n % 10 + 1, n, CASE WHEN n <= 20 THEN 'owner' ELSE 'member' END FROM generate_series(1, 100) n";
    let (world, workers) = seated(seats, KEYS).await;
    drop(workers);
    world.publish_all((1..=80).map(request), None).await;
    let _workers = world.start_all();

    world.until("count(*) = 80 FROM lapse.inbox").await;
    let refused =
        "subject_id::int % 10 FROM lapse.inbox WHERE refusal IS NOT NULL AND subject_id::int <= 20";
    assert_eq!(world.list(refused).await, "0 1 2 3 4 5 6 7 8 9");
    assert_eq!(world.count("lapse.subjects WHERE state = 'scheduled'").await, 70);
}

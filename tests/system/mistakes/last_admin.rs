//! Who is the last admin goes by the times of the events, and by who is a member now.

use super::*;

async fn seated(seats: &str) -> World {
    let tables = format!(
        "{ORGS_AND_USERS} CREATE TABLE seats (org_id int REFERENCES orgs, user_id int REFERENCES users, role text, removed_at timestamptz);
        INSERT INTO seats VALUES {seats}"
    );
    let keys = "members = { dataset = 'seats', admin_if = \"seats.role = 'owner'\", last_admin = 'refuse', disable.removed_at = 'now' }";
    let seats = dataset("seats", &["org_id orgs delete", OWN], "");
    World::new(&tables, &small_policy(keys, &[plain("orgs"), plain("users"), seats])).await
}

const SCHEDULED: &str = "kind || id FROM lapse.subjects WHERE state = 'scheduled'";

#[tokio::test]
async fn an_owner_who_closes_the_workspace_first_may_leave_though_that_event_is_still_queued() {
    let world =
        seated("(1, 1, 'owner'), (1, 2, 'member'), (2, 3, 'owner'), (2, 2, 'member')").await;
    let _others = ["accounts", "holds", "timers"].map(|worker| world.start(worker));
    for event in [
        hours_ago(2, delete_workspace(1)),
        hours_ago(1, request(1)),
        hours_ago(2, request(3)),
        hours_ago(1, delete_workspace(2)),
    ] {
        world.publish(&event).await;
    }
    world.until("count(*) = 2 FROM lapse.leavings").await;
    let _workspaces = world.start("workspaces");
    world.expect("account.deletion_scheduled", json!({ "account_id": "1" })).await;
    world.expect("request.refused", json!({ "account_id": "3" })).await;
    assert_eq!(world.list(SCHEDULED).await, "account1 workspace1 workspace2");
    assert_eq!(world.unclaimed("request.refused").await, 0);
}

#[tokio::test]
async fn an_earlier_event_that_comes_after_the_answer_changes_it() {
    let world = seated("(1, 1, 'owner'), (1, 2, 'owner'), (1, 3, 'member')").await;
    let _workers = world.start_all();
    let later = hours_ago(1, request(2));
    world.deliver(&later).await;
    assert_eq!(world.list(SCHEDULED).await, "account2");
    world.deliver(&hours_ago(2, request(1))).await;
    world.expect("request.refused", json!({ "event_id": later["id"] })).await;
    assert_eq!(world.list(SCHEDULED).await, "account1");

    world.deliver(&hours_ago(3, delete_workspace(1))).await;
    world
        .until("state = 'scheduled' FROM lapse.subjects WHERE (kind, id) = ('account', '2')")
        .await;
    world.call("verify").succeeds();
}

#[tokio::test]
async fn a_member_who_was_removed_and_is_back_counts_again() {
    let world = seated("(1, 1, 'owner'), (1, 2, 'member')").await;
    let _workers = world.start_all();
    world.deliver(&hold("case", json!({ "account_id": 2 }))).await;
    world.deliver(&remove_member(1, 2)).await;
    world.settle().await;
    world.sql("UPDATE seats SET removed_at = NULL WHERE user_id = 2").await;
    assert_mentions(world.refused(&request(1)).await, "the last admin can't leave");
    world.sql("UPDATE seats SET removed_at = now() WHERE user_id = 2").await;
    world.deliver(&request(1)).await;
    assert_eq!(world.list(SCHEDULED).await, "account1");
}

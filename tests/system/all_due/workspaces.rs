//! A workspace, from deletion to erasure.

use crate::support::*;

#[tokio::test]
async fn deleting_a_workspace_ends_access_to_it_and_to_no_other() {
    let world = World::chat().await;
    let _workspaces = world.start("workspaces");

    world.publish(&delete_workspace(2)).await;

    world.expect("workspace.deletion_scheduled", json!({ "workspace_id": "2" })).await;
    assert_eq!(world.ids("workspaces WHERE access_disabled").await, "2");
    assert_eq!(world.ids("sessions").await, "11 21 31 41", "user 4 is in both workspaces");
    assert_eq!(world.ids("users WHERE login_disabled").await, "");
    assert_eq!(world.count("chat_messages").await, 12);
}

#[tokio::test]
async fn erasing_a_workspace_keeps_its_members_its_invoices_and_every_other_workspace() {
    let world = World::chat().await;
    let _workers = world.start_each();
    world.deliver(&delete_workspace(2)).await;
    world.move_clock("29 days").await;
    assert_eq!(world.run_job("purge-deleted-workspaces").await["deleted"], 0);

    world.move_clock("31 days").await;
    world.run_job("purge-deleted-workspaces").await;

    world.expect("workspace.erased", json!({ "workspace_id": "2" })).await;
    assert_eq!(world.ids("chat_messages").await, "111 112 211 212 311 312 411 412");
    assert_eq!(world.ids("chat_threads").await, "11 21 31 41");
    assert_eq!(world.list("workspace_id FROM memberships").await, "1 1 1 1");
    assert_eq!(world.ids("users WHERE email LIKE 'user%'").await, "1 2 3 4 5");
    assert_eq!(world.ids("invoices").await, "11 12 51");
    assert_eq!(world.ids("workspaces WHERE name = 'Deleted workspace'").await, "2");
}

#[tokio::test]
async fn a_restored_workspace_is_not_erased() {
    let world = World::chat().await;
    let _workers = world.start_all();
    world.deliver(&delete_workspace(1)).await;
    world.deliver(&delete_workspace(2)).await;

    world.publish(&restore_workspace(1)).await;

    world.expect("workspace.reinstated", json!({ "workspace_id": "1" })).await;
    world.move_clock("31 days").await;
    world.run_job("purge-deleted-workspaces").await;
    assert_eq!(world.ids("workspaces WHERE NOT access_disabled").await, "1");
    assert_eq!(world.ids("chat_threads").await, "11 21 31 41");
}

#[tokio::test]
async fn only_its_own_company_admin_deletes_or_restores_a_workspace() {
    let world = World::chat().await;
    let _workers = world.start_all();
    world.deliver(&delete_workspace(2)).await;
    let before = world.all_rows().await;

    for (event, own, other) in
        [(delete_workspace as fn(i32) -> Value, 1, 2), (restore_workspace, 2, 1)]
    {
        for actor in [
            json!({ "id": own, "role": "company_admin", "workspace_id": other }),
            json!({ "id": own, "role": "company_admin" }),
            json!({ "id": own, "role": "user", "workspace_id": own }),
        ] {
            let event = with(event(own), "data.actor", actor);
            world.publish(&event).await;
            let fields = json!({ "event_id": event["id"], "workspace_id": own.to_string() });
            world.expect("request.refused", fields).await;
        }
    }

    assert_eq!(world.all_rows().await, before);
}

#[tokio::test]
async fn a_hold_on_one_member_defers_the_workspace_until_its_release() {
    let world = World::chat().await;
    let _workers = world.start_all();
    world.deliver(&hold("case", json!({ "account_id": 3 }))).await;
    world.deliver(&delete_workspace(1)).await;
    world.move_clock("31 days").await;

    world.run_job("purge-deleted-workspaces").await;

    world.expect("erasure.deferred", json!({ "workspace_id": "1" })).await;
    assert_eq!(world.ids("chat_messages").await, "311 312 421 422 521 522");
    assert_eq!(world.ids("workspaces WHERE name LIKE 'Workspace%'").await, "1 2");

    world.publish(&release("case")).await;

    world.expect("workspace.erased", json!({ "workspace_id": "1" })).await;
    assert_eq!(world.ids("chat_messages").await, "421 422 521 522");
    assert_eq!(world.ids("audit_logs WHERE actor_email IS NOT NULL").await, "41 42 43");
}

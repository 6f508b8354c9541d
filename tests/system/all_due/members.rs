//! Removing a member from one workspace.

use crate::only_due::lending::{card, library};
use crate::support::*;

#[tokio::test]
async fn access_ends_at_once_and_shared_records_lose_the_name_in_that_workspace_only() {
    let world = World::covis().await;
    let _workspaces = world.start("workspaces");

    world.deliver(&remove_member(2, 4)).await;

    assert_eq!(
        world.list("(user_id, workspace_id) FROM memberships WHERE removed_at IS NOT NULL").await,
        "(4,2)"
    );
    for credentials in ["sessions", "session_tokens", "api_keys"] {
        assert_eq!(world.ids(credentials).await, "11 21 31 41 52");
    }
    let _others = [world.start("timers"), world.start("holds")];
    world.expect("data.deleted", json!({ "workspace_id": "2", "account_id": "4" })).await;
    for (shared, name) in [
        ("files", "uploader_name"),
        ("ai_outputs", "author_name"),
        ("agent_configs", "author_name"),
        ("knowledge_entries", "author_name"),
        ("call_logs", "caller_name"),
    ] {
        let with_nulls = |nulls| format!("{shared} WHERE num_nulls(user_id, {name}) = {nulls}");
        assert_eq!(world.ids(&with_nulls(2)).await, "42");
        assert_eq!(world.ids(&with_nulls(0)).await, "11 21 31 41 52");
    }
    assert_eq!(world.list("workspace_id FROM memberships WHERE user_id = 4").await, "1");
    assert_eq!(world.ids("chat_threads WHERE user_id = 4").await, "41 42");
    assert_eq!(world.ids("users WHERE login_disabled").await, "");
}

#[tokio::test]
async fn a_held_member_loses_access_but_not_their_records_and_can_be_invited_again() {
    let world = World::covis().await;
    let _workers = world.start_all();
    world.deliver(&hold("case", json!({ "workspace_id": 1 }))).await;
    for account in [2, 3] {
        world.publish(&remove_member(1, account)).await;
        world.expect("erasure.deferred", json!({ "account_id": account.to_string() })).await;
    }
    assert_eq!(world.list("user_id FROM memberships WHERE removed_at IS NOT NULL").await, "2 3");
    assert_eq!(world.ids("files WHERE user_id IS NULL").await, "");

    world
        .as_application("UPDATE memberships SET removed_at = NULL WHERE user_id = 3")
        .await
        .unwrap();
    world.sql(&covis_row("files", 32, (3, 1), "now()")).await;
    world.deliver(&release("case")).await;

    world.settle().await;
    assert_eq!(world.list("user_id FROM memberships WHERE workspace_id = 1").await, "1 3 4");
    assert_eq!(world.count("memberships WHERE removed_at IS NOT NULL").await, 0);
    assert_eq!(world.ids("files WHERE user_id IS NULL").await, "21 31");
}

#[tokio::test]
async fn a_replay_spares_a_later_membership_and_what_came_with_it() {
    let world = World::covis().await;
    let _workers = world.start_all();
    world
        .sql("UPDATE memberships SET created_at = now() - interval '2 days' WHERE user_id = 3")
        .await;
    world.sql("UPDATE files SET created_at = now() - interval '1 month' WHERE id = 31").await;

    world.carry_out(&hours_ago(7 * 24, remove_member(1, 3))).await;

    assert_eq!(world.count("memberships WHERE removed_at IS NULL").await, 6);
    assert_eq!(world.count("sessions").await, 6);
    assert_eq!(world.ids("files WHERE user_id IS NULL").await, "31");
    assert_eq!(world.ids("ai_outputs WHERE user_id IS NULL").await, "");
}

#[tokio::test]
async fn where_an_account_has_one_workspace_its_removal_disables_it_for_good() {
    let world = library().await;
    let _workers = world.start_all();
    let removal = |card: &str| {
        let actor = json!({ "id": 1, "role": "company_admin", "workspace_id": "north" });
        envelope(
            "member.removed",
            json!({ "workspace_id": "north", "account_id": card, "actor": actor }),
        )
    };
    let [member, stranger] = ["b", "c"].map(card);
    world.deliver(&request(&member)).await;

    world.carry_out(&removal(&member)).await;
    world.carry_out(&removal(&stranger)).await;
    world.deliver(&cancel(&member)).await;

    let standings = r#"known_as || ':' || standing FROM "Lending"."Patron""#;
    assert_eq!(world.list(standings).await, "a:good b:leaving c:good");
    assert_eq!(world.list(r#"digits FROM "Lending".pins"#).await, "a c");
}

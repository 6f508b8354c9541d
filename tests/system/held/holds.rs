//! What a hold covers, and how it ends.

use crate::support::*;

#[tokio::test]
async fn a_held_account_loses_only_its_credentials_and_is_erased_after_the_last_release() {
    let world = World::chat().await;
    let _workers = world.start_each();
    world.publish(&hold("first", json!({ "account_id": 3 }))).await;
    world.publish(&hold("second", json!({ "account_id": "3" }))).await;
    world.expect("hold.confirmed", json!({ "hold_id": "second", "warnings": [] })).await;
    world.deliver(&request(3)).await;
    assert_eq!(world.ids("sessions").await, "11 21 41 42 52");
    // The flags' run is tried again if it meets the row while that is being disabled.
    world
        .until("bool_and(state = 'completed') FROM lapse.runs WHERE work ->> 'work' <> 'remind'")
        .await;
    let before = world.all_rows().await;
    world.move_clock("31 days").await;

    world.run_job("purge-deleted-accounts").await;
    world.expect("erasure.deferred", json!({ "account_id": "3" })).await;
    world.publish(&release("first")).await;
    world.expect("hold.lifted", json!({ "hold_id": "first" })).await;
    world.settle().await;
    assert_eq!(world.all_rows().await, before);
    assert_eq!(world.unclaimed("account.erased").await, 0);

    world.publish(&release("second")).await;

    world.expect("account.erased", json!({ "account_id": "3" })).await;
    assert_eq!(world.ids("users").await, "1 2 4 5");
    assert_eq!(world.ids("chat_threads").await, "11 21 41 42 52");
}

#[tokio::test]
async fn each_kind_of_scope_keeps_its_own_rows_from_a_purge_and_no_others() {
    let world = World::chat().await;
    let _workers = world.start_all();
    let scopes = [
        (json!({ "account_id": 4 }), "411 421"),
        (json!({ "workspace_id": 2 }), "421 521"),
        (json!({ "dataset": "chat_messages", "ids": [111, "311"] }), "111 311"),
        (json!({ "dataset": "chat_threads", "ids": [21] }), "211"),
        (json!({ "account_id": 4, "dataset": "chat_messages" }), "411 421"),
        (json!({ "workspace_id": 2, "dataset": "chat_threads" }), "421 521"),
        (json!({ "account_id": 4, "dataset": "invoices" }), ""),
        (json!({ "account_id": 21 }), ""),
    ];
    for (index, (scope, kept)) in scopes.into_iter().enumerate() {
        world.deliver(&hold(&index.to_string(), scope.clone())).await;
        // Written after the hold, from the second scope on.
        world
            .sql(
                "INSERT INTO chat_messages (id, thread_id, body, created_at)
                 SELECT id * 10 + 1, id, '', created_at FROM chat_threads ON CONFLICT DO NOTHING",
            )
            .await;

        world.run_job("purge-chat-history").await;

        assert_eq!(world.ids(OLD_MESSAGES).await, kept, "{scope}");
        world.deliver(&release(&index.to_string())).await;
    }
}

#[tokio::test]
async fn a_held_row_pins_what_is_above_it_but_not_what_is_beside_it() {
    let world = World::chat().await;
    let _workers = world.start_all();
    world.deliver(&hold("case", json!({ "dataset": "chat_messages", "ids": [411] }))).await;
    world.deliver(&request(4)).await;
    world.move_clock("31 days").await;

    world.run_job("purge-deleted-accounts").await;

    world.expect("erasure.deferred", json!({ "account_id": "4" })).await;
    assert_eq!(world.ids("chat_messages WHERE id / 100 = 4").await, "411");
    assert_eq!(world.ids("chat_threads WHERE user_id = 4").await, "41");
    assert_eq!(world.list("email FROM users WHERE id = 4").await, "user4@example.com");
    assert_eq!(world.count("memberships WHERE user_id = 4").await, 0);
}

#[tokio::test]
async fn a_held_row_keeps_the_link_that_an_erasure_would_clear() {
    let world = World::chat().await;
    let _workers = world.start_all();
    world.deliver(&hold("case", json!({ "account_id": 2 }))).await;
    world.deliver(&request(1)).await;
    world.move_clock("31 days").await;

    world.run_job("purge-deleted-accounts").await;

    world.expect("erasure.deferred", json!({ "account_id": "1" })).await;
    assert_eq!(world.list("invited_by FROM memberships WHERE user_id = 2").await, "1");
    assert_eq!(world.list("email FROM users WHERE id = 1").await, "user1@example.com");
    assert_eq!(world.ids("chat_threads").await, "21 31 41 42 52");
}

#[tokio::test]
async fn a_hold_stops_anonymizing_too() {
    let world = World::chat().await;
    let _workers = world.start_all();
    world.deliver(&hold("case", json!({ "dataset": "audit_logs", "ids": [42] }))).await;

    world.run_job("anonymize-audit-logs").await;

    assert_eq!(world.ids("audit_logs WHERE actor_email IS NOT NULL").await, "42 43");
}

#[tokio::test]
async fn a_flag_that_the_application_set_holds_its_row_and_what_is_below() {
    let world = World::chat().await;
    let _workers = world.start_all();
    world
        .sql(
            "UPDATE chat_messages SET legal_hold = true WHERE id = 111;
             UPDATE chat_threads SET legal_hold = true WHERE id = 21;
             UPDATE users SET legal_hold = true WHERE id = 5",
        )
        .await;

    world.run_job("purge-chat-history").await;

    assert_eq!(world.ids(OLD_MESSAGES).await, "111 211 521");
}

#[tokio::test]
async fn a_hold_on_an_id_that_does_not_exist_yet_warns_and_then_covers_it() {
    let world = World::chat().await;
    let _workers = world.start_all();
    world.publish(&hold("case", json!({ "dataset": "chat_messages", "ids": [1002] }))).await;
    let confirmed = world.expect("hold.confirmed", json!({ "hold_id": "case" })).await;
    assert_mentions(&confirmed["warnings"][0], "1 of 1 ids name no row");
    world.sql(&old_messages(3)).await;

    world.run_job("purge-chat-history").await;

    assert_eq!(world.ids("chat_messages WHERE id > 1000").await, "1002");
}

#[tokio::test]
async fn only_legal_or_an_admin_with_its_approval_releases_a_hold() {
    let world = World::chat().await;
    let _workers = world.start_all();
    let admin = json!({ "id": "admin-1", "role": "super_admin" });
    let user = json!({ "id": 3, "role": "user" });
    let by = |actor: &Value| with(release("case"), "data.actor", actor.clone());
    world.deliver(&hold("case", json!({ "account_id": 3 }))).await;

    for event in [
        by(&user),
        by(&admin),
        with(by(&user), "data.approved_by", legal()),
        with(by(&admin), "data.approved_by", json!({ "id": "admin-1", "role": "legal" })),
        with(hold("own", json!({ "account_id": 2 })), "data.actor", user.clone()),
    ] {
        world.publish(&event).await;
        world.expect("request.refused", json!({ "event_id": event["id"] })).await;
    }
    world.run_job("purge-chat-history").await;
    assert_eq!(world.ids(OLD_MESSAGES).await, "311");

    world.deliver(&with(by(&admin), "data.approved_by", legal())).await;
    world.run_job("purge-chat-history").await;
    assert_eq!(world.ids("chat_messages WHERE thread_id = 31").await, "312");
}

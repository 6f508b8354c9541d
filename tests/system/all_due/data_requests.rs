//! Requests to delete some data, or to clear some columns.

use crate::support::*;

fn clear(account: i64, columns: Value) -> Value {
    with(delete_data(user(account), json!({ "account_id": account })), "data.columns", columns)
}

#[tokio::test]
async fn a_user_deletes_their_chats_in_every_workspace_and_an_admin_only_in_their_own() {
    let world = World::covis().await;
    let _workers = world.start_each();
    let chats_of = |account| json!({ "account_id": account, "dataset": "chat_threads" });

    let done = world.carry_out(&delete_data(admin(2), chats_of(4))).await;
    assert_eq!(world.ids("chat_threads").await, "11 21 31 41 52");
    assert_eq!(
        (&done["account_id"], &done["deleted"], &done["kept"]),
        (&json!("4"), &json!(3), &json!(0))
    );
    assert_eq!(world.ids("ai_outputs WHERE thread_id IS NULL").await, "42");

    world.sql(&covis_row("chat_messages", 42, (4, 2), "now()")).await;
    world.carry_out(&delete_data(user(4), chats_of(4))).await;
    assert_eq!(world.ids("chat_threads").await, "11 21 31 52");
}

#[tokio::test]
async fn a_scope_with_no_dataset_takes_what_the_role_may_delete_and_nothing_else() {
    let world = World::covis().await;
    let _workers = world.start_all();

    let done = world.carry_out(&delete_data(user(1), json!({ "account_id": 1 }))).await;

    let deleted =
        done["datasets"].as_object().unwrap().iter().filter(|(_, counts)| counts["deleted"] != 0);
    assert_eq!(
        deleted.map(|(name, _)| name.as_str()).collect::<Vec<_>>().join(" "),
        "ai_outputs api_keys chat_messages chat_threads files linkedin_imports payment_methods \
         session_tokens sessions"
    );
    assert_eq!(world.ids("files").await, "21 31 41 42 52");
    assert_eq!(
        world.ids("users WHERE email LIKE 'user%' AND NOT login_disabled").await,
        "1 2 3 4 5"
    );
    assert_mentions(
        world.refused(&delete_data(user(2), json!({ "workspace_id": 1 }))).await,
        "nothing",
    );
}

#[tokio::test]
async fn one_row_out_of_reach_refuses_the_whole_request_and_the_refusal_is_on_record() {
    let world = World::covis().await;
    let _workers = world.start_all();
    let before = world.all_rows().await;
    let nameless = json!({ "id": 4, "role": "company_admin" });

    for (event, reason) in [
        (delete_data(user(1), rows("files", [11, 21])), "only in their own account"),
        (delete_data(admin(1), rows("chat_messages", [111, 521])), "only in their own workspace"),
        (delete_data(nameless, rows("call_logs", [11])), "only in their own workspace"),
        (delete_data(user(1), rows("users", [1])), "only through their own events"),
        (emergency(rows("workspaces", [1])), "only through their own events"),
        (emergency(rows("audit_logs", [41])), "immutable"),
        (emergency(rows("feedback", [41])), "no emergency deletion reaches"),
        (emergency(rows("invoices", [11])), "7 years"),
        (delete_data(staff("super_admin"), rows("invoices", [11, 51])), "7 years"),
        (clear(1, json!(["photo_key", "email"])), "the clearable columns of `users` are"),
        (clear(1, json!(["id\" = 0 --"])), "the clearable columns of `users` are"),
    ] {
        assert_mentions(world.refused(&event).await, reason);
        let shown = world.lapse_json(&["request", "show", event["id"].as_str().unwrap()]);
        assert_eq!(shown["state"], "refused");
        assert_mentions(&shown["detail"], reason);
    }

    world.publish(&clear(1, json!([]))).await;
    assert_mentions(world.dead_letter("accounts").await.reason(), "`data.columns` is empty");
    assert_eq!(world.all_rows().await, before);
    assert_eq!(
        world.lapse(&["request", "list", "--state", "refused"]).succeeds().lines().count(),
        12
    );
}

#[tokio::test]
async fn a_row_that_moves_to_another_tenant_after_the_request_is_out_of_its_reach() {
    let world = World::covis().await;
    let _accounts = world.start("accounts");
    world.deliver(&delete_data(admin(1), rows("files", [11, 21]))).await;

    world.sql("UPDATE files SET workspace_id = 2 WHERE id = 21").await;
    let _others = [world.start("timers"), world.start("holds")];

    world.expect("data.deleted", json!({ "dataset": "files", "deleted": 1 })).await;
    assert_eq!(world.ids("files").await, "21 31 41 42 52");
}

#[tokio::test]
async fn a_cascade_stops_at_the_edge_of_the_admins_workspace() {
    let tables = "
        CREATE TABLE teams (id integer PRIMARY KEY);
        CREATE TABLE people (id integer PRIMARY KEY);
        CREATE TABLE posts (id integer PRIMARY KEY, team integer, shares integer REFERENCES posts ON DELETE CASCADE);
        INSERT INTO posts VALUES (1, 1, NULL), (2, 1, 1), (3, 2, 1), (4, 1, NULL), (5, 1, 4)";
    let policy = r#"
        format = 1
        account = { dataset = "people", grace = "1 day" }
        workspace = { dataset = "teams", grace = "1 day" }
        datasets = { teams = {}, people = {}, posts = { deletable_by = ["company_admin"], links = [
          { column = "team", to = "teams", on_delete = "delete" },
          { column = "shares", to = "posts", on_delete = "delete" },
        ] } }"#;
    let world = World::new(tables, policy).await;
    let _workers = world.start_all();

    let done = world.carry_out(&delete_data(admin(1), rows("posts", [1, 4]))).await;

    assert_eq!(world.ids("posts").await, "1 3");
    assert_eq!(done["kept"], 1);
}

#[tokio::test]
async fn a_key_or_a_session_is_revoked_at_once_even_under_a_hold_and_with_no_other_worker() {
    let world = World::covis().await;
    let holds = world.start("holds");
    world.deliver(&hold("case", json!({ "account_id": 4 }))).await;
    drop(holds);
    let _accounts = world.start("accounts");

    world.deliver(&delete_data(user(4), rows("api_keys", [41]))).await;
    world.deliver(&delete_data(user(4), rows("sessions", [42]))).await;

    assert_eq!(world.ids("api_keys").await, "11 21 31 42 52");
    assert_eq!(world.ids("session_tokens").await, "11 21 31 41 52");
    let _timers = world.start("timers");
    world.expect("data.deleted", json!({ "dataset": "sessions", "deleted": 2 })).await;
}

#[tokio::test]
async fn a_user_clears_profile_columns_and_keeps_the_account() {
    let world = World::covis().await;
    let _workers = world.start_all();

    world.carry_out(&clear(2, json!(["photo_key", "full_name", "preferences"]))).await;

    let cleared =
        "users WHERE photo_key IS NULL AND full_name = 'Deleted user' AND preferences = '{}'";
    assert_eq!(world.ids(cleared).await, "2");
    let whole = "users WHERE email LIKE 'user%' AND years_of_experience > 0 AND NOT login_disabled";
    assert_eq!(world.ids(whole).await, "1 2 3 4 5");
}

#[tokio::test]
async fn a_replay_spares_what_was_written_after_the_event() {
    let world = World::covis().await;
    let _workers = world.start_all();
    world.sql("DELETE FROM chat_messages WHERE id = 422").await;
    world.sql(&covis_row("chat_threads", 43, (4, 1), "now() - interval '6 days'")).await;
    let event = delete_data(user(4), json!({ "account_id": 4, "dataset": "chat_threads" }));

    let done = world.carry_out(&hours_ago(7 * 24, event)).await;

    assert_eq!(world.ids("chat_messages WHERE thread_id IN (41, 42)").await, "412");
    assert_eq!(world.ids("chat_threads WHERE user_id = 4").await, "41 43");
    assert_eq!(done["kept"], 2);
}

#[tokio::test]
async fn a_stale_request_for_what_has_no_creation_time_waits_for_an_operator() {
    let world = World::covis().await;
    let _workers = world.start_all();
    world.sql("UPDATE users SET created_at = '2001-01-01'").await;
    let [stale, left] = [1, 2].map(|id| hours_ago(2, clear(id, json!(["photo_key"]))));
    let id = stale["id"].as_str().unwrap();
    world.deliver(&stale).await;
    world.deliver(&left).await;
    world.settle().await;
    world.run_job("purge-deleted-accounts").await;
    assert_eq!(world.ids("users WHERE photo_key IS NULL").await, "");
    assert_mentions(
        world.lapse(&["request", "show", id]).succeeds(),
        "may have been written since",
    );

    world.lapse(&["request", "confirm", id]).succeeds();

    world.expect("data.deleted", json!({ "account_id": "1", "anonymized": 1 })).await;
    assert_eq!(world.ids("users WHERE photo_key IS NULL").await, "1");
    world.lapse(&["request", "confirm", id]).fails(1, "it is completed");
    world.lapse(&["request", "confirm", "nothing"]).fails(1, "there is no request");
    assert_eq!(
        world.lapse_json(&["request", "list", "--state", "unconfirmed"])[0]["event_id"],
        left["id"]
    );
}

#[tokio::test]
async fn a_request_does_what_it_may_under_a_hold_and_finishes_after_the_release() {
    let world = World::covis().await;
    let _workers = world.start_all();
    world.deliver(&hold("case", rows("chat_messages", [311]))).await;
    world.sql("UPDATE files SET legal_hold = true WHERE id = 31").await;

    world
        .publish(&delete_data(user(3), json!({ "account_id": 3, "dataset": "chat_threads" })))
        .await;
    world.publish(&delete_data(user(3), rows("files", [31]))).await;

    world.expect("erasure.deferred", json!({ "account_id": "3" })).await;
    world.expect("erasure.deferred", json!({ "dataset": "files" })).await;
    assert_eq!(world.ids("chat_messages WHERE thread_id = 31").await, "311");
    world.sql(&covis_row("chat_threads", 32, (3, 1), "now()")).await;
    world.publish(&release("case")).await;
    world.expect("data.deleted", json!({ "account_id": "3", "deleted": 3 })).await;
    assert_eq!(world.ids("chat_threads WHERE user_id = 3").await, "32");
    world.settle().await;
    assert_eq!(world.ids("files WHERE user_id = 3").await, "31");

    // No event tells of a flag that the application clears.
    world.sql("UPDATE files SET legal_hold = false").await;
    world.run_job("purge-deleted-accounts").await;
    world.expect("data.deleted", json!({ "dataset": "files", "deleted": 1 })).await;
    assert_eq!(world.unclaimed("erasure.deferred").await, 0);
    assert_eq!(world.unclaimed("notification.requested").await, 0, "nothing reveals the hold");
}

#[tokio::test]
async fn a_hold_that_is_still_queued_wins_against_a_request() {
    let world = World::covis().await;
    let _workers = [world.start("accounts"), world.start("timers")];
    world.publish(&hold("case", rows("files", [21]))).await;

    world.publish(&delete_data(admin(1), rows("files", [11, 21]))).await;
    world
        .until("bool_or(detail LIKE '%holds worker%' OR state = 'completed') FROM lapse.runs")
        .await;
    let _holds = world.start("holds");

    world.expect("erasure.deferred", json!({ "dataset": "files" })).await;
    assert_eq!(world.ids("files").await, "21 31 41 42 52");
}

#[tokio::test]
async fn billing_goes_in_the_order_of_its_links_and_only_past_its_floor() {
    let world = World::covis().await;
    let _workers = world.start_all();
    world.move_clock("5 years 6 months").await;

    let done =
        world.carry_out(&delete_data(staff("super_admin"), json!({ "account_id": 1 }))).await;

    assert_eq!(world.ids("invoices").await, "12 51");
    assert_eq!(world.ids("transactions").await, "12");
    assert_eq!(world.ids("billing_disputes").await, "");
    assert_eq!(done["kept"], 3);
}

#[tokio::test]
async fn a_slip_in_a_field_that_narrows_deletes_nothing_and_an_unrelated_field_is_ignored() {
    let world = World::covis().await;
    let (_workers, before) = (world.start_all(), world.all_rows().await);
    let own = || delete_data(user(1), json!({ "account_id": 1 }));
    for (event, path, right) in [
        (own(), "data.column", "`data.columns`"),
        (own(), "columns", "`data.columns`"),
        (own(), "data.dataset", "`data.scope.dataset`"),
        (
            delete_data(user(1), json!({ "account_id": 1, "dataset": "files" })),
            "data.id",
            "`data.scope.ids`",
        ),
        (emergency(json!({ "workspace_id": 1 })), "data.dataSet", "`data.scope.dataset`"),
        (erase(1), "data.datasets", "takes no `dataset`"),
    ] {
        world.publish(&with(event, path, json!(["files"]))).await;
        assert_mentions(world.dead_letter("accounts").await.reason(), right);
    }
    assert_eq!(world.all_rows().await, before);

    world.carry_out(&with(own(), "data.correlation_id", json!("c"))).await;
    assert_eq!(world.ids("files").await, "21 31 41 42 52");
}

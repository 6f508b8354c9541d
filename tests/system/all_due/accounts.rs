//! An account, from request to erasure.

use crate::support::*;

#[tokio::test]
async fn a_request_revokes_and_disables_at_once_and_deletes_nothing_else() {
    let world = World::chat().await;
    let _accounts = world.start("accounts");
    let messages = world.ids("chat_messages").await;
    world.stop_clock_at("2099-01-31 12:00Z").await;

    world.publish(&request(4)).await;

    let scheduled = world.expect("account.deletion_scheduled", json!({ "account_id": "4" })).await;
    assert_eq!(scheduled["erase_after"], "2099-03-02T12:00:00Z");
    assert_eq!(world.ids("sessions").await, "11 21 31 52");
    assert_eq!(world.ids("users WHERE login_disabled").await, "4");
    assert_eq!(world.ids("chat_messages").await, messages);
}

#[tokio::test]
async fn more_credentials_than_one_batch_all_go_with_no_holds_worker() {
    let mut world = World::chat().await;
    world.set("LAPSE_BATCH_ROWS", 10);
    world
        .sql(
            "INSERT INTO sessions (user_id, workspace_id, expires_at)
             SELECT 1, 1, now() + interval '1 day' FROM generate_series(1, 45)",
        )
        .await;
    let _accounts = world.start("accounts");

    world.publish(&request(1)).await;

    world.until("state = 'completed' FROM lapse.runs").await;
    assert_eq!(world.ids("sessions").await, "21 31 41 42 52");
}

#[tokio::test]
async fn an_account_is_erased_when_its_grace_ends_and_not_a_second_before() {
    let world = World::chat().await;
    let _workers = world.start_each();
    world.stop_clock_at("2099-01-01 00:00:00Z").await;
    world.deliver(&request(3)).await;
    world.stop_clock_at("2099-01-01 00:00:01Z").await;
    world.deliver(&request(2)).await;

    world.stop_clock_at("2099-01-31 00:00:00Z").await;
    let completed = world.run_job("purge-deleted-accounts").await;

    world.expect("account.erased", json!({ "account_id": "3", "policy_version": 1 })).await;
    assert_eq!(world.unclaimed("account.erased").await, 0);
    assert_eq!(world.ids("users").await, "1 2 4 5");
    assert_eq!(world.list("user_id FROM memberships").await, "1 2 4 4 5");
    assert_eq!(world.ids("chat_threads").await, "11 21 41 42 52");
    assert_eq!(world.ids("chat_messages WHERE thread_id < 40").await, "111 112 211 212");
    assert_eq!(completed["deleted"], 5);
    assert_eq!(completed["datasets"]["chat_messages"]["deleted"], 2);
}

#[tokio::test]
async fn invoices_outlive_their_account_which_stays_as_a_shell_until_they_go() {
    let world = World::chat().await;
    let _workers = world.start_all();
    let invoices = world.list("invoices::text FROM invoices").await;
    world.deliver(&request(1)).await;
    world.move_clock("31 days").await;

    world.run_job("purge-deleted-accounts").await;

    world.expect("account.erased", json!({ "account_id": "1" })).await;
    assert_eq!(world.list("invoices::text FROM invoices").await, invoices);
    let shells =
        "users WHERE email ~ '^deleted-[0-9a-f]{32}@invalid$' AND full_name = 'Deleted user'
                  AND password_hash IS NULL AND login_disabled";
    assert_eq!(world.ids(shells).await, "1");
    assert_eq!(world.ids("users WHERE email LIKE 'user%'").await, "2 3 4 5");
    // The member whom user 1 invited stays, with that link cleared.
    assert_eq!(world.list("user_id FROM memberships WHERE invited_by IS NULL").await, "2 4 5");

    world.sql("DELETE FROM invoices WHERE id = 11").await;
    assert_eq!(world.run_job("purge-deleted-accounts").await["anonymized"], 0);
    assert_eq!(world.ids(shells).await, "1");

    world.sql("DELETE FROM invoices WHERE id = 12").await;
    world.run_job("purge-deleted-accounts").await;
    assert_eq!(world.ids("users").await, "2 3 4 5");
    assert_eq!(world.unclaimed("account.erased").await, 0);
}

#[tokio::test]
async fn a_cancellation_restores_the_earlier_values_and_stops_the_erasure() {
    let world = World::chat().await;
    let _workers = world.start_each();
    world.sql("UPDATE users SET login_disabled = true WHERE id = 2").await;
    for account in [1, 2, 3] {
        world.deliver(&request(account)).await;
    }

    for account in ["1", "2"] {
        world.publish(&cancel(account)).await;
        world.expect("account.reinstated", json!({ "account_id": account })).await;
    }
    world.move_clock("31 days").await;
    world.run_job("purge-deleted-accounts").await;

    assert_eq!(world.ids("users WHERE email LIKE 'user%'").await, "1 2 4 5");
    assert_eq!(world.ids("users WHERE login_disabled").await, "2", "a ban outlasts the request");
    assert_eq!(world.ids("chat_threads").await, "11 21 41 42 52");
}

#[tokio::test]
async fn neither_an_old_time_nor_a_repeat_moves_the_grace() {
    let world = World::chat().await;
    let _workers = world.start_all();
    world.deliver(&with(request(2), "time", json!("2001-01-01T00:00:00Z"))).await;
    world.move_clock("29 days").await;
    world.deliver(&request(2)).await;
    world.deliver(&request(3)).await;
    assert_eq!(world.run_job("purge-deleted-accounts").await["deleted"], 0);

    world.move_clock("31 days").await;
    world.run_job("purge-deleted-accounts").await;

    assert_eq!(world.ids("users").await, "1 3 4 5");
}

#[tokio::test]
async fn once_the_erasure_has_begun_a_cancellation_is_refused() {
    let world = World::chat().await;
    let _workers = world.start_all();
    world.deliver(&hold("case", json!({ "dataset": "chat_messages", "ids": [311] }))).await;
    world.deliver(&request(3)).await;
    world.move_clock("31 days").await;
    world.run_job("purge-deleted-accounts").await;

    world.publish(&cancel(3)).await;

    let refused = world.expect("request.refused", json!({ "account_id": "3" })).await;
    assert_mentions(&refused["reason"], "the erasure has begun");
    assert_eq!(world.ids("users WHERE login_disabled").await, "3");
}

#[tokio::test]
async fn nobody_reaches_an_account_that_is_not_theirs() {
    let world = World::chat().await;
    let _workers = world.start_all();
    world.deliver(&request(2)).await;
    let before = world.all_rows().await;

    for (actor, reason) in [
        (json!({ "id": 3, "role": "user" }), "only on their own account"),
        (json!({ "id": 4, "role": "company_admin", "workspace_id": 1 }), "only on their own"),
        (json!({ "id": 1, "role": "platform_admin" }), "may not"),
        (legal(), "may not"),
    ] {
        for event in [request(1), cancel(2)] {
            let event = with(event, "data.actor", actor.clone());
            world.publish(&event).await;
            let refused = world.expect("request.refused", json!({ "event_id": event["id"] })).await;
            assert_mentions(&refused["reason"], reason);
        }
    }

    assert_eq!(world.all_rows().await, before);
    assert_eq!(world.count("lapse.inbox WHERE refusal IS NOT NULL").await, 8);
    world.deliver(&with(request(1), "data.actor", json!({ "id": 9, "role": "super_admin" }))).await;
    assert_eq!(world.ids("users WHERE login_disabled").await, "1 2");
}

#[tokio::test]
async fn a_request_never_reaches_a_later_owner_of_the_id() {
    let world = World::chat().await;
    let _workers = world.start_all();
    let late = request(3);
    world.deliver(&request(3)).await;
    world.publish(&request(6)).await;
    let refused = world.expect("request.refused", json!({ "account_id": "6" })).await;
    assert_mentions(&refused["reason"], "no such account");
    world.move_clock("31 days").await;
    world.run_job("purge-deleted-accounts").await;
    assert_eq!(world.ids("users").await, "1 2 4 5");

    world
        .sql("INSERT INTO users VALUES (3, 'new3@example.com', ''), (6, 'new6@example.com', '')")
        .await;
    world.deliver(&late).await;
    world.move_clock("99 days").await;
    world.run_job("purge-deleted-accounts").await;

    assert_eq!(world.ids("users WHERE NOT login_disabled").await, "1 2 3 4 5 6");
}

#[tokio::test]
async fn many_accounts_are_erased_together_and_each_gets_its_own_outcome() {
    let world = World::new(CHAT_TABLES, &format!("{CHAT_POLICY}{OPEN_BRAKE}")).await;
    let _workers = world.start_all();
    world
        .sql(
            "INSERT INTO users SELECT n, n || '@example.com', '' FROM generate_series(2001, 2521) n;
             INSERT INTO chat_threads (id, workspace_id, user_id, title)
             SELECT id, 1, id, '' FROM users WHERE id > 2000",
        )
        .await;
    for account in 2001..=2520 {
        world.publish(&request(account)).await;
    }
    world.deliver(&hold("case", json!({ "account_id": 2222 }))).await;
    world.until("count(*) = 520 FROM lapse.subjects").await;
    world.move_clock("31 days").await;

    let completed = world.run_job("purge-deleted-accounts").await;

    assert_eq!(completed["deleted"], 519 * 2);
    assert_eq!(world.ids("users").await, "1 2 3 4 5 2222 2521");
    assert_eq!(world.ids("chat_threads WHERE id > 2000").await, "2222 2521");
    assert_eq!(world.unclaimed("account.erased").await, 519);
    world.expect("erasure.deferred", json!({ "account_id": "2222" })).await;
}

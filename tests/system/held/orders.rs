//! Court orders that lengthen or shorten a period.

use crate::support::*;

fn of(account: i64, dataset: &str) -> Value {
    json!({ "account_id": account, "dataset": dataset })
}

#[tokio::test]
async fn an_order_to_keep_outlasts_the_default_until_its_period_ends_or_it_is_withdrawn() {
    let world = World::covis().await;
    let _workers = world.start_each();
    world.deliver(&order("a", "keep_at_least", "14 months", json!({ "account_id": 1 }))).await;
    world.deliver(&order("b", "keep_at_least", "5 years", json!({ "workspace_id": 2 }))).await;
    world.deliver(&order("c", "keep_at_least", "5 years", rows("chat_threads", [21]))).await;
    world.deliver(&order("d", "keep_at_least", "5 years", of(3, "files"))).await;
    world.expect("retention.confirmed", json!({ "override_id": "a", "period": "14 months" })).await;

    world.run_job("purge-chat-history").await;
    assert_eq!(world.ids(OLD_MESSAGES).await, "111 211 421 521");
    world.move_clock("40 days").await;
    world.deliver(&withdraw("c")).await;
    world.run_job("purge-chat-history").await;

    assert_eq!(world.ids(OLD_MESSAGES).await, "421 521");
    world.expect("retention.confirmed", json!({ "override_id": "c", "withdrawn": true })).await;
    assert_eq!(world.lapse_json(&["hold", "orders"]).as_array().unwrap().len(), 3);
    assert_mentions(world.lapse(&["hold", "orders", "--all"]).succeeds(), "files of users 3");
}

#[tokio::test]
async fn an_order_to_keep_defers_erasures_and_requests_and_stops_anonymizing() {
    let world = World::covis().await;
    let _workers = world.start_all();
    world.deliver(&order("ends", "keep_at_least", "1 month", of(2, "files"))).await;
    world.deliver(&order("stands", "keep_at_least", "10 years", json!({ "account_id": 4 }))).await;

    for event in [erase(2), erase(4), delete_data(admin(1), rows("files", [21]))] {
        world.publish(&event).await;
        world.expect("erasure.deferred", json!({})).await;
    }
    assert_eq!(world.run_job("anonymize-audit-logs").await["anonymized"], 0);
    assert_eq!(world.ids("users WHERE email LIKE 'user%'").await, "1 2 3 4 5");
    assert_eq!(world.ids("chat_threads").await, "11 31 41 42 52");
    assert_eq!(world.count("files").await, 6);

    world.move_clock("32 days").await;
    world.run_job("purge-deleted-accounts").await;
    world.expect("account.erased", json!({ "account_id": "2" })).await;
    world.expect("data.deleted", json!({ "dataset": "files" })).await;
    assert_eq!(world.ids("files").await, "11 31 41 42 52");
    world.publish(&withdraw("stands")).await;
    world.expect("account.erased", json!({ "account_id": "4" })).await;
}

#[tokio::test]
async fn an_order_to_delete_shortens_a_period_but_never_beats_a_hold_or_a_longer_order() {
    let world = World::covis().await;
    let _workers = world.start_all();
    let files = json!({ "workspace_id": 1, "dataset": "files" });
    world.deliver(&choose(1, "files", "7 years")).await;
    world.deliver(&order("short", "delete_after", "10 days", files)).await;
    world.deliver(&order("longer", "delete_after", "20 days", of(2, "files"))).await;
    world.deliver(&order("keep", "keep_at_least", "1 year", rows("files", [31]))).await;
    world.deliver(&hold("case", rows("files", [41]))).await;

    for (days, left) in [(8, "11 21 31 41 42 52"), (10, "21 31 41 42 52"), (20, "31 41 42 52")] {
        world.move_clock(&format!("{days} days")).await;
        world.run_job("purge-files").await;
        assert_eq!(world.ids("files").await, left, "after {days} days");
    }
    assert_eq!(world.count("knowledge_entries").await, 6);
}

#[tokio::test]
async fn an_order_to_delete_reaches_under_a_floor_and_an_order_to_keep_never_does() {
    let world = World::covis().await;
    let _workers = world.start_all();
    world.deliver(&order("keep", "keep_at_least", "1 day", of(1, "invoices"))).await;
    world.deliver(&order("orders", "delete_after", "18 months", of(1, "gateway_orders"))).await;
    world.deliver(&order("trail", "delete_after", "0 days", rows("audit_logs", [43]))).await;
    world.deliver(&order("undone", "delete_after", "0 days", of(5, "invoices"))).await;
    world.deliver(&withdraw("undone")).await;

    // No job purges billing, so the one that erases accounts carries such orders out.
    world.run_job("purge-deleted-accounts").await;
    world.run_job("purge-old-audit-logs").await;

    assert_eq!(world.ids("gateway_orders").await, "12 51");
    assert_eq!(world.ids("audit_logs").await, "41 42");
    assert_eq!(world.ids("invoices").await, "11 12 51");
    assert_mentions(
        world.refused(&delete_data(staff("super_admin"), rows("invoices", [12]))).await,
        "7 years",
    );
}

#[tokio::test]
async fn a_row_with_no_clock_goes_by_its_parents_or_else_waits_for_the_withdrawal() {
    let tables = "
        CREATE TABLE people (id integer PRIMARY KEY);
        CREATE TABLE posts (id integer PRIMARY KEY, person integer NOT NULL, posted timestamptz);
        CREATE TABLE pictures (id integer PRIMARY KEY, post integer NOT NULL);
        CREATE TABLE tags (id integer PRIMARY KEY, person integer NOT NULL);
        INSERT INTO people VALUES (1), (2);
        INSERT INTO posts VALUES (1, 1, now() - interval '3 years'), (2, 1, now()), (3, 2, now());
        INSERT INTO pictures SELECT id, id FROM posts;
        INSERT INTO tags VALUES (1, 1), (2, 2)";
    let policy = r#"
        format = 1
        account = { dataset = "people", grace = "1 day" }
        [datasets]
        people = {}
        posts = { clock = "posted", links = [{ column = "person", to = "people", on_delete = "delete" }] }
        pictures.links = [{ column = "post", to = "posts", on_delete = "delete" }]
        tags.links = [{ column = "person", to = "people", on_delete = "delete" }]"#;
    let world = World::new(tables, policy).await;
    let _workers = world.start_all();
    world.deliver(&order("keep", "keep_at_least", "2 years", json!({ "account_id": 1 }))).await;

    world.deliver(&erase(1)).await;
    world.deliver(&erase(2)).await;

    world.settle().await;
    assert_eq!(world.ids("pictures").await, "2");
    assert_eq!(world.ids("posts").await, "2");
    assert_eq!(world.ids("tags").await, "1");
    world.publish(&order("undated", "delete_after", "1 day", rows("tags", [1]))).await;
    assert_mentions(world.dead_letter("holds").await.reason(), "no `clock`");
}

#[tokio::test]
async fn orders_follow_their_times_and_one_that_cannot_be_applied_protects_its_scope() {
    let world = World::covis().await;
    let _workers = world.start_all();
    let keep =
        |id, account| order(id, "keep_at_least", "5 years", json!({ "account_id": account }));
    world.deliver(&withdraw("overtaken")).await;
    world.deliver(&hours_ago(1, keep("overtaken", 1))).await;
    world.deliver(&keep("stands", 2)).await;
    assert_mentions(
        world.refused(&hours_ago(1, withdraw("stands"))).await,
        "not after the order's",
    );

    for (event, cause) in [
        (keep("stands", 3), "has been used"),
        (with(keep("typo", 5), "data.period", json!("5 yeers")), "no known unit"),
        (with(keep("wide", 5), "data.kind", json!("delete_after")), "needs a `dataset`"),
        (order("root", "delete_after", "0 days", rows("users", [5])), "their own events"),
    ] {
        world.publish(&event).await;
        assert_mentions(world.dead_letter("holds").await.reason(), cause);
    }
    world.run_job("purge-chat-history").await;

    assert_eq!(world.ids(OLD_MESSAGES).await, "211 311 521");
}

//! Events that can't be read, and events whose text tries to be more than text.

use lapin::BasicProperties;

use crate::support::*;

const KEY: &str = "account.deletion_requested";

fn without(mut event: Value, parent: &str, field: &str) -> Value {
    event.pointer_mut(parent).unwrap().as_object_mut().unwrap().remove(field).unwrap();
    event
}

/// A request whose extra field brings the whole body to this depth.
fn nested(account: i32, depth: usize) -> Value {
    with(request(account), "extra", (1..depth).fold(json!(0), |inner, _| json!([inner])))
}

fn of_size(account: i32, bytes: usize) -> Value {
    let event = with(request(account), "extra", json!(""));
    let padding = "x".repeat(bytes - event.to_string().len());
    with(event, "extra", json!(padding))
}

#[tokio::test]
async fn an_unreadable_event_lands_in_the_dlq_byte_for_byte_and_the_worker_carries_on() {
    let world = World::chat().await;
    let _accounts = world.start("accounts");
    let before = world.all_rows().await;
    let raw = [
        (&b"delete account 1, please"[..], "not JSON"),
        (b"", "not JSON"),
        (b"\xff\x00\x80 binary", "not JSON"),
        (b"{\"data\": {\"account_id\": \"Caf\xe9\"}}", "not JSON in UTF-8: see byte 28"),
        (b"[1]", "not a JSON object"),
        (b"{\"account_id\": 1, \"account_id\": 2}", "`account_id` appears twice"),
        (&[b'['; 200_000], "nested deeper than 64"),
    ];
    let json = [
        (without(request(1), "/data", "account_id"), "missing field `account_id`"),
        (without(request(1), "/data", "actor"), "missing field `actor`"),
        (without(request(1), "", "id"), "missing field `id`"),
        (without(request(1), "", "time"), "missing field `time`"),
        (with(request(1), "time", json!("2999-01-01T00:00:00Z")), "in the future"),
        (with(request(1), "data.actor.role", json!("root")), "`data.actor.role`: unknown value"),
        (request("one"), "not a valid bigint"),
        (request("9223372036854775808"), "not a valid bigint"),
        (request("1; DROP TABLE users"), "not a valid bigint"),
        (request("1\0"), "NUL"),
        (request(1.5), "`data.account_id`: wrong type"),
        (request([1]), "`data.account_id`: wrong type"),
        (release("case"), "differs from the routing key"),
        (of_size(1, (1 << 20) + 1), "over the limit of 1 MiB"),
        (nested(1, 65), "nested deeper than 64"),
    ];
    let raw = raw.map(|(body, cause)| (body.to_vec(), cause));
    let json = json.map(|(event, cause)| (event.to_string().into_bytes(), cause));

    for (body, cause) in raw.into_iter().chain(json) {
        world.publish_raw(KEY, &body, BasicProperties::default()).await;

        let letter = world.dead_letter("accounts").await;
        assert!(letter.body == body, "the body changed: {cause}");
        assert_mentions(letter.reason(), cause);
        assert_eq!(letter.header("lapse-attempts"), "1");
        assert_eq!(letter.header("lapse-routing-key"), KEY);
    }

    assert_eq!(world.all_rows().await, before);
    world.deliver(&of_size(1, 1 << 20)).await;
    world.deliver(&nested(2, 64)).await;
    assert_eq!(world.ids("sessions").await, "31 41 42 52");
}

#[tokio::test]
async fn every_worker_dead_letters_what_it_cannot_apply() {
    let world = World::chat().await;
    let _workers = world.start_each();
    let applied = request(1);
    world.deliver(&applied).await;
    let before = world.all_rows().await;

    for (worker, event, cause) in [
        ("timers", timer("purge-everything"), "no such job"),
        ("workspaces", delete_workspace("main"), "not a valid bigint"),
        ("holds", hold("a", json!({ "acount_id": 3 })), "unknown field"),
        ("holds", hold("b", json!({ "dataset": "chats", "ids": [1] })), "no such `dataset`"),
        ("holds", hold("c", json!({ "dataset": "sessions", "ids": [21] })), "credentials"),
        ("accounts", with(request(2), "id", applied["id"].clone()), "already used"),
    ] {
        world.publish(&event).await;
        assert_mentions(world.dead_letter(worker).await.reason(), cause);
    }

    assert_eq!(world.all_rows().await, before);
}

#[tokio::test]
async fn a_publisher_cannot_use_lapses_own_headers_or_make_a_dead_letter_expire() {
    let world = World::chat().await;
    let _workers = world.start_all();
    world.deliver(&hold("case", json!({ "account_id": 3 }))).await;
    let properties = with_headers(&[("lapse-routing-key", "hold.released"), ("tenant", "blue")]);
    let properties = properties.with_expiration("600000".into()).with_user_id("lapse".into());

    let body = release("case").to_string();
    world.publish_raw("account.deletion_cancelled", body.as_bytes(), properties).await;

    let letter = world.dead_letter("holds").await;
    assert_mentions(letter.reason(), "differs from the routing key");
    assert_eq!(letter.header("lapse-routing-key"), "account.deletion_cancelled");
    assert_eq!(letter.header("tenant"), "blue");
    assert_eq!(*letter.properties.expiration(), None);
    assert_eq!(world.list("hold_id FROM lapse.hold_targets").await, "case");
}

#[tokio::test]
async fn event_text_never_becomes_sql() {
    let tables = "CREATE TABLE people (handle text PRIMARY KEY);
                  CREATE TABLE notes (author text REFERENCES people)";
    let policy = r#"
        format = 1
        account = { dataset = "people", grace = "0 days" }
        datasets.people = {}
        datasets.notes.links = [{ column = "author", to = "people", on_delete = "delete" }]
        jobs.erase = { schedule = "daily", erase = "accounts" }"#;
    let world = World::new(tables, policy).await;
    let _workers = world.start_all();
    let erased =
        ["' OR true --", "'); DROP TABLE notes; --", "%", "{ann,bob}", "a\",\"bob", "\\", "NULL"];
    let held = "$1 $$ \\' OR ''='";
    for handle in erased.into_iter().chain([held, "ann", "bob"]) {
        let sql = "WITH person AS (INSERT INTO people VALUES ($1)) INSERT INTO notes VALUES ($1)";
        sqlx::query(sql).bind(handle).execute(&world.database).await.unwrap();
    }

    world
        .deliver(&with(hold(held, json!({ "account_id": held })), "data.reason", json!("'\0")))
        .await;
    for handle in erased.into_iter().chain([held]) {
        world.deliver(&with(request(handle), "source", json!(handle))).await;
    }
    world.run_job("erase").await;

    assert_eq!(world.list("handle FROM people").await, format!("{held} ann bob"));
    assert_eq!(world.list("author FROM notes").await, format!("{held} ann bob"));
}

#[tokio::test]
async fn an_events_control_characters_never_reach_a_terminal() {
    let world = World::chat().await;
    let workers = world.start_all();
    let text = "evil\u{1b}[2J\u{7f}\u{9b}\r";
    world.deliver(&with(request(1), "id", json!(text))).await;
    world.publish(&with(hold("case", json!({})), "id", json!(text))).await;
    workers.logged("dead-lettered", 1).await;

    let listed = world.lapse(&["blocker", "list", "--json"]).output();
    let composed = ["send", "timer.fired", "{\"job\": \"a\"}", "--dry-run", "--id", text];
    let composed = world.lapse(&composed).succeeds();

    assert_eq!(serde_json::from_str::<Value>(&listed).unwrap()[0]["event_id"], text);
    assert_eq!(serde_json::from_str::<Value>(&composed).unwrap()["id"], text);
    for output in [listed, composed, workers.output(), world.lapse(&["blocker", "list"]).output()] {
        assert_mentions(&output, "evil");
        assert!(!output.contains(|c: char| c.is_control() && c != '\n'), "{output:?}");
    }
}

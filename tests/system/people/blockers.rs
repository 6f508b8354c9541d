//! A blocker names its subject, and lives as long as its letter.

use super::*;

const CANCELLED: &str = "account.deletion_cancelled";

async fn assert_all_clear(world: &World) {
    world.call("blocker list").succeeds();
    world.dead_letters("holds", 0).await;
}

#[tokio::test]
async fn a_wrapped_event_blocks_only_its_own_subject() {
    let tables =
        "CREATE TABLE users (id int PRIMARY KEY); INSERT INTO users SELECT generate_series(1, 7)";
    let (world, _workers) = World::small(tables, "", &[plain("users")]).await;
    let utf16 =
        Vec::from_iter(format!("\u{feff}{}", cancel(6)).encode_utf16().flat_map(u16::to_le_bytes));
    for (event_type, body) in [
        (
            CANCELLED,
            json!({ "messageId": "m", "message": { "accountId": 1, "actor": user(1) } })
                .to_string()
                .into(),
        ),
        (CANCELLED, json!({ "pattern": CANCELLED, "data": cancel(2) }).to_string().into()),
        (CANCELLED, json!([{ "account_id": 4 }, { "account_id": 3 }]).to_string().into()),
        (
            "hold.applied",
            json!({ "message": { "holdId": "h", "scope": { "accountId": 5 } } }).to_string().into(),
        ),
        (CANCELLED, utf16),
    ] {
        world.publish_raw(event_type, &body, BasicProperties::default()).await;
    }
    for account in 1..=7 {
        world.deliver(&request(account)).await;
    }
    world.run_job("accounts").await;

    assert_eq!(world.ids("users").await, "1 2 3 4 5 6");
    for command in ["blocker list", "status"] {
        assert_mentions(world.call(command).output(), "blocks the deletion of account 3, 4");
    }
}

#[tokio::test]
async fn a_discard_says_first_whom_it_lets_be_erased() {
    let (world, _workers) = World::with_notes("").await;
    world.deliver(&request(1)).await;
    world.publish_body(CANCELLED, "c1", r#"{"accountId": 1}"#).await;
    world.publish_body("erasure.requested", "r1", "{").await;
    world.run_job("accounts").await;
    world.publish_body("hold.applied", "h1", "{").await;
    world.dead_letters("holds", 2).await;

    let foretold = world.call("dlq discard --all --reason test --dry-run").succeeds();
    for words in [
        "c1: A deletion is not called off",
        "account 1 will be erased for good now",
        "h1: A legal hold is not applied. All deletion goes on",
        "r1: A request to delete is dropped",
    ] {
        assert_mentions(&foretold, words);
    }
    assert_eq!(world.ids("users").await, "1 2 3");
    let done: Value = serde_json::from_str(
        &world.call("dlq discard --id c1 --id h1 --reason test --json").succeeds(),
    )
    .unwrap();
    assert_mentions(&done["consequences"][0], "account 1 will be erased");
    world.expect("account.erased", json!({ "account_id": "1" })).await;
    assert_eq!(world.ids("users").await, "2 3");
}

#[tokio::test]
async fn a_correction_that_fails_or_is_refused_keeps_the_blocker_and_a_discard_ends_them_all() {
    let (world, _workers) = World::with_notes("").await;
    world.publish_body(CANCELLED, "c2", r#"{"who": 1}"#).await;
    world.dead_letters("holds", 1).await;
    let replay = |event: Value| {
        world.call(&format!("dlq replay --id c2 --body {}", world.file("body", event.to_string())))
    };
    let under_its_id = |event| with(with(event, "id", json!("c2")), "source", json!("amqp"));
    replay(cancel(1)["data"].take()).fails(2, "missing field `time`");

    world.claim_all("event.rejected").await;
    for (correction, cause) in [
        (cancel("alder"), "`data.account_id`"),
        (with(cancel(1), "data.actor", user(2)), "it is refused"),
    ] {
        replay(under_its_id(correction)).succeeds();
        assert_mentions(&world.expect("event.rejected", json!({})).await["reason"], cause);
        world.dead_letters("holds", 1).await;
        assert_mentions(world.call("blocker list").output(), "blocks all deletion");
    }
    world.call("dlq discard --id c2 --reason test --yes").succeeds();
    assert_all_clear(&world).await;
}

#[tokio::test]
async fn the_replay_of_an_event_that_was_applied_before_ends_its_blocker() {
    let (world, _workers) = World::with_notes("").await;
    let event = cancel(1);
    world.accepted(&event).await;
    world.publish(&with(event.clone(), "data.actor", json!(1))).await;
    world.dead_letters("holds", 1).await;
    let (id, body) = (event["id"].as_str().unwrap(), world.file("body", event.to_string()));
    world.call(&format!("dlq replay --id {id} --body {body}")).succeeds();
    world.expect("event.accepted", json!({ "event_id": id })).await;
    assert_all_clear(&world).await;
}

#[tokio::test]
async fn a_letter_that_the_broker_dropped_gets_no_blocker_after_its_discard() {
    let world = World::new(&format!("{PEOPLE}{NOTES}"), &notes_policy("")).await;
    for account in [1, 2] {
        let body = with(
            hold(&format!("h{account}"), json!({ "account_id": account })),
            "id",
            json!(account),
        )
        .to_string();
        world
            .publish_raw(
                "hold.applied",
                body.as_bytes(),
                BasicProperties::default().with_expiration("1".into()),
            )
            .await;
    }
    world.dead_letters("holds", 2).await;
    assert_mentions(
        world.call("dlq discard --id 1 --reason test").succeeds(),
        "A legal hold is not applied (hold h1)",
    );

    let _workers = world.start_all();
    world.run_job("purge").await;
    assert_eq!(world.ids("notes").await, "2");
}

//! `lapse dlq`.

use crate::support::*;

fn id(event: &Value) -> &str {
    event["id"].as_str().unwrap()
}

const RECORDED: &str = "body::jsonb->>'kind' FROM lapse.evidence WHERE body LIKE '%dead_letter_%'";

#[tokio::test]
async fn a_message_goes_through_its_retries_into_the_dlq_and_is_replayed_once_the_cause_is_mended()
{
    let world = World::chat().await;
    world.sabotage("AFTER DELETE ON sessions", 99).await;
    let (accounts, event) = (world.start("accounts"), request(1));
    world.publish(&event).await;
    world.dead_letters("accounts", 1).await;
    let listed = &world.lapse_json(&["dlq", "list", "--each"])[0];
    assert_eq!((&listed["event_id"], &listed["attempts"]), (&event["id"], &json!(3)));

    world.sql("DROP TRIGGER sabotage ON sessions").await;
    world.lapse(&["dlq", "replay"]).fails(2, "--all");
    world.lapse(&["dlq", "replay", "--all"]).fails(2, "--yes");
    world.lapse(&["dlq", "replay", "--all", "--dry-run"]).succeeds();
    assert_eq!(world.lapse_json(&["dlq", "replay", "--all", "--yes"])["replayed"], 1);
    world.expect("account.deletion_scheduled", json!({ "account_id": "1" })).await;
    accounts.logged("applied", 1).await;
    assert_eq!(world.list("event_id FROM lapse.inbox").await, id(&event));
    assert_eq!(world.ids("sessions").await, "21 31 41 42 52");
    assert_eq!(world.unclaimed("account.deletion_scheduled").await, 0);
    assert_eq!(world.list(RECORDED).await, "dead_letter_replayed");
    world.dead_letters("accounts", 0).await;
}

#[tokio::test]
async fn letters_are_grouped_by_cause_and_filtered_and_browsing_takes_none() {
    let world = World::chat().await;
    let _workers = world.start_all();
    let undated = |account| with(request(account), "time", json!("never"));
    let (one, job) = (undated(1), timer("no-such-job"));
    world.publish_all([one.clone(), undated(2), request("x"), job.clone()], None).await;
    world.dead_letters("accounts", 3).await;
    world.dead_letters("timers", 1).await;

    for (filter, counts) in [
        (&[][..], &[2, 1, 1][..]),
        (&["--queue", "accounts"], &[2, 1]),
        (&["--type", "timer.fired"], &[1]),
        (&["--id", id(&one), "--id", id(&job)], &[1, 1]),
        (&["--cause", "`time`"], &[2]),
        (&["--older-than", "1h"], &[]),
        (&["--newer-than", "1h"], &[2, 1, 1]),
    ] {
        let groups = world.lapse_json(&[&["dlq", "list"], filter].concat());
        let found: Vec<_> =
            groups.as_array().unwrap().iter().map(|group| &group["count"]).collect();
        assert_eq!(json!(found), json!(counts), "{filter:?}");
    }
    assert_eq!(world.lapse_json(&["dlq", "show", id(&one)])[0]["body"], one.to_string());
    world.lapse(&["dlq", "show", "nothing"]).fails(1, "no dead letter");
    world.dead_letters("accounts", 3).await;
}

#[tokio::test]
async fn a_corrected_body_ends_its_blocker_and_so_does_a_discard() {
    let world = World::chat().await;
    let _workers = world.start_all();
    let [mended, dropped] = [3, 2].map(|id| hold(&id.to_string(), json!({ "account_id": id })));
    for event in [&mended, &dropped] {
        world.publish(&with(event.clone(), "data.scope", json!("everything"))).await;
    }
    world.dead_letters("holds", 2).await;
    world.publish(&timer("purge-chat-history")).await;

    let replay = |body: &Value| {
        world.lapse(&[
            "dlq",
            "replay",
            "--id",
            id(&mended),
            "--body",
            &world.file("body", body.to_string()),
        ])
    };
    replay(&dropped).fails(2, "must keep its `source` and `id`");
    replay(&with(mended.clone(), "data.scope", json!(1))).fails(2, "unreadable");
    replay(&mended).succeeds();
    world.expect("hold.confirmed", json!({ "hold_id": "3" })).await;
    assert_eq!(world.count("chat_messages").await, 12);

    world.lapse(&["dlq", "discard", "--id", id(&dropped)]).fails(2, "--reason");
    world.lapse(&["dlq", "discard", "--id", id(&dropped), "--reason", "a drill"]).succeeds();
    world.expect("job.completed", json!({})).await;
    assert_eq!(world.ids(OLD_MESSAGES).await, "311");
    assert_eq!(world.list(RECORDED).await, "dead_letter_discarded dead_letter_replayed");
    world.lapse(&["verify"]).succeeds();
}

#[tokio::test]
async fn a_replay_that_is_killed_half_way_loses_nothing() {
    let world = World::chat().await;
    let _accounts = world.start("accounts");
    world.publish_all((0..120).map(|_| request(1)), Some("accounts.dlq")).await;
    let replay = world.spawn("lapse", &["dlq", "replay", "--all", "--yes", "--rate", "1"]);
    world.until("count(*) > 2 FROM lapse.inbox").await;
    drop(replay);
    let left = eventually("the letters' return", async || {
        Some(world.depth("accounts.dlq").await).filter(|depth| *depth > 50)
    });
    assert!(left.await < 120);
    world.lapse(&["dlq", "replay", "--all", "--yes"]).succeeds();
    world.until("count(*) = 120 FROM lapse.inbox").await;
    world.dead_letters("accounts", 0).await;
    assert_eq!(world.ids("sessions").await, "21 31 41 42 52");
}

#[tokio::test]
async fn control_characters_in_a_letter_never_reach_the_terminal() {
    let world = World::chat().await;
    let _accounts = world.start("accounts");
    let nasty = "\u{1b}[2J\u{7}\r\u{9b}\u{7f}\0";
    let properties = with_headers(&[(nasty.trim_end_matches('\0'), nasty)]);
    world.publish_raw("erasure.requested", nasty.as_bytes(), properties).await;
    world.dead_letters("accounts", 1).await;
    let digest = world.lapse_json(&["dlq", "list", "--each"])[0]["digest"].take();
    let digest = digest.as_str().unwrap();
    for call in [&["dlq", "show", digest][..], &["dlq", "show", digest, "--json"]] {
        let output = world.lapse(call).succeeds();
        assert_mentions(&output, "[2J");
        assert!(output.chars().all(|c| c == '\n' || !c.is_control()), "{output:?}");
    }
}

/// More than a quorum queue gives one consumer, and more bytes than the command may keep.
#[tokio::test]
async fn a_long_dlq_is_browsed_and_replayed_in_bounded_memory() {
    let (world, letters) = (World::chat().await, size("DLQ_LETTERS", 2500));
    let padding = json!("x".repeat(60_000_000 / letters as usize));
    let events = (0..letters).map(|_| with(request(1), "padding", padding.clone()));
    world.publish_all(events, Some("accounts.dlq")).await;
    for call in [&["dlq", "list"][..], &["dlq", "replay", "--all", "--yes"]] {
        let (command, mut peak) = (world.spawn("lapse", call), 0);
        while let Some(memory) = command.peak_memory() {
            peak = memory.max(peak);
            tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        }
        assert_mentions(command.output(), &letters.to_string());
        println!("{call:?}: {peak} MB");
        assert!((1..35).contains(&peak), "{peak} MB");
    }
    world.dead_letters("accounts", 0).await;
    assert_eq!(u64::from(world.depth("accounts").await), letters);
    assert_eq!(world.depth("holds").await + world.depth("timers").await, 0);
}

#[tokio::test]
async fn no_look_costs_a_letter_under_a_policys_delivery_limit() {
    let world = World::chat().await;
    world.set_broker_policy("accounts.dlq", json!({ "delivery-limit": 0 }));
    let events = Vec::from_iter((0..300).map(|_| request(1)));
    world.publish_all(events.clone(), Some("accounts.dlq")).await;
    let urgent = with_headers(&[("lapse-routing-key", "erasure.requested")]).with_priority(9);
    world.replay("accounts.dlq", DeadLetter { body: b"?".into(), properties: urgent }).await;
    let listed = || world.lapse_json(&["dlq", "list", "--each", "999"]);
    let before = listed();
    assert_eq!(before.as_array().unwrap().len(), 301);

    for call in [
        &["dlq", "list"][..],
        &["dlq", "list", "--queue", "accounts", "--each", "1"],
        &["dlq", "replay", "--all", "--dry-run"],
        &["dlq", "discard", "--cause", "another", "--reason", "a drill", "--yes"],
    ] {
        world.lapse(call).succeeds();
    }
    assert_eq!(listed(), before);
    world.lapse(&["dlq", "show", id(&events[7])]).succeeds();
    world
        .lapse(&["dlq", "replay", "--id", id(&events[7]), "--body", &world.file("body", "?")])
        .fails(2, "unreadable");
    world.lapse(&["dlq", "replay", "--id", id(&events[8])]).succeeds();
    world.dead_letters("accounts", 300).await;
    assert_eq!(world.depth("accounts").await, 1);
}

#[tokio::test]
async fn commands_that_are_killed_again_and_again_do_not_use_up_a_delivery_limit() {
    let world = World::chat().await;
    world.set_broker_policy("accounts.dlq", json!({ "delivery-limit": 1 }));
    world.publish_all((0..20).map(|_| request(1)), Some("accounts.dlq")).await;
    let mut blocking = world.database.begin().await.unwrap();
    sqlx::raw_sql("LOCK TABLE lapse.evidence").execute(&mut *blocking).await.unwrap();
    for _ in 0..3 {
        let newest = world.list("clock_timestamp()").await;
        let replay = world.spawn("lapse", &["dlq", "replay", "--all", "--yes"]);
        world.until(&format!("EXISTS (SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'relation' AND xact_start > '{newest}'::timestamptz)")).await;
        drop(replay);
        world.dead_letters("accounts", 20).await;
    }
}

#[tokio::test]
async fn a_user_who_could_not_renew_the_letters_takes_none() {
    let mut world = World::chat().await;
    world.set_broker_policy("accounts.dlq", json!({ "delivery-limit": 0 }));
    world.publish_all([request(1)], Some("accounts.dlq")).await;
    world.log_in_to_broker_with(["^$", "^$", ".*"]);
    world.lapse(&["dlq", "list"]).fails(1, "reading them takes publishing to");
    assert_eq!(world.depth("accounts.dlq").await, 1);
}

//! Messages that come twice, late, out of order, or in another envelope.

use chrono::Utc;
use lapin::BasicProperties;

use crate::support::*;

#[tokio::test]
async fn every_event_counts_once_however_often_it_is_delivered() {
    let world = World::chat().await;
    let workers = world.start_all();
    let events = [
        (request(2), "account.deletion_scheduled"),
        (cancel(2), "account.reinstated"),
        (delete_workspace(2), "workspace.deletion_scheduled"),
        (restore_workspace(2), "workspace.reinstated"),
        (hold("case", json!({ "account_id": 3 })), "hold.confirmed"),
        (release("case"), "hold.lifted"),
        (timer("purge-chat-history"), "job.completed"),
        (with(request(1), "data.actor.id", json!(5)), "request.refused"),
    ];
    let mut ids = Vec::new();
    for (event, outcome) in &events {
        world.publish(event).await;
        world.publish(event).await;
        ids.push(world.expect_whole(outcome, json!({})).await["id"].take());
    }
    workers.logged("duplicate", events.len()).await;
    // What a repeat would take if it counted.
    world.sql(&old_messages(1)).await;
    world.sql("INSERT INTO sessions VALUES (22, 2, 2, 'new', '2999-01-01')").await;
    world.settle().await;
    let before = world.all_rows().await;

    for (event, _) in &events {
        world.publish(event).await;
    }

    workers.logged("duplicate", 2 * events.len()).await;
    assert_eq!(world.all_rows().await, before);
    assert_eq!(world.count("lapse.hold_targets").await, 0);
    assert_eq!(world.count("lapse.runs WHERE work ? 'job'").await, 1);
    // A refusal is repeated, under its first id.
    for _ in 0..2 {
        assert_eq!(Some(&world.expect_whole("request.refused", json!({})).await["id"]), ids.last());
    }
    for (_, outcome) in events {
        assert_eq!(world.unclaimed(outcome).await, 0, "{outcome}");
    }
}

#[tokio::test]
async fn an_accounts_state_follows_the_times_of_its_events_in_any_order_of_arrival() {
    const ORDERS: [[usize; 3]; 6] =
        [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]];
    let world = World::chat().await;
    world.sql("INSERT INTO users (id, email, full_name, created_at) SELECT n, n, '', '2019-01-01' FROM generate_series(100, 125) n").await;
    let _workers = world.start_all();
    let at = |minute, event| with(event, "time", json!(format!("2020-01-01T00:0{minute}:00Z")));
    for (index, order) in ORDERS.into_iter().enumerate() {
        let (asks_again, cancels, ties) = (100 + index, 110 + index, 120 + index);
        for history in [
            [at(1, request(asks_again)), at(2, cancel(asks_again)), at(3, request(asks_again))],
            [at(1, request(cancels)), at(2, request(cancels)), at(3, cancel(cancels))],
            [at(1, cancel(ties)), at(2, request(ties)), at(2, cancel(ties))],
        ] {
            for position in order {
                world.deliver(&history[position]).await;
            }
        }
    }
    assert_eq!(world.ids("users WHERE login_disabled").await, "100 101 102 103 104 105");

    world.move_clock("31 days").await;
    world.run_job("purge-deleted-accounts").await;

    assert_eq!(world.ids("users WHERE id < 110").await, "1 2 3 4 5 106 107 108 109");
    assert_eq!(world.count("users WHERE id >= 110").await, 16);
}

#[tokio::test]
async fn a_release_that_overtakes_its_hold_still_ends_it_but_an_older_one_does_not() {
    let world = World::chat().await;
    let _workers = world.start_all();
    let ended = [hold("ended", json!({ "account_id": 2 })), release("ended")];
    let standing = [release("standing"), hold("standing", json!({ "account_id": 3 }))];

    for event in ended.iter().rev().chain(standing.iter().rev()) {
        world.deliver(event).await;
    }
    world.run_job("purge-chat-history").await;

    assert_eq!(world.ids(OLD_MESSAGES).await, "311");
    world.expect("hold.lifted", json!({ "hold_id": "ended" })).await;
    world.expect("request.refused", json!({ "hold_id": "standing" })).await;
}

#[tokio::test]
async fn binary_and_bare_events_work_as_structured_ones_do() {
    let world = World::chat().await;
    let _accounts = world.start("accounts");
    let (key, body) = ("account.deletion_requested", |id| request(id)["data"].to_string());
    let now = Utc::now();
    let binary = with_headers(&[
        ("ce-specversion", "1.0"),
        ("ce-id", "1"),
        ("ce-source", "identity"),
        ("ce-type", key),
        ("ce-time", &now.to_rfc3339()),
    ]);
    let bare = BasicProperties::default().with_message_id("1".into());

    world.publish_raw(key, body(1).as_bytes(), binary).await;
    world.publish_raw(key, body(2).as_bytes(), bare.with_timestamp(now.timestamp() as u64)).await;

    world.until("count(*) = 2 FROM lapse.inbox").await;
    assert_eq!(world.ids("sessions").await, "31 41 42 52");
}

#[tokio::test]
async fn replicas_given_the_same_job_delete_and_count_each_row_once() {
    let mut world = World::chat().await;
    world.set("LAPSE_BATCH_ROWS", 50);
    world.sql(&old_messages(2000)).await;
    let workers = [world.start_all(), world.start_all()];
    for replica in &workers {
        replica.logged("consuming", 4).await;
    }

    let [first, second] = [timer("purge-chat-history"), timer("purge-chat-history")];
    for event in [&first, &first, &second, &second] {
        world.publish(event).await;
    }

    let mut deleted = 0;
    for _ in 0..2 {
        deleted += world.expect("job.completed", json!({})).await["deleted"].as_i64().unwrap();
    }
    assert_eq!(deleted, 2006);
    assert_eq!(world.ids("chat_messages").await, "112 212 312 412 422 522");
    assert_eq!(world.unclaimed("job.completed").await, 0);
}

//! Every event gets an answer, and whatever is unambiguous is read.

use chrono::Utc;

use super::*;

#[tokio::test]
async fn times_and_roles_are_read_as_publishers_write_them() {
    let tables =
        "CREATE TABLE users (id int PRIMARY KEY); INSERT INTO users SELECT generate_series(1, 9)";
    let (world, _workers) = World::small(tables, "", &[plain("users")]).await;
    let now = Utc::now();
    let written = ["%FT%T+0000", "%F %T%.6f+00", "%F %T UTC"]
        .map(|format| json!(now.format(format).to_string()));
    for (time, account) in
        written.into_iter().chain([json!(now.timestamp()), json!(now.timestamp_millis())]).zip(1..)
    {
        world
            .deliver(&with(with(request(account), "time", time), "data.actor.role", json!("USER")))
            .await;
    }
    let in_milliseconds = BasicProperties::default()
        .with_message_id("m".into())
        .with_timestamp(now.timestamp_millis() as u64);
    world
        .publish_raw(
            "account.deletion_requested",
            request(6)["data"].to_string().as_bytes(),
            in_milliseconds,
        )
        .await;
    world.expect("account.deletion_scheduled", json!({ "account_id": "6" })).await;
    world.publish(&with(request(7), "time", json!(now.format("%F %T").to_string()))).await;

    assert_mentions(&world.expect("event.rejected", json!({})).await["reason"], "an offset");
    let on_time = format!(
        "lapse.subject_events WHERE abs(extract(epoch FROM time) - {}) < 1",
        now.timestamp()
    );
    assert_eq!(world.ids(&on_time).await, "1 2 3 4 5 6");
    world.run_job("accounts").await;
    assert_eq!(world.ids("users").await, "7 8 9");
}

#[tokio::test]
async fn a_name_in_another_case_is_read_unless_it_would_destroy() {
    let (world, _workers) = World::with_notes("").await;
    world.publish(&with(choose(1, "S", "2 years"), "data.actor.role", json!("CompanyAdmin"))).await;
    world.expect("retention.confirmed", json!({ "setting": "s" })).await;
    world.accepted(&hold("case", rows("Notes", [2]))).await;
    world.publish(&delete_data(user(1), rows("Notes", [1]))).await;
    let slip = with(
        order("o", "DELETE_AFTER", "0d", json!({ "account_id": 3, "dataset": "notes" })),
        "data.columns",
        json!(["body"]),
    );
    world.publish(&slip).await;

    world.expect("event.rejected", json!({ "event_type": "data.deletion_requested" })).await;
    assert_mentions(
        &world.expect("event.rejected", json!({ "event_id": slip["id"] })).await["reason"],
        "takes no `columns`",
    );
    world.run_job("purge").await;
    assert_eq!(world.ids("notes").await, "1 2");
    world.deliver(&release("case")).await;
    world.run_job("purge").await;
    assert_eq!(world.ids("notes").await, "1");
}

#[tokio::test]
async fn an_event_that_changes_nothing_is_told_so() {
    let (world, _workers) = World::with_notes("").await;
    let (tied, held) = (cancel(2), hold("case", json!({ "account_id": 9 })));
    for (event, changed, note) in [
        (request(1), true, ""),
        (request(1), false, "scheduled already"),
        (hours_ago(1, cancel(1)), false, "stands"),
        (tied.clone(), false, "no deletion is scheduled"),
        (with(request(2), "time", tied["time"].clone()), false, "a cancellation"),
        (acknowledge(1, 1), true, ""),
        (release("other"), false, "no such hold"),
        (withdraw("other"), false, "no such order"),
        (held, true, "name no row"),
        (erase(3), true, ""),
        (request(3), false, "has begun"),
        (timer("workspaces"), true, ""),
    ] {
        let answer = world.accepted(&event).await;
        assert_eq!(
            (&answer["changed"], &answer["event_type"]),
            (&json!(changed), &event["type"]),
            "{event}"
        );
        assert_mentions(&answer["notes"], note);
    }
    assert_eq!(world.unclaimed("account.deletion_scheduled").await, 1);
    assert_eq!(world.unclaimed("event.accepted").await, 0);
}

#[tokio::test]
async fn a_duplicate_gets_the_same_answer_under_the_same_id() {
    let (world, _workers) = World::with_notes("").await;
    for (event, answer) in [(cancel(1), "event.accepted"), (request(9), "request.refused")] {
        let mut heard = Vec::new();
        for _ in 0..2 {
            world.publish(&event).await;
            let whole = world.expect_whole(answer, json!({ "event_id": event["id"] })).await;
            heard.push((whole["id"].clone(), whole["data"].clone()));
        }
        assert_eq!(heard[0], heard[1]);
    }
}

#[tokio::test]
async fn an_unreadable_event_is_rejected_by_whatever_id_it_has_and_can_be_corrected() {
    let (world, _workers) = World::with_notes("").await;
    let correct = request(1);
    world
        .publish(&with(correct.clone(), "data.account_id", json!({ "mail": "alder@example.org" })))
        .await;
    let rejected = world
        .expect("event.rejected", json!({ "event_id": correct["id"], "event_source": "tests" }))
        .await;
    assert_mentions(&rejected["reason"], "`data.account_id`");
    assert!(!rejected.to_string().contains("alder"));

    world.publish_body("workspace.deleted", "m1", b"\xFF\0").await;
    world
        .expect("event.rejected", json!({ "event_id": "m1", "event_type": "workspace.deleted" }))
        .await;
    world.publish(&with(with(timer("purge"), "source", Value::Null), "id", json!(7))).await;
    world.expect("event.rejected", json!({ "event_id": "7", "event_source": null })).await;
    world.publish_raw("hold.released", b"{", BasicProperties::default()).await;
    world.expect("event.rejected", json!({ "event_id": null })).await;
    assert_eq!(world.accepted(&correct).await["changed"], true);
    assert_eq!(world.unclaimed("event.rejected").await, 0);
}

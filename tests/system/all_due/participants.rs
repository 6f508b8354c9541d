//! Other services, which keep copies of their own.

use crate::support::*;

async fn world() -> World {
    let participants = r#"
        [participants]
        index = { erases = ["accounts"], remind_after = "1 hour" }
        gateway = { erases = ["accounts", "workspaces"], remind_after = "1 hour" }"#;
    World::new(CHAT_TABLES, &format!("{CHAT_POLICY}{participants}")).await
}

async fn asked(world: &World, participant: &str, attempt: i32) -> Value {
    world
        .expect(
            "participant.erasure_requested",
            json!({ "participant": participant, "attempt": attempt }),
        )
        .await
}

/// Waits until the reminders that are due by Lapse's clock have gone out, and counts those unclaimed.
async fn reminders(world: &World) -> usize {
    world.until("NOT EXISTS (SELECT FROM lapse.runs WHERE wake_at IS NOT NULL OR wake_on <= lapse.now())").await;
    world.unclaimed("participant.erasure_requested").await
}

#[tokio::test]
async fn an_erasure_stays_open_and_turns_overdue_until_every_participant_has_confirmed() {
    let world = world().await;
    let _workers = world.start_all();
    world.publish(&erase(3)).await;
    let (index, gateway) = (asked(&world, "index", 1).await, asked(&world, "gateway", 1).await);
    assert_eq!(
        (&index["account_id"], world.ids("users").await),
        (&json!("3"), "1 2 4 5".to_owned())
    );

    world.deliver(&confirm(&index)).await;
    assert_mentions(
        world.refused(&with(confirm(&index), "data.participant", json!("gateway"))).await,
        "no such request",
    );
    // Each wait is twice the last.
    for (minutes, so_far) in [(55, 0), (65, 1), (180, 1), (190, 2), (420, 2)] {
        world.move_clock(&format!("{minutes} minutes")).await;
        assert_eq!(reminders(&world).await, so_far, "after {minutes} minutes");
    }
    assert_eq!(asked(&world, "gateway", 3).await["request_id"], gateway["request_id"]);
    assert_eq!(world.unclaimed("erasure.overdue").await, 0);
    world.move_clock("31 days").await;
    world.expect("erasure.overdue", json!({ "account_id": "3", "unconfirmed": ["gateway"] })).await;
    assert_eq!(
        world.lapse_json(&["request", "list", "--state", "overdue"])[0]["detail"],
        "waits for gateway"
    );
    assert_eq!(world.unclaimed("account.erased").await, 0);

    world.publish(&confirm(&gateway)).await;

    world.expect("account.erased", json!({ "account_id": "3" })).await;
    assert_eq!(world.ids("users").await, "1 2 4 5");
}

#[tokio::test]
async fn a_hold_keeps_back_both_the_first_request_and_the_reminders() {
    let world = world().await;
    let _workers = world.start_all();
    world.deliver(&hold("before", rows("chat_messages", [521]))).await;
    world.publish(&emergency(json!({ "workspace_id": 2 }))).await;
    world.expect("erasure.deferred", json!({})).await;
    assert_eq!(reminders(&world).await, 0);

    world.publish(&release("before")).await;
    assert_eq!(asked(&world, "gateway", 1).await["workspace_id"], "2");
    world.deliver(&hold("after", json!({ "workspace_id": 2, "dataset": "invoices" }))).await;
    world.move_clock("2 hours").await;
    assert_eq!(reminders(&world).await, 0);

    world.publish(&release("after")).await;
    world.publish(&confirm(&asked(&world, "gateway", 2).await)).await;
    world.expect("workspace.erased", json!({ "workspace_id": "2" })).await;
}

#[tokio::test]
async fn the_example_participant_erases_its_copy_and_confirms() {
    let policy = format!(
        "{CHAT_POLICY}[participants]\nindex = {{ erases = ['accounts'], remind_after = '1 second' }}"
    );
    let world = World::new(CHAT_TABLES, &policy).await;
    world.put_files(["account-3/vectors", "account-30/vectors"]);
    let _workers = world.start_all();
    // The first request finds no queue, so it takes a reminder.
    world.publish(&erase(3)).await;
    asked(&world, "index", 1).await;

    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/participant.py");
    let _participant =
        world.spawn(&world.servers.python, &[script, "index", world.objects().to_str().unwrap()]);

    world.expect("account.erased", json!({ "account_id": "3" })).await;
    assert_eq!(world.files(), "account-30/vectors");
}

/// The first turn has read the confirmations before the second account's are there.
#[tokio::test]
async fn an_erasure_during_a_turn_of_the_reminders_gets_the_next_turn() {
    let world = world().await;
    let first_ask = "BEFORE UPDATE ON lapse.confirmations FOR EACH ROW WHEN (NEW.subject_id = '3' AND NEW.participant = 'index')";
    let gate = world.close_gate(first_ask).await;
    let _workers = world.start_all();
    world.publish(&erase(3)).await;
    gate.reached().await;

    world.publish(&erase(2)).await;
    world.until("EXISTS (SELECT FROM lapse.runs WHERE run_again AND state = 'running')").await;
    gate.open().await;

    for (account, participant) in
        [("3", "index"), ("3", "gateway"), ("2", "index"), ("2", "gateway")]
    {
        let fields = json!({ "account_id": account, "participant": participant, "attempt": 1 });
        world.expect("participant.erasure_requested", fields).await;
    }
    assert_eq!(world.ids("users").await, "1 4 5");
}

//! A dead letter of the holds queue stops whatever it might have stopped.

use lapin::BasicProperties;

use crate::support::*;

fn blockers(world: &World) -> Value {
    let listed = world.lapse(&["blocker", "list", "--json"]);
    serde_json::from_str(&listed.fails(1, "deletion is blocked").output()).unwrap()
}

#[tokio::test]
async fn a_hold_with_no_readable_scope_stops_all_deletion_until_it_is_dismissed() {
    let world = World::chat().await;
    let _workers = world.start_each();
    world.publish_raw("hold.applied", b"{\"scope\": ", BasicProperties::default()).await;

    world.publish(&timer("purge-chat-history")).await;

    world.until("detail LIKE '%dead letter%' FROM lapse.runs").await;
    assert_eq!(world.count("chat_messages").await, 12);
    world.deliver(&request(1)).await;
    assert_eq!(world.ids("sessions").await, "21 31 41 42 52", "revoking never waits");

    let id = blockers(&world)[0]["id"].take();
    world.lapse(&["blocker", "dismiss", id.as_str().unwrap(), "--reason", "a drill"]).succeeds();

    world.expect("job.completed", json!({ "deleted": 6 })).await;
    assert_eq!(world.count("chat_messages").await, 6);
    assert_mentions(world.lapse(&["blocker", "list"]).succeeds(), "No dead letter");
}

#[tokio::test]
async fn a_faulty_hold_with_a_readable_scope_protects_that_scope_until_it_is_corrected() {
    let world = World::chat().await;
    let _workers = world.start_all();
    let correct = hold("case", json!({ "account_id": 3 }));
    world.publish(&with(correct.clone(), "data.actor", json!("legal"))).await;

    world.run_job("purge-chat-history").await;
    assert_eq!(world.ids(OLD_MESSAGES).await, "311");
    assert_eq!(blockers(&world)[0]["is_narrowed"], true);

    world.deliver(&correct).await;
    world.lapse(&["blocker", "list"]).succeeds();
    world.run_job("purge-chat-history").await;
    assert_eq!(world.ids(OLD_MESSAGES).await, "311");
}

#[tokio::test]
async fn a_faulty_cancellation_keeps_its_account_cancellable() {
    let world = World::chat().await;
    let _workers = world.start_all();
    world.deliver(&request(2)).await;
    world.deliver(&request(3)).await;
    let correct = cancel(3);
    world.publish(&with(correct.clone(), "time", json!("yesterday"))).await;
    world.move_clock("31 days").await;

    world.run_job("purge-deleted-accounts").await;
    world.publish(&correct).await;

    world.expect("account.reinstated", json!({ "account_id": "3" })).await;
    assert_eq!(world.ids("users WHERE NOT login_disabled").await, "1 3 4 5");
    assert_eq!(world.ids("chat_threads").await, "11 31 41 42 52");
}

#[tokio::test]
async fn a_hold_id_is_used_once_and_its_reuse_still_protects() {
    let world = World::chat().await;
    let _workers = world.start_all();
    world.deliver(&hold("case", json!({ "account_id": 2 }))).await;

    world.publish(&hold("case", json!({ "account_id": 3 }))).await;

    assert_mentions(world.dead_letter("holds").await.reason(), "has been used");
    world.run_job("purge-chat-history").await;
    assert_eq!(world.ids(OLD_MESSAGES).await, "211 311");
}

#[tokio::test]
async fn neither_a_refused_correction_nor_another_event_with_its_id_ends_a_blocker() {
    let world = World::chat().await;
    let _workers = world.start_all();
    let [first, second] = [2, 3].map(|id| hold(&id.to_string(), json!({ "account_id": id })));
    for event in [&first, &second] {
        world.publish(&with(event.clone(), "data.actor", json!("legal"))).await;
    }

    world.deliver(&with(first, "data.actor.role", json!("user"))).await;
    world.deliver(&with(cancel(1), "id", second["id"].clone())).await;

    world.run_job("purge-chat-history").await;
    assert_eq!(world.ids(OLD_MESSAGES).await, "211 311");
}

#[tokio::test]
async fn a_faulty_setting_or_withdrawal_protects_only_what_it_names() {
    let world = World::chat().await;
    let _workers = world.start_all();
    let ordered = json!({ "account_id": 3, "dataset": "chat_messages" });
    world.deliver(&order("court", "delete_after", "0 days", ordered)).await;

    world.publish(&choose(2, "chats", "7 years")).await;
    world.publish(&with(withdraw("court"), "time", json!("yesterday"))).await;

    assert_mentions(world.dead_letter("holds").await.reason(), "no such setting");
    world.run_job("purge-chat-history").await;
    assert_eq!(world.ids(OLD_MESSAGES).await, "311 421 521");
    assert_eq!(world.ids("chat_messages WHERE thread_id = 31").await, "311 312");
}

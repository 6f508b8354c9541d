//! The ledger forgets old events and finished work.

use crate::support::*;

#[tokio::test]
async fn old_entries_go_and_a_duplicate_of_one_destroys_nothing() {
    let world =
        World::new(CHAT_TABLES, &format!("{CHAT_POLICY}[ledger]\nkeep_for = '90 days'")).await;
    let _workers = world.start_all();
    let (refused, cancelled, held) =
        (request(6), request(2), hold("ended", json!({ "account_id": 3 })));
    for event in [
        &refused,
        &cancelled,
        &cancel(2),
        &held,
        &release("ended"),
        &hold("stands", json!({ "account_id": 5 })),
        &request(5),
    ] {
        world.deliver(event).await;
    }
    for _ in 0..2 {
        world.run_job("purge-expired-sessions").await;
    }
    world.settle().await;
    world.move_clock("89 days").await;
    world.run_job("purge-deleted-accounts").await;
    assert_eq!(world.count("lapse.inbox").await, 10);

    world.move_clock("91 days").await;
    world.run_job("purge-deleted-accounts").await;

    assert_eq!(
        world.list("split_part(event_type, '.', 1) FROM lapse.inbox").await,
        "account hold hold hold timer timer timer"
    );
    assert_eq!(
        world.list("subject->>'account_id' FROM lapse.requests").await,
        "5",
        "it is still deferred"
    );
    assert_eq!(world.count("lapse.runs WHERE work->>'job' = 'purge-expired-sessions'").await, 1);
    assert_eq!(
        world.count("lapse.notices").await
            + world.count("lapse.outbox WHERE created_at < now()").await,
        0
    );
    world.sql("INSERT INTO users VALUES (6, 'new@example.com', 'New')").await;
    for event in [&refused, &cancelled] {
        world.publish(event).await;
        assert_mentions(world.dead_letter("accounts").await.reason(), "may be a duplicate");
    }
    world.publish(&held).await;
    world.deliver(&request(1)).await;
    world.run_job("purge-expired-sessions").await;
    assert_eq!(world.ids("users WHERE login_disabled").await, "1 5");
    assert_eq!(world.list("hold_id FROM lapse.hold_targets").await, "stands");
    world.lapse(&["verify"]).succeeds();
}

//! Text that the database's encoding lacks.

use crate::support::*;

#[tokio::test]
async fn no_text_stops_the_holds_queue_of_a_latin1_database() {
    let tables = "CREATE TABLE users (id text PRIMARY KEY); INSERT INTO users VALUES ('é'), ('2'), ('3'), ('4'), ('5')";
    let world = World::created_with(
        "ENCODING 'LATIN1' LOCALE 'C' TEMPLATE template0",
        Servers::get(),
        tables,
    )
    .await;
    world.set_up(&small_policy("", &[plain("users")])).succeeds();
    let _workers = world.start_all();
    for account in ["é", "2", "3", "4", "5"] {
        world.deliver(&request(account)).await;
    }
    let odd = || json!("ticket\u{2013}1");

    // Only a label is odd, so these count.
    world
        .publish(&with(with(cancel("é"), "id", odd()), "source", json!("\u{2013}".repeat(300))))
        .await;
    world
        .publish(&with(
            with(hold("worded", json!({ "account_id": 2 })), "data.reason", odd()),
            "data.actor.id",
            odd(),
        ))
        .await;
    world
        .publish(&with(
            order("cited", "keep_at_least", "1 year", json!({ "account_id": 3 })),
            "data.reference",
            odd(),
        ))
        .await;
    // These can't, and block what they name.
    world.publish(&with(hold("\u{2013}", json!({ "account_id": 4 })), "id", odd())).await;
    world.publish(&cancel(odd())).await;
    world.publish(&with(choose(1, "s", "1 year"), "data", odd())).await;
    world.publish(&withdraw("\u{2013}")).await;
    world.publish(&timer("\u{2013}")).await;
    world.deliver(&hold("last", json!({ "account_id": "nobody" }))).await;
    world.dead_letters("holds", 4).await;
    world.dead_letters("timers", 1).await;

    for event_type in
        ["retention.changed", "retention.override_withdrawn", "account.deletion_cancelled"]
    {
        world
            .lapse(&[
                "dlq",
                "discard",
                "--type",
                event_type,
                "--yes",
                "--reason",
                "seen \u{2013} harmless",
            ])
            .succeeds();
    }
    world.run_job("accounts").await;
    assert_eq!(world.ids("users").await, "2 3 4 é");
    world.lapse(&["verify"]).succeeds();
}

//! One subject, or one row, that the database refuses to change.

use crate::support::*;

const ACCOUNTS: &str =
    "CREATE TABLE users (id int PRIMARY KEY); INSERT INTO users SELECT generate_series(0, 9);";
const CHECKED: &str = "CREATE TABLE orders (id int PRIMARY KEY, user_id int REFERENCES users, open bool DEFAULT true,
    CONSTRAINT has_buyer CHECK (user_id IS NOT NULL OR NOT open)); INSERT INTO orders VALUES (1, 4), (2, 5); UPDATE orders SET open = false WHERE id = 2";

async fn world(orders: &str, link: &str, keys: &str) -> (World, Process) {
    World::small(
        &format!("{ACCOUNTS}{orders}"),
        keys,
        &[plain("users"), dataset("orders", &[link], "")],
    )
    .await
}

#[tokio::test]
async fn the_others_are_erased_and_the_one_is_named_with_its_table_and_its_cause() {
    let colliding = "CREATE TABLE orders (id int PRIMARY KEY, user_id int NOT NULL, item int, CONSTRAINT once UNIQUE (item, user_id));
        INSERT INTO orders VALUES (1, 4, 7), (2, 3, 7)";
    let raising = |action: &str| {
        format!(
        "CREATE TABLE orders (id int PRIMARY KEY, user_id int); INSERT INTO orders VALUES (1, 4), (2, 5);
         CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {action}; END $$;
         CREATE TRIGGER refuse BEFORE DELETE ON orders FOR EACH ROW WHEN (old.id = 1) EXECUTE FUNCTION refuse()"
    )
    };
    for (orders, link, cause) in [
        (CHECKED, "user_id users detach", "has_buyer"),
        (colliding, "user_id users detach ghost = 0", "\"once\""),
        (&raising("RAISE 'secret'"), "user_id users delete", "a trigger or function failed"),
        (&raising("RETURN NULL"), "user_id users delete", "stay as they are"),
    ] {
        let (world, _workers) = world(orders, link, "").await;
        for account in 1..=8 {
            world.deliver(&request(account)).await;
        }

        let failure = world.fail_job("accounts").await;

        assert_eq!(
            (&*world.ids("users").await, world.claim_all("account.erased").await),
            ("0 4 9", 7)
        );
        let event = world.expect("erasure.stopped", json!({ "account_id": "4" })).await["reason"]
            .to_string();
        let listed = world.lapse(&["request", "list", "--state", "open"]).succeeds();
        let status = world.lapse(&["status"]).fails(1, "need a person").output();
        for said in [&failure, &event.replace("\\\"", "\""), &listed, &status] {
            assert!(
                said.contains("orders") && said.contains(cause) && !said.contains("secret"),
                "{said}"
            );
        }
        assert!([failure, listed, status].iter().all(|said| said.contains(" 4 ")));
        assert_eq!(world.unclaimed("erasure.stopped").await, 0, "the retries say nothing new");

        world.sql("TRUNCATE orders").await;
        world.replay("timers", world.dead_letter("timers").await).await;
        world.expect("job.completed", json!({})).await;
        assert_eq!((&*world.ids("users").await, world.count("lapse.stops").await), ("0 9", 0));
    }
}

#[tokio::test]
async fn a_stopped_erasure_turns_overdue_and_a_new_request_tries_it_again() {
    let (world, _workers) = world(CHECKED, "user_id users detach", "").await;
    world.publish(&erase(4)).await;
    world.dead_letter("timers").await;
    world.erase_now(5).await;

    world.move_clock("31 days").await;
    world.expect("erasure.overdue", json!({ "account_id": "4" })).await;

    world.sql("UPDATE orders SET open = false").await;
    world.erase_now(4).await;
    assert_eq!(world.count("users").await, 8);
}

#[tokio::test]
async fn an_erasure_that_drift_keeps_from_beginning_turns_overdue_too() {
    let (world, _workers) = world(CHECKED, "user_id users detach", "").await;
    world.deliver(&request(1)).await;
    world.sql("ALTER TABLE orders RENAME user_id TO buyer").await;
    world.move_clock("31 days").await;

    world.fail_job("accounts").await;

    world.expect("erasure.overdue", json!({ "account_id": "1" })).await;
}

#[tokio::test]
async fn one_row_that_a_purge_cannot_change_stops_neither_the_other_rows_nor_the_erasures() {
    let tables = format!(
        "{ACCOUNTS} CREATE TABLE visits (id int PRIMARY KEY, place text DEFAULT 'here', at timestamptz DEFAULT '2001-01-01',
             CONSTRAINT odd CHECK (place IS NOT NULL OR id <> 77));
         INSERT INTO visits SELECT generate_series(1, 300); UPDATE visits SET at = now() WHERE id = 300"
    );
    let visits = dataset(
        "visits",
        &[],
        "clock = 'at'\nanonymize_after = '1 year'\nanonymize.place = 'null'",
    );
    let job = "jobs.nightly = { schedule = 'daily', anonymize = ['visits'], erase = 'accounts' }";
    let (world, _workers) = World::small(&tables, job, &[plain("users"), visits]).await;
    world.deliver(&request(1)).await;

    assert_mentions(
        world.fail_job("nightly").await,
        "in public.visits, new row for relation \"visits\" violates check constraint \"odd\"",
    );

    assert_eq!(
        (&*world.ids("visits WHERE place IS NOT NULL").await, world.count("users").await),
        ("77 300", 9)
    );
}

#[tokio::test]
async fn a_late_row_that_cannot_go_stops_the_sweep_of_nobody_else() {
    let checked = CHECKED.split(';').next().unwrap().replace(" REFERENCES users", "");
    let skipping = "CREATE TABLE orders (id int PRIMARY KEY, user_id int, open bool);
        CREATE FUNCTION skip() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RETURN NULL; END $$;
        CREATE TRIGGER skip BEFORE UPDATE OF user_id ON orders FOR EACH ROW WHEN (old.open) EXECUTE FUNCTION skip()";
    for orders in [&checked, skipping] {
        let (world, _workers) = world(orders, "user_id users detach", "").await;
        world.erase_now(1).await;
        world.erase_now(2).await;
        world.sql("INSERT INTO orders VALUES (1, 1, true), (2, 2, false), (3, 3, false)").await;

        assert_mentions(world.fail_job("accounts").await, "account 1 is stopped: in public.orders");
        assert_eq!(world.ids("orders WHERE user_id IS NULL").await, "2");

        world.sql("UPDATE orders SET open = false").await;
        world.run_job("accounts").await;
        assert_eq!(world.count("lapse.stops").await, 0);
    }
}

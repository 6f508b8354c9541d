//! Lapse's connections are the application's too, so it keeps few and waits for more.

use crate::support::*;

const OWN: &str =
    "pg_stat_activity WHERE datname = current_database() AND application_name = 'lapse'";
const WAVE: i64 = 300;

async fn with_many_accounts() -> World {
    let tables = format!(
        "CREATE TABLE users (id int PRIMARY KEY); INSERT INTO users SELECT generate_series(1, {WAVE} + 2)"
    );
    World::new(&tables, &small_policy("brake.accounts_per_day = 1000", &[plain("users")])).await
}

/// Erases a wave of accounts, of which one is held. Gives the most connections that were seen meanwhile.
async fn erase_wave(world: &World) -> i64 {
    world.deliver(&hold("case", json!({ "account_id": 7 }))).await;
    world.publish_all((1..=WAVE).map(erase), None).await;
    let mut most = 0;
    eventually("the wave's end", async || {
        most = most.max(world.count(OWN).await);
        (world.count("lapse.subjects WHERE state = 'erased'").await == WAVE - 1).then_some(())
    })
    .await;
    assert_eq!(world.ids("users").await, "7 301 302");
    most
}

#[tokio::test]
async fn a_process_stays_within_its_connections_and_keeps_one_when_idle() {
    let mut world = with_many_accounts().await;
    world.set("LAPSE_CONNECTIONS", 0);
    world.call("run").fails(2, "LAPSE_CONNECTIONS");
    world.set("LAPSE_CONNECTIONS", 3);
    let _workers = world.call_in_background("run");

    let most = erase_wave(&world).await;

    assert!((2..=3).contains(&most), "{most}");
    world.until(&format!("count(*) = 1 FROM {OWN}")).await;
}

#[tokio::test]
async fn the_databases_limit_is_a_wait_for_workers_and_for_commands() {
    let mut world = with_many_accounts().await;
    // The test's own sessions are a superuser's, which count but are never refused.
    let name = world.name.clone();
    let limit = |most: i32| format!("ALTER DATABASE {name} CONNECTION LIMIT {most}");
    world.sql(&limit(0)).await;
    world.set("LAPSE_RETRIES", 0);
    world.set("DATABASE_URL", world.variable("DATABASE_URL") + "&connect_timeout=1");
    let (workers, mut command) = (world.start_all(), world.call_in_background("job list"));
    workers.logged("waiting for the server in DATABASE_URL", 2).await;
    assert_mentions(workers.output(), "too many connections");
    assert!(!command.has_ended());
    world.sql(&limit(-1)).await;
    assert_eq!(command.exit_code().await, Some(0));
    workers.logged("consuming", 5).await;

    // The workers keep the one that they have, and get no other.
    world.sql(&limit(0)).await;
    world.until(&format!("count(*) = 1 FROM {OWN}")).await;
    assert_eq!(erase_wave(&world).await, 1);

    for trouble in ["dead-lettered", "will retry", "waiting out an outage"] {
        assert_eq!(workers.times_logged(trouble), 0, "{trouble}");
    }
}

//! The guard on a real TimescaleDB, whose chunks take no triggers of their own. `make test-servers` runs this.

use super::guard::{assert_allowed, assert_forbidden};
use crate::support::*;

const TABLES: &str = "CREATE EXTENSION timescaledb;
    CREATE TABLE users (id int PRIMARY KEY); INSERT INTO users SELECT generate_series(1, 4);
    CREATE TABLE readings (id int, user_id int REFERENCES users ON DELETE CASCADE, at timestamptz NOT NULL, value int);
    INSERT INTO readings SELECT id, id, '2020-01-01' FROM users UNION ALL SELECT 10 + id, id, now() FROM users";

const CONVERT: &str = "SELECT create_hypertable('readings', 'at', migrate_data => true)";

fn policy() -> String {
    let readings =
        dataset("readings", &["user_id users delete"], "clock = 'at'\ndelete_after = '1 year'");
    small_policy("", &[plain("users"), readings])
}

#[tokio::test]
async fn a_guarded_table_can_become_a_hypertable_and_stays_guarded() {
    let world = World::new(TABLES, &policy()).await;
    let _holds = world.start("holds");

    world.sql(CONVERT).await;

    assert_allowed(&world, &["DELETE FROM readings WHERE id = 2"]).await;
    world.deliver(&hold("case", json!({ "account_id": 1 }))).await;
    let forbidden = ["DELETE FROM readings WHERE id = 1", "UPDATE readings SET user_id = 3"];
    assert_forbidden(&world, &forbidden).await;
    world.set_up(&policy()).succeeds();
    assert_forbidden(&world, &forbidden).await;
    assert_allowed(&world, &["DELETE FROM readings WHERE id = 3"]).await;
}

#[tokio::test]
async fn a_hypertable_is_guarded_and_purged_in_its_old_chunks_and_in_its_new_ones() {
    let world = World::new(&format!("{TABLES}; {CONVERT}"), &policy()).await;
    let _workers = world.start_all();
    world.deliver(&hold("case", json!({ "account_id": 1 }))).await;
    world.sql("INSERT INTO readings SELECT 20 + id, id, '2021-01-01' FROM users").await;
    let chunk = world.list("tableoid::regclass::text FROM readings WHERE id = 21").await;

    let forbidden = [
        "DELETE FROM users WHERE id = 1",
        "DELETE FROM readings WHERE id = 1",
        "DELETE FROM readings WHERE id = 21",
        "DELETE FROM readings WHERE at < '2020-06-01'",
        &format!("DELETE FROM {chunk}"),
        "UPDATE readings SET user_id = 2 WHERE id = 11",
        "TRUNCATE readings",
    ];
    assert_forbidden(&world, &forbidden).await;
    assert_allowed(&world, &["UPDATE readings SET value = 1", "DELETE FROM users WHERE id = 4"])
        .await;
    world.run_job("purge").await;
    world.erase_now(3).await;

    assert_eq!([world.ids("readings").await, world.ids("users").await], ["1 11 12 21", "1 2"]);
    world.call("status").succeeds();
    assert!(!world.set_up(&policy()).succeeds().contains("The guard is installed"));
}

#[tokio::test]
async fn a_search_reads_a_hypertable_and_passes_over_the_extensions_own_tables() {
    let more = "ALTER TABLE readings ADD note text; UPDATE readings SET note = 'alder@example.org' WHERE id = 1";
    let world = World::new(&format!("{TABLES}; {CONVERT}; {more}"), &policy()).await;

    let found = world.lapse_reading("alder@example.org", &["search"]);

    assert_mentions(found.output(), "readings");
    world.lapse_reading("birch@example.org", &["search"]).succeeds();
}

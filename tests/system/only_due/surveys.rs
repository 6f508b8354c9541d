//! A purge passes over the pages on which nothing is due.

use crate::support::*;

/// Rows up to 1,500 and from 50,001 to 51,500 are due, and so is 30,000. Account 2 has every 500th.
async fn two_runs(table: &str, index: &str) -> World {
    let tables = format!(
        "CREATE TABLE users (id int PRIMARY KEY); INSERT INTO users VALUES (1), (2);
         CREATE TABLE logs (id int, user_id int, at timestamptz) {table};
         INSERT INTO logs SELECT n, CASE WHEN n % 500 = 250 THEN 2 ELSE 1 END,
             CASE WHEN (n - 1) % 50000 < 1500 OR n = 30000 THEN '2001-01-01' ELSE now() END
         FROM generate_series(1, 60000) n;
         {index}; ANALYZE"
    );
    let logs = dataset("logs", &["user_id users delete"], "clock = 'at'\ndelete_after = '1 year'");
    let mut world = World::new(&tables, &small_policy("", &[plain("users"), logs])).await;
    // A range is then one page.
    world.set("LAPSE_BATCH_ROWS", 300);
    world
}

const HELD: &str = "250 750 1250 50250 50750 51250";
const OLD: &str = "logs WHERE at < '2002-01-01'";

#[tokio::test]
async fn a_purge_goes_from_one_run_of_due_rows_to_the_next_with_or_without_an_index() {
    for index in ["CREATE INDEX ON logs (at)", "SELECT"] {
        let world = two_runs("", index).await;
        world
            .sabotage(
                "AFTER UPDATE OF checkpoint ON lapse.runs FOR EACH ROW WHEN (NEW.work ? 'job')",
                0,
            )
            .await;
        // A second pass would make up for a run that was missed.
        world.sql("ALTER TABLE lapse.runs ADD CHECK (checkpoint->>'is_repeat' = 'false' OR checkpoint->>'task' = '1')").await;
        let _workers = world.start_all();
        world.deliver(&hold("case", json!({ "account_id": 2 }))).await;

        assert_eq!(world.run_job("purge").await["deleted"], 2995);

        assert_eq!(world.ids(OLD).await, HELD);
        assert_eq!(world.count("logs").await, 60_000 - 2995);
        let batches: u32 = world.list("last_value FROM attempts").await.parse().unwrap();
        assert!((15..60).contains(&batches), "{batches} batches for 325 pages");
    }
}

#[tokio::test]
async fn the_runs_of_each_partition_are_found() {
    let table = "PARTITION BY RANGE (id);
        CREATE TABLE early PARTITION OF logs FOR VALUES FROM (0) TO (25000);
        CREATE TABLE late PARTITION OF logs DEFAULT";
    let world = two_runs(table, "CREATE INDEX ON logs (at)").await;
    let _workers = world.start_all();
    world.deliver(&hold("case", json!({ "account_id": 2 }))).await;

    assert_eq!(world.run_job("purge").await["deleted"], 2995);

    assert_eq!(world.ids(OLD).await, HELD);
    assert_eq!(world.count("logs").await, 60_000 - 2995);
}

#[tokio::test]
async fn a_row_that_falls_due_on_a_page_that_was_passed_over_goes_too() {
    let world = two_runs("WITH (fillfactor = 90)", "CREATE INDEX ON logs (at)").await;
    let is_far = "(NEW.checkpoint #>> '{pass,place,offset}')::int > 200";
    let gate = world
        .close_gate(&format!("BEFORE UPDATE ON lapse.runs FOR EACH ROW WHEN ({is_far})"))
        .await;
    let _workers = world.start_all();
    world.publish(&timer("purge")).await;
    gate.reached().await;
    world.sql("UPDATE logs SET at = '2001-01-01' WHERE id = 20000").await;
    gate.open().await;

    world.expect("job.completed", json!({ "deleted": 3002 })).await;
    assert_eq!(world.ids("logs WHERE id BETWEEN 19999 AND 20001").await, "19999 20001");
}

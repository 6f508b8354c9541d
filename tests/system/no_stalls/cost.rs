//! What work costs, in rows read and statements run. The times are in the benchmarks.

use super::EXPIRES;
use crate::support::*;

/// On 1,200 pages. A query that reads over 400 rows times out. The verdict counts its looks at the first row, and waits at
/// row 700 until the sequence `gate` has been called.
fn slow_logs() -> String {
    format!("CREATE TABLE users (id int PRIMARY KEY); CREATE SEQUENCE looks; CREATE SEQUENCE firsts; CREATE SEQUENCE gate;
        CREATE TABLE logs (id int PRIMARY KEY, at timestamptz, pad char(900)) WITH (fillfactor = 10);
        INSERT INTO logs SELECT generate_series(1, 1200), '2020-01-01', ''; ANALYZE logs;
        CREATE FUNCTION is_done(id int) RETURNS bool LANGUAGE plpgsql STABLE SECURITY DEFINER AS $$
        DECLARE
            name text := 'read.at' || md5(statement_timestamp()::text);
            read int := coalesce(nullif(current_setting(name, true), ''), '0')::int + 1;
            is_verdict bool := current_query() LIKE 'SELECT count(*) FROM \"public\"%';
        BEGIN
            PERFORM nextval('looks'), set_config(name, read::text, true);
            IF read > 400 THEN {TIME_OUT}; END IF;
            IF is_verdict AND id = 1 THEN PERFORM nextval('firsts'); END IF;
            WHILE is_verdict AND id = 700 AND pg_sequence_last_value('gate') IS NULL LOOP PERFORM pg_sleep(0.01); END LOOP;
            RETURN id IN (7, 1200);
        END $$")
}

#[tokio::test]
async fn a_scan_that_has_timed_out_ends_with_its_table_and_the_verdict_goes_on_where_it_was() {
    let logs = dataset("logs", &[], &format!("{EXPIRES}\nexpire_if = 'is_done(id)'"));
    let (world, mut workers) = World::small(&slow_logs(), "", &[plain("users"), logs]).await;
    world.publish(&timer("purge")).await;
    world.until("is_called AND EXISTS (SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep') FROM firsts").await;

    workers.terminate();
    workers.logged("stopping", 1).await;
    world.sql("SELECT nextval('gate')").await;
    workers.exit_code().await;
    let firsts = world.list("last_value FROM firsts").await;
    assert_eq!(world.list("state FROM lapse.runs WHERE work ? 'job'").await, "waiting");
    let _workers = world.start_all();

    world.expect("job.completed", json!({ "deleted": 2 })).await;
    assert_eq!(world.list("last_value FROM firsts").await, firsts);
    assert_eq!(
        [world.count("logs").await, world.count("looks WHERE last_value < 9000").await],
        [1198, 1]
    );
}

/// A session reports its counters as it ends.
async fn counter(world: &World, mut workers: Process, column: &str, table: &str) -> i64 {
    workers.terminate();
    workers.exit_code().await;
    world.sql("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = current_database() AND usename = 'lapse'").await;
    world.until("count(*) = 0 FROM pg_stat_activity WHERE datname = current_database() AND usename = 'lapse'").await;
    world
        .list(&format!("{column} FROM pg_stat_user_tables WHERE relid = '{table}'::regclass"))
        .await
        .parse()
        .unwrap()
}

#[tokio::test]
async fn a_table_that_links_to_itself_takes_a_few_look_ups_for_each_row() {
    let tables = "CREATE TABLE users (id int PRIMARY KEY); INSERT INTO users VALUES (1), (2), (3);
        CREATE TABLE comments (id int PRIMARY KEY, user_id int REFERENCES users, parent_id int);
        INSERT INTO comments SELECT n, CASE WHEN n % 100 > 97 THEN 3 ELSE 1 END, CASE WHEN n % 100 > 90 THEN n - 1 END FROM generate_series(1, 20000) n;
        INSERT INTO comments VALUES (20001, 3, NULL), (20002, 2, 20001);
        ALTER TABLE comments ADD FOREIGN KEY (parent_id) REFERENCES comments;
        CREATE INDEX ON comments (user_id); CREATE INDEX ON comments (parent_id); ANALYZE";
    let comments = dataset("comments", &["user_id users delete", "parent_id comments delete"], "");
    let mut world = World::new(tables, &small_policy("", &[plain("users"), comments])).await;
    world.set("LAPSE_BATCH_ROWS", 1000);
    let workers = world.start_all();

    world.erase_now(1).await;

    assert_eq!(world.ids("comments").await, "20001 20002");
    assert_eq!(world.receipt("account", "1")["deleted"]["comments"], 20_000);
    let looks = counter(&world, workers, "idx_scan", "comments").await;
    assert!((20_000..150_000).contains(&looks), "{looks}");
}

#[tokio::test]
async fn a_sweep_reads_a_table_a_few_times_however_many_accounts_were_erased() {
    let tables = "CREATE TABLE users (id int PRIMARY KEY); INSERT INTO users VALUES (1);
        CREATE TABLE clicks (id int, user_id int, seen_by int[]);
        INSERT INTO clicks VALUES (1, 1, '{1}'), (2, 29000, NULL), (3, 1, '{1, 17000}'), (4, 99999, NULL)";
    let clicks = dataset("clicks", &["user_id users delete", "seen_by users detach"], "");
    let world = World::new(tables, &small_policy("", &[plain("users"), clicks])).await;
    world.sql("INSERT INTO lapse.subjects (kind, id, state, erase_after, erased_at, gone_at, policy_version)
        SELECT 'account', generate_series(2, 30000), 'erased', now(), now(), now(), 1; ANALYZE lapse.subjects").await;
    let workers = world.start_all();

    world.run_job("accounts").await;

    assert_eq!(world.list("concat(id, seen_by) FROM clicks").await, "1{1} 3{1} 4");
    let scans = counter(&world, workers, "seq_scan", "clicks").await;
    assert!((1..45).contains(&scans), "{scans}");
}

#[tokio::test]
async fn erased_workspaces_with_kept_rows_cost_no_chunk_until_those_are_due() {
    let tables = "CREATE TABLE users (id int PRIMARY KEY); CREATE TABLE orgs (id int PRIMARY KEY); INSERT INTO orgs SELECT generate_series(1, 21);
        CREATE TABLE bills (id int PRIMARY KEY, org_id int REFERENCES orgs, at timestamptz DEFAULT now()); INSERT INTO bills SELECT id, id FROM orgs";
    let bills = dataset("bills", &["org_id orgs delete"], "clock = 'at'\nkeep_at_least = '1 year'");
    let world = World::new(
        tables,
        &(small_policy("", &[plain("orgs"), plain("users"), bills]) + OPEN_BRAKE),
    )
    .await;
    let _workers = world.start_all();
    world.publish_all((1..=20).map(delete_workspace), None).await;
    world.until("count(*) = 20 FROM lapse.subjects").await;
    world.run_job("workspaces").await;
    assert_eq!(world.claim_all("workspace.erased").await, 20);
    world.sql("TRUNCATE lapse.barrier_markers").await;

    world.run_job("workspaces").await;

    assert_eq!(world.count("lapse.barrier_markers").await, 0);
    world.sql("UPDATE bills SET at = '2020-01-01' WHERE id IN (3, 17, 21)").await;
    assert_eq!(world.run_job("workspaces").await["deleted"], 4);
    assert_eq!(world.ids("orgs WHERE id IN (2, 3, 4, 17, 21)").await, "2 4 21");
}

//! Deleting by ranges of pages, and by whole partitions.

use crate::support::*;

/// Enough old messages of user 3 for a purge to go by pages, all with one timestamp. The trigger
/// that checks each batch is on the ledger, since one on the table would rule that way out.
async fn dense_world() -> World {
    let mut world = World::chat().await;
    world.set("LAPSE_BATCH_ROWS", 1000);
    world.sql(&old_messages(20_000)).await;
    world
        .sql(
            "ANALYZE;
             CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$
             BEGIN
                 IF NEW.deleted - coalesce(OLD.deleted, 0) > 1000 THEN RAISE 'too large a batch'; END IF;
                 RETURN NEW;
             END $$;
             CREATE TRIGGER note AFTER INSERT OR UPDATE ON lapse.run_counts FOR EACH ROW EXECUTE FUNCTION note()",
        )
        .await;
    world
}

const GOES_BY_PAGES: &str =
    "checkpoint #> '{pass,place,offset}' <> 'null' FROM lapse.runs WHERE work ? 'job'";
const SECOND_BATCH: &str = "BEFORE UPDATE ON lapse.run_counts FOR EACH ROW";

#[tokio::test]
async fn pages_lose_only_what_is_due_and_free_in_bounded_batches_even_with_stale_statistics() {
    let world = dense_world().await;
    world
        .sql(
            "UPDATE chat_messages SET legal_hold = true WHERE id = 2000;
             UPDATE chat_messages SET created_at = now() WHERE id = 3000;
             UPDATE pg_class SET reltuples = reltuples / 5 WHERE relname = 'chat_messages'",
        )
        .await;
    let gate = world.close_gate(SECOND_BATCH).await;
    let _workers = world.start_all();
    world.deliver(&hold("case", rows("chat_threads", [11]))).await;
    world.publish(&timer("purge-chat-history")).await;
    world.until(GOES_BY_PAGES).await;
    gate.open().await;
    world.expect("job.completed", json!({ "deleted": 20_003 })).await;
    assert_eq!(world.ids("chat_messages").await, "111 112 212 312 412 422 522 2000 3000");
}

/// A row that was deleted and then rolled back would keep that transaction in its `xmax`.
async fn touched_by_the_first_batch(world: &World, job: &str, table: &str) -> i64 {
    let gate = world.close_gate("BEFORE INSERT ON lapse.run_counts FOR EACH ROW").await;
    world.publish(&timer(job)).await;
    gate.reached().await;
    let touched = world.count(&format!("{table} WHERE xmax::text <> '0'")).await;
    gate.open().await;
    touched
}

#[tokio::test]
async fn a_range_with_too_many_rows_is_split_before_any_of_them_is_locked() {
    let mut world = dense_world().await;
    world.set("LAPSE_PARALLELISM", 1);
    world
        .sql("UPDATE pg_class SET reltuples = reltuples / 5 WHERE relname = 'chat_messages'")
        .await;
    let _workers = world.start_all();

    let touched = touched_by_the_first_batch(&world, "purge-chat-history", "chat_messages").await;

    assert!((1..=1000).contains(&touched), "{touched}");
    world.expect("job.completed", json!({ "deleted": 20_006 })).await;
    assert_eq!(world.ids("chat_messages").await, "112 212 312 412 422 522");
}

#[tokio::test]
async fn a_hold_stops_every_lane_and_a_killed_worker_keeps_its_counts() {
    let world = dense_world().await;
    let gate = world.close_gate(SECOND_BATCH).await;
    let (mut timers, _holds) = (world.start("timers"), world.start("holds"));
    world.publish(&timer("purge-chat-history")).await;
    world.until(GOES_BY_PAGES).await;
    gate.reached().await;
    timers.kill_and_restart();
    world.publish(&hold("case", json!({ "account_id": 3 }))).await;
    world.until(WAITS_AT_THE_FENCE).await;
    gate.open().await;
    world.expect("hold.confirmed", json!({})).await;
    let held = world.count("chat_messages WHERE thread_id = 31").await;
    let done = world.expect("job.completed", json!({})).await;
    assert!(held > 15_000);
    assert_eq!(world.count("chat_messages").await, held + 5);
    assert_eq!(done["deleted"], 20_012 - held - 5);
}

/// The batch's snapshot can't see the new thread, and so would find no hold on the moved row.
#[tokio::test]
async fn a_row_that_moves_under_a_hold_while_its_page_is_being_purged_stays() {
    let mut world = dense_world().await;
    world.set("LAPSE_PARALLELISM", 1);
    // Room on the first page, so that the row's new version lands in the same batch.
    world.sql("DELETE FROM chat_messages WHERE id BETWEEN 1002 AND 1040").await;
    world.sql("VACUUM chat_messages").await;
    let _workers = world.start_all();
    world.deliver(&hold("case", json!({ "account_id": 2 }))).await;
    world.settle().await;
    let mut moving = world.database.begin().await.unwrap();
    let moves = "INSERT INTO chat_threads VALUES (22, 1, 2, 'new'); UPDATE chat_messages SET thread_id = 22 WHERE id = 1001";
    sqlx::raw_sql(moves).execute(&mut *moving).await.unwrap();
    world.publish(&timer("purge-chat-history")).await;
    world.until(MEETS_A_LOCKED_ROW).await;
    moving.commit().await.unwrap();
    world.expect("job.completed", json!({})).await;
    assert_eq!(world.ids("chat_messages").await, "112 211 212 312 412 422 522 1001");
}

#[tokio::test]
async fn accounts_erased_together_each_get_their_own_counts() {
    let world = dense_world().await;
    world.sql("UPDATE chat_messages SET thread_id = CASE id % 4 WHEN 0 THEN 21 ELSE 11 END WHERE id > 1000 AND id % 4 < 2").await;
    world.sql("VACUUM ANALYZE chat_messages").await;
    let _workers = world.start_all();
    world.deliver(&request(2)).await;
    world.deliver(&request(3)).await;
    world.move_clock("31 days").await;
    world.run_job("purge-deleted-accounts").await;
    let counts = "id || ':' || deleted FROM lapse.subject_counts WHERE dataset = 'chat_messages'";
    assert_eq!(world.list(counts).await, "2:5002 3:10002");
    assert_eq!(world.count("chat_messages").await, 5008);
}

const PARTITIONED: &str = "
    CREATE TABLE users (id bigint PRIMARY KEY);
    INSERT INTO users VALUES (1), (2);
    CREATE TABLE logs (id bigint, user_id bigint REFERENCES users, at timestamptz) PARTITION BY RANGE (at);
    CREATE TABLE due PARTITION OF logs FOR VALUES FROM (MINVALUE) TO ('2001-01-01Z');
    CREATE TABLE held PARTITION OF logs FOR VALUES FROM ('2001-01-01Z') TO ('2002-01-01Z');
    CREATE TABLE published PARTITION OF logs FOR VALUES FROM ('2002-01-01Z') TO ('2003-01-01Z');
    CREATE TABLE foreign_owned PARTITION OF logs FOR VALUES FROM ('2003-01-01Z') TO ('2004-01-01Z');
    CREATE TABLE open PARTITION OF logs FOR VALUES FROM ('2004-01-01Z') TO ('2999-01-01Z');
    CREATE TABLE other PARTITION OF logs DEFAULT;
    INSERT INTO logs SELECT year, 1, make_date(year, 6, 1) FROM generate_series(2000, 2004) year;
    INSERT INTO logs VALUES (1, 2, '2001-06-01'), (2, 1, NULL), (3, 1, '1999-01-01');
    CREATE PUBLICATION copies FOR TABLE published;
    ALTER TABLE published REPLICA IDENTITY FULL;
    ALTER TABLE due OWNER TO lapse; ALTER TABLE held OWNER TO lapse; ALTER TABLE published OWNER TO lapse;
    ALTER TABLE open OWNER TO lapse; ALTER TABLE other OWNER TO lapse";

const DROPPING: &str = r#"
    format = 1
    account = { dataset = "users", grace = "30 days" }
    jobs.purge = { schedule = "daily", delete = ["logs"], erase = "accounts" }
    datasets.users = {}
    [datasets.logs]
    links = [{ column = "user_id", to = "users", on_delete = "delete" }]
    clock = "at"
    delete_after = "1 year"
    drop_partitions = true"#;

#[tokio::test]
async fn a_partition_is_dropped_only_by_choice_and_if_its_range_and_all_its_rows_are_due() {
    for (choice, left) in [("true", ""), ("false", "due ")] {
        let world = World::new(PARTITIONED, &DROPPING.replace("true", choice)).await;
        let _workers = world.start_all();
        world.deliver(&hold("case", json!({ "account_id": 2 }))).await;
        assert_eq!(world.run_job("purge").await["deleted"], 6);
        assert_eq!(world.ids("logs").await, "1 2");
        let partitions = world.list("inhrelid::regclass::text FROM pg_inherits").await;
        assert_eq!(partitions, format!("{left}foreign_owned held open other published"));
        world
            .set_up(&format!("{DROPPING}\nfiles = ['id']"))
            .fails(1, "can go with their partition");
    }
}

/// Three pages of one table can't have 1,000 rows, but three pages of each of four partitions do.
#[tokio::test]
async fn a_short_range_of_many_partitions_is_split_too() {
    let tables = "
        CREATE TABLE users (id int PRIMARY KEY);
        CREATE TABLE logs (id int, user_id int, at timestamptz) PARTITION BY HASH (id);
        CREATE TABLE a PARTITION OF logs FOR VALUES WITH (MODULUS 4, REMAINDER 0);
        CREATE TABLE b PARTITION OF logs FOR VALUES WITH (MODULUS 4, REMAINDER 1);
        CREATE TABLE c PARTITION OF logs FOR VALUES WITH (MODULUS 4, REMAINDER 2);
        CREATE TABLE d PARTITION OF logs FOR VALUES WITH (MODULUS 4, REMAINDER 3);
        INSERT INTO logs SELECT n, NULL, '2001-01-01' FROM generate_series(1, 40000) n;
        INSERT INTO logs VALUES (0, NULL, now());
        ANALYZE";
    let mut world = World::new(tables, &DROPPING.replace("drop_partitions = true", "")).await;
    world.set("LAPSE_BATCH_ROWS", 1000);
    world.set("LAPSE_PARALLELISM", 1);
    world.sql("UPDATE pg_class SET reltuples = reltuples / 3 WHERE relispartition").await;
    let _workers = world.start_all();

    let touched = touched_by_the_first_batch(&world, "purge", "logs").await;

    assert!((1..=1000).contains(&touched), "{touched}");
    world.expect("job.completed", json!({ "deleted": 40_000 })).await;
    assert_eq!(world.ids("logs").await, "0");
}

#[tokio::test]
async fn a_long_transaction_elsewhere_does_not_keep_rows_from_going_by_pages() {
    let other = World::chat_before_setup().await;
    let mut long = other.database.begin().await.unwrap();
    sqlx::raw_sql("SELECT pg_current_xact_id()").execute(&mut *long).await.unwrap();
    let world = dense_world().await;
    let gate = world.close_gate(SECOND_BATCH).await;
    let _workers = world.start_all();
    world.publish(&timer("purge-chat-history")).await;

    gate.reached().await;
    assert_eq!(
        world.list("checkpoint->'is_repeat' FROM lapse.runs WHERE work ? 'job'").await,
        "false"
    );
    gate.open().await;
    world.expect("job.completed", json!({ "deleted": 20_006 })).await;
    assert_eq!(world.ids("chat_messages").await, "112 212 312 412 422 522");
}

/// Each account has 80 rows in each table, mixed with the others'. Vote 6 is on a post of account 7.
#[tokio::test]
async fn accounts_rows_that_have_to_be_found_go_by_ranges_of_accounts_with_or_without_an_index() {
    for index in ["CREATE INDEX ON posts (user_id); CREATE INDEX ON calls (user_id);", ""] {
        let tables = format!(
            "CREATE TABLE users (id int PRIMARY KEY); INSERT INTO users SELECT generate_series(1, 300);
             CREATE TABLE posts (id int PRIMARY KEY, user_id int REFERENCES users, body text);
             CREATE TABLE votes (id int PRIMARY KEY, post_id int REFERENCES posts);
             CREATE TABLE calls (id int PRIMARY KEY, user_id int REFERENCES users, body text);
             INSERT INTO posts SELECT n, n % 300 + 1, md5(n::text) FROM generate_series(1, 24000) n;
             INSERT INTO votes SELECT id, id FROM posts; INSERT INTO calls TABLE posts;
             CREATE INDEX ON votes (post_id); {index} ANALYZE"
        );
        let datasets = [
            plain("users"),
            dataset("posts", &["user_id users delete"], ""),
            dataset("votes", &["post_id posts delete"], ""),
            dataset("calls", &["user_id users detach"], ""),
        ];
        let (world, _workers) = World::small(&tables, "", &datasets).await;
        world.deliver(&hold("case", rows("votes", [6]))).await;
        world.publish_all((1..=30).map(request), None).await;
        world.until("count(*) = 30 FROM lapse.subjects").await;
        world.run_job("accounts").await;

        let counts = "DISTINCT dataset || ':' || deleted + detached FROM lapse.subject_counts WHERE id <> '7'";
        assert_eq!(world.list(counts).await, "calls:80 posts:80 users:1 votes:80");
        assert_eq!(world.ids("posts WHERE user_id <= 30").await, "6");
        assert_eq!(world.count("votes").await, 270 * 80 + 1);
        assert_eq!(world.count("calls WHERE user_id IS NOT NULL").await, 270 * 80);
    }
}

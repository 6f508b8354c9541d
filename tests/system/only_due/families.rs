//! Many expired parents, whose children go a range of parents at a time.

use crate::support::*;

/// Threads 1 to 4,000 are due, and 4,001 is not. Each has two posts, and each post a vote. Account 2 has thread 2,000.
const TABLES: &str = "CREATE TABLE users (id int PRIMARY KEY); INSERT INTO users VALUES (1), (2), (3);
    CREATE TABLE threads (id int PRIMARY KEY, user_id int REFERENCES users, at timestamptz);
    CREATE TABLE posts (id int PRIMARY KEY, thread_id int REFERENCES threads, at timestamptz);
    CREATE TABLE votes (id int PRIMARY KEY, post_id int REFERENCES posts, user_id int REFERENCES users);
    CREATE TABLE quotes (id int PRIMARY KEY, thread_id int REFERENCES threads);
    CREATE INDEX ON posts (thread_id); CREATE INDEX ON votes (post_id); CREATE INDEX ON quotes (thread_id);
    INSERT INTO threads SELECT n, 1 + (n = 2000)::int, CASE n WHEN 4001 THEN now() ELSE '2001-01-01' END FROM generate_series(1, 4001) n;
    INSERT INTO posts SELECT n, n / 2, '2001-01-01' FROM generate_series(2, 8003) n;
    INSERT INTO votes SELECT id, id, 1 FROM posts; INSERT INTO quotes SELECT id, id FROM threads WHERE id % 1000 < 2; ANALYZE";

async fn world() -> World {
    let datasets = [
        plain("users"),
        dataset("threads", &["user_id users delete"], "clock = 'at'\ndelete_after = '1 year'"),
        dataset("posts", &["thread_id threads delete"], "clock = 'at'\nkeep_at_least = '1 year'"),
        dataset("votes", &["post_id posts delete", "user_id users delete"], ""),
        dataset("quotes", &["thread_id threads detach"], ""),
    ];
    World::new(TABLES, &small_policy("", &datasets)).await
}

#[tokio::test]
async fn each_family_goes_or_stays_whole_across_ranges_lanes_and_a_killed_worker() {
    let world = world().await;
    world.sql("UPDATE posts SET at = now() WHERE id = 2002; UPDATE votes SET user_id = 3 WHERE id = 6000").await;
    let gate = world
        .close_gate("BEFORE UPDATE ON lapse.run_counts FOR EACH ROW WHEN (NEW.dataset = 'posts')")
        .await;
    let mut workers = world.start_all();
    for account in [2, 3] {
        world.deliver(&hold(&account.to_string(), json!({ "account_id": account }))).await;
    }
    world.publish(&timer("purge")).await;
    gate.reached().await;
    workers.kill_and_restart();
    gate.open().await;

    world.expect("job.completed", json!({ "deleted": 3997 * 5, "detached": 5 })).await;
    assert_eq!(world.ids("threads").await, "1001 2000 3000 4001");
    assert_eq!(world.ids("votes").await, "2002 2003 4000 4001 6000 6001 8002 8003");
    assert_eq!(
        world.list("thread_id FROM quotes WHERE thread_id IS NOT NULL").await,
        "1001 2000 3000 4001"
    );
}

/// The batch's snapshot shows the vote below a thread that goes.
#[tokio::test]
async fn a_child_that_moves_to_a_held_parent_while_its_range_goes_stays() {
    let world = world().await;
    let _workers = world.start_all();
    world.deliver(&hold("case", json!({ "account_id": 2 }))).await;
    let mut moving = world.database.begin().await.unwrap();
    sqlx::raw_sql("UPDATE votes SET post_id = 4000 WHERE id = 2")
        .execute(&mut *moving)
        .await
        .unwrap();
    world.publish(&timer("purge")).await;
    world.until(MEETS_A_LOCKED_ROW).await;
    moving.commit().await.unwrap();

    world.expect("job.completed", json!({})).await;
    assert_eq!(world.ids("votes").await, "2 4000 4001 8002 8003");
}

#[tokio::test]
async fn no_batch_is_larger_than_allowed_and_a_refused_child_keeps_only_its_own_parents() {
    let mut world = world().await;
    world.set("LAPSE_BATCH_ROWS", 1500);
    world.sql("CREATE TABLE batches (rows bigint); GRANT ALL ON batches TO lapse").await;
    world
        .set_up(&format!(
            "ignore.batches = 'a test'\n{}",
            world.lapse(&["policy", "show"]).succeeds()
        ))
        .succeeds();
    world
        .sql(
            "CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                 IF EXISTS (SELECT FROM public.votes WHERE id = 7) IS FALSE THEN RAISE check_violation; END IF;
                 INSERT INTO public.batches VALUES (NEW.deleted - coalesce(OLD.deleted, 0)); RETURN NULL; END $$;
             CREATE TRIGGER note AFTER INSERT OR UPDATE ON lapse.run_counts FOR EACH ROW EXECUTE FUNCTION note()",
        )
        .await;
    let _workers = world.start_all();

    world.fail_job("purge").await;
    assert_eq!(
        (world.ids("threads").await, world.ids("votes").await),
        ("3 4001".into(), "7 8002 8003".into())
    );
    assert_eq!(world.list("max(rows) <= 1500 FROM batches").await, "true");
}

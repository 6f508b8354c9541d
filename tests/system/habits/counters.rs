//! Columns in which a parent counts its children.

use super::*;

const LIKES: &str = "
    CREATE TABLE posts (id int PRIMARY KEY, likes_count int NOT NULL CHECK (likes_count >= 0), version int DEFAULT 1, at timestamptz);
    INSERT INTO posts (id, likes_count, at) VALUES (1, 3, now()), (2, 1, now()), (3, 1, now());
    CREATE TABLE likes (id int PRIMARY KEY, post_id int REFERENCES posts, user_id int REFERENCES users, at timestamptz);
    INSERT INTO likes VALUES (1, 1, 1, now()), (2, 1, 2, now()), (3, 1, 3, '2020-01-01'), (4, 2, 2, now()), (5, 3, 1, now());";
const COUNTS: &str = "concat(id, ':', likes_count) FROM posts";

fn likes(counter: &str, posts: &str) -> [String; 3] {
    let link = format!("post_id posts delete {counter}");
    let likes =
        dataset("likes", &[link.trim(), "user_id users delete"], &format!("{YEARLY}{ON_REQUEST}"));
    [people(), dataset("posts", &[], posts), likes]
}

#[tokio::test]
async fn a_counter_follows_erasures_purges_and_requests_and_stops_at_zero() {
    let tables = format!("{PEOPLE}{LIKES} UPDATE posts SET likes_count = 0 WHERE id = 3");
    let (world, _workers) = World::small(&tables, "", &likes("counter = 'likes_count'", "")).await;

    world.erase_account("1").await;
    assert_eq!(world.list(COUNTS).await, "1:2 2:1 3:0");
    world.run_as_planned("purge").await;
    world.run_job("purge").await;
    assert_eq!(world.list(COUNTS).await, "1:1 2:1 3:0");
    world.delete_rows("likes", &[4]).await;

    assert_eq!(
        (world.list(COUNTS).await, world.ids("likes").await),
        ("1:1 2:0 3:0".into(), "2".into())
    );
    assert_eq!(world.count("lapse.counter_changes").await, 0);
}

#[tokio::test]
async fn a_row_and_its_count_change_together_or_not_at_all() {
    let (world, _workers) =
        World::small(&format!("{PEOPLE}{LIKES}"), "", &likes("counter = 'likes_count'", "")).await;
    world.sql("ALTER TABLE posts ADD CHECK (id <> 2 OR likes_count > 0)").await;
    for account in [1, 2] {
        world.deliver(&request(account)).await;
    }

    assert_mentions(world.fail_job("accounts").await, "account 2 is stopped");

    assert_eq!(
        (world.list(COUNTS).await, world.ids("likes").await),
        ("1:2 2:1 3:0".into(), "2 3 4".into())
    );
}

#[tokio::test]
async fn one_row_counts_in_two_columns_in_its_own_table_and_only_under_its_when() {
    let tables = "
        CREATE TABLE users (id int PRIMARY KEY, followers int, following int, replies int);
        INSERT INTO users VALUES (1, 1, 2, 2), (2, 1, 1, 2), (3, 1, NULL, 0), (9, 0, 0, 0);
        CREATE TABLE follows (fan int REFERENCES users, idol int REFERENCES users, accepted bool);
        INSERT INTO follows VALUES (1, 2, true), (2, 1, true), (1, 3, false), (3, 1, false), (2, 3, true);
        CREATE TABLE replies (id int PRIMARY KEY, user_id int REFERENCES users, above int REFERENCES replies, below int, signer int REFERENCES users);
        INSERT INTO replies VALUES (1, 2, NULL, 2, 1), (2, 1, 1, 1, 1), (3, 2, 2, 0, 2), (4, 2, 1, 0, 2);";
    let follows = [
        "fan users delete counter = 'following'",
        "idol users delete when.accepted = true, counter = 'followers'",
        "idol users delete when.accepted = false",
    ];
    let replies = [
        "user_id users delete",
        "above replies delete counter = 'below'",
        "signer users detach ghost = 9, counter = 'replies'",
    ];
    let datasets =
        [plain("users"), dataset("follows", &follows, ""), dataset("replies", &replies, "")];
    let (world, _workers) = World::small(tables, "", &datasets).await;

    world.erase_account("1").await;

    assert_eq!(world.list("users::text FROM users").await, "(2,0,0,1) (3,1,,0) (9,0,0,1)");
    assert_eq!(world.list("concat(id, ':', below) FROM replies").await, "1:1 4:0");
}

#[tokio::test]
async fn a_held_like_still_counts_and_the_post_that_it_pins_loses_the_others() {
    let (world, _workers) =
        World::small(&format!("{PEOPLE}{LIKES}"), "", &likes("counter = 'likes_count'", "")).await;
    world.deliver(&hold("case", json!({ "account_id": 3 }))).await;

    world.erase_account("2").await;
    world.run_job("purge").await;

    assert_eq!(
        (world.list(COUNTS).await, world.ids("likes").await),
        ("1:2 2:0 3:1".into(), "1 3 5".into())
    );
}

#[tokio::test]
async fn an_expired_parent_goes_though_each_change_of_its_counter_touches_its_clock() {
    let tables = format!(
        "{PEOPLE}{LIKES} UPDATE posts SET at = '2020-01-01' WHERE id = 2; DELETE FROM likes WHERE post_id = 2;
         INSERT INTO likes SELECT n, 2, 1 + n % 3, '2020-01-01' FROM generate_series(101, 130) n;
         UPDATE posts SET likes_count = 30 WHERE id = 2;
         CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.at := now(); RETURN NEW; END';
         CREATE TRIGGER touch BEFORE UPDATE ON posts FOR EACH ROW EXECUTE FUNCTION touch()"
    );
    let likes = dataset(
        "likes",
        &["post_id posts delete counter = 'likes_count'", "user_id users delete"],
        "",
    );
    let mut world =
        World::new(&tables, &small_policy("", &[people(), dataset("posts", &[], YEARLY), likes]))
            .await;
    assert_mentions(world.findings(), "when Lapse changes a counter");
    world.set("LAPSE_BATCH_ROWS", 7);
    let _workers = world.start_all();

    world.run_job("purge").await;

    assert_eq!(
        (world.list(COUNTS).await, world.ids("likes").await),
        ("1:3 3:1".into(), "1 2 3 5".into())
    );
}

#[tokio::test]
async fn many_batches_on_the_same_parents_lose_no_count() {
    let tables = format!(
        "{PEOPLE}{LIKES} INSERT INTO posts (id, likes_count) SELECT n, 400 FROM generate_series(11, 60) n;
         INSERT INTO likes SELECT 100 + n, 11 + n % 50, 2, now() - n / 50 % 4 * interval '200 days' FROM generate_series(0, 19999) n;
         ANALYZE"
    );
    let mut world =
        World::new(&tables, &small_policy("", &likes("counter = 'likes_count'", ""))).await;
    world.set("LAPSE_BATCH_ROWS", 500);
    let _workers = world.start_all();

    world.run_job("purge").await;

    assert_eq!(world.list("DISTINCT likes_count FROM posts WHERE id > 10").await, "200");
    assert_eq!(world.count("likes WHERE post_id > 10").await, 10_000);
}

#[tokio::test]
async fn a_rehearsal_finds_a_counter_that_nothing_keeps_or_that_is_kept_twice() {
    let trigger = "CREATE FUNCTION lower_count() RETURNS trigger LANGUAGE plpgsql AS
            'BEGIN UPDATE posts SET likes_count = likes_count - 1 WHERE id = OLD.post_id; RETURN NULL; END';
        CREATE TRIGGER lower_count AFTER DELETE ON likes FOR EACH ROW EXECUTE FUNCTION lower_count()";
    let declared = "counter = 'likes_count'";
    for (sql, counter, fix) in [
        ("", "", Some("Add `counter = \"likes_count\"` to the link of `likes.post_id`")),
        ("", declared, None),
        (trigger, "", None),
        (trigger, declared, Some("remove `counter`")),
    ] {
        let trial = Trial::new(&format!("{PEOPLE}{LIKES}{sql}"), "", &likes(counter, "")).await;
        let report = trial.rehearse(&["account", "1"]).await;
        let found = Vec::from_iter(
            report["findings"].as_array().unwrap().iter().filter(|own| own["kind"] == "counter"),
        );

        assert_eq!(found.len(), usize::from(fix.is_some()), "{counter} {sql}: {report}");
        for (finding, fix) in found.into_iter().zip(fix) {
            assert_eq!(finding["place"], "posts.likes_count");
            assert_mentions(finding["fix"][0].as_str().unwrap(), fix);
        }
    }
}

#[tokio::test]
async fn the_draft_proposes_a_counter_only_where_the_data_agrees() {
    for (change, proposed) in [("", 1), ("UPDATE posts SET likes_count = 7", 0)] {
        let world = World::before_setup(&format!("{PEOPLE}{LIKES}{change}")).await;

        let draft = world.lapse(&["init"]).succeeds();

        assert_eq!(
            [
                draft.matches("counter = ").count(),
                draft.matches("counter = \"likes_count\"").count()
            ],
            [proposed; 2]
        );
    }
}

#[tokio::test]
async fn a_counter_that_could_not_be_kept_is_an_error() {
    let world = World::before_setup(&format!("{PEOPLE}{LIKES}")).await;
    for (counter, posts, error) in [
        ("like_count", "", "has no column `like_count`"),
        ("at", "", "is no number"),
        ("id", "", "is no number"),
        ("likes_count", "immutable = true", "`immutable`"),
    ] {
        let policy = small_policy("", &likes(&format!("counter = '{counter}'"), posts));
        world.lapse(&["check", &world.file("policy.toml", policy)]).fails(1, error);
    }
}

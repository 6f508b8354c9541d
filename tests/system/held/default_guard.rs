//! The guard of a policy that says nothing of one: it keeps what is held, and is in nobody's way otherwise.

use super::guard::{assert_allowed, assert_forbidden};
use crate::support::*;

const TABLES: &str = "CREATE TABLE users (id int PRIMARY KEY); INSERT INTO users SELECT generate_series(1, 3);
    CREATE TABLE notes (id int PRIMARY KEY, user_id int REFERENCES users ON DELETE CASCADE, body text, at timestamptz DEFAULT now());
    CREATE TABLE lines (id int PRIMARY KEY, note_id int REFERENCES notes ON DELETE CASCADE) PARTITION BY RANGE (id);
    CREATE TABLE lines_low PARTITION OF lines FOR VALUES FROM (0) TO (1000);
    INSERT INTO notes SELECT n, n % 3 + 1 FROM generate_series(1, 900) n; INSERT INTO lines SELECT id, id FROM notes";

fn policy(keys: &str) -> String {
    let notes =
        dataset("notes", &["user_id users delete"], "clock = 'at'\nkeep_at_least = '1 year'");
    small_policy(keys, &[plain("users"), notes, dataset("lines", &["note_id notes delete"], "")])
}

#[tokio::test]
async fn it_keeps_what_a_hold_or_an_order_covers_and_leaves_floors_to_the_application() {
    let world = World::new(TABLES, &policy("")).await;
    let _holds = world.start("holds");
    world.deliver(&hold("case", json!({ "account_id": 1 }))).await;
    world.deliver(&order("court", "keep_at_least", "1 year", rows("notes", [1]))).await;
    world
        .sql("CREATE TABLE lines_new PARTITION OF lines DEFAULT; GRANT ALL ON lines_new TO application; INSERT INTO lines VALUES (1003, 3), (1002, 2)")
        .await;

    let forbidden = [
        "DELETE FROM users WHERE id = 1",
        "DELETE FROM users WHERE id = 2",
        "DELETE FROM notes WHERE id = 3",
        "DELETE FROM lines",
        "DELETE FROM lines WHERE id = 1003",
        "DELETE FROM lines_low WHERE id = 3",
        "DELETE FROM lines_new",
        "WITH gone AS (DELETE FROM lines WHERE id > 500 RETURNING id) SELECT count(*) FROM gone",
        "UPDATE notes SET user_id = 2",
        "UPDATE lines SET id = id + 2000, note_id = 2 WHERE id = 3",
        "UPDATE lines_new SET note_id = 2",
        "TRUNCATE lines",
    ];
    assert_forbidden(&world, &forbidden).await;
    let allowed = [
        "DELETE FROM lines_new WHERE id = 1002",
        "DELETE FROM notes WHERE id = 4",
        "UPDATE notes SET body = 'edited'",
        "UPDATE notes SET user_id = 1 WHERE id = 5",
        "DELETE FROM users WHERE id = 3",
    ];
    assert_allowed(&world, &allowed).await;

    world.deliver(&release("case")).await;
    assert_allowed(&world, &["DELETE FROM users WHERE id = 1"]).await;
}

#[tokio::test]
async fn with_nothing_held_no_migration_and_no_write_fails() {
    let world = World::new(TABLES, &policy("")).await;
    let _holds = world.start("holds");
    world.deliver(&hold("case", json!({ "account_id": 1 }))).await;
    world.deliver(&release("case")).await;

    for migration in [
        "ALTER TABLE notes ALTER user_id TYPE bigint, ALTER at TYPE date; ALTER TABLE lines ALTER note_id TYPE bigint",
        "ALTER TABLE notes RENAME user_id TO author_id; ALTER TABLE notes DROP at",
        "ALTER TABLE users RENAME TO people; ALTER TABLE lines RENAME note_id TO note",
        "ALTER TABLE lines DETACH PARTITION lines_low; ALTER TABLE lines ATTACH PARTITION lines_low DEFAULT",
    ] {
        world.sql(migration).await;
        let writes = [
            "UPDATE notes SET body = concat(body, '.')",
            "DELETE FROM notes WHERE id = (SELECT max(id) FROM notes)",
            "DELETE FROM lines_low WHERE id = (SELECT min(id) FROM lines)",
        ];
        assert_allowed(&world, &writes).await;
    }
    world.sql("BEGIN ISOLATION LEVEL REPEATABLE READ; TRUNCATE people CASCADE; DROP TABLE lines, notes; COMMIT").await;
}

#[tokio::test]
async fn the_strict_guard_lets_a_migration_through_too_and_none_at_all_is_a_warning() {
    let lenient = |keys| policy(keys).replace("keep_at_least = '1 year'", "");
    let world = World::new(TABLES, &lenient("guard = true")).await;

    world.sql("ALTER TABLE notes ALTER user_id TYPE bigint; ALTER TABLE notes RENAME user_id TO author_id").await;

    assert_allowed(&world, &["DELETE FROM notes WHERE id = 1"]).await;
    world.sql("ALTER TABLE notes RENAME author_id TO user_id").await;
    assert_mentions(
        world.set_up(&lenient("guard = false")).errors(),
        "the application can destroy rows",
    );
    assert_eq!(world.count("pg_trigger WHERE tgname ~ 'lapse_guard'").await, 0);
}

#[tokio::test]
async fn only_the_first_hold_waits_for_a_long_transaction_and_each_tells_of_it() {
    let world = World::new(TABLES, &policy("")).await;
    let _holds = world.start("holds");
    let mut long = world.database.begin().await.unwrap();
    sqlx::query("DELETE FROM notes WHERE id = 2").execute(&mut *long).await.unwrap();
    let warnings = async |name| {
        world.publish(&hold(name, json!({ "account_id": 1 }))).await;
        world.expect("hold.confirmed", json!({ "hold_id": name })).await["warnings"].take()
    };

    assert_mentions(warnings("first").await, "may yet commit a deletion");
    let noted = world.list("xmin FROM (SELECT xmin::text FROM lapse.long_transactions) own").await;
    assert_mentions(warnings("second").await, "may yet commit a deletion");

    assert_eq!(world.list("xmin::text FROM lapse.long_transactions").await, noted);
    let late = sqlx::query("DELETE FROM notes WHERE id = 3").execute(&mut *long).await;
    assert_mentions(late.unwrap_err(), "the retention policy forbids");
    long.rollback().await.unwrap();
    assert_eq!(warnings("third").await, json!([]));
}

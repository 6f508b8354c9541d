//! Links that no plain foreign key expresses.

use crate::support::*;

const TABLES: &str = r#"
    CREATE TABLE users (id bigint PRIMARY KEY, email text UNIQUE);
    CREATE TABLE teams (id bigint PRIMARY KEY);
    CREATE TABLE comments (id integer PRIMARY KEY, owner_type text, owner_id text);
    CREATE TABLE events (id integer PRIMARY KEY, payload jsonb);
    CREATE TABLE mentions (id integer PRIMARY KEY, payload json);
    CREATE TABLE invitations (id integer PRIMARY KEY, address text);
    CREATE TABLE issues (id integer PRIMARY KEY, author bigint NOT NULL REFERENCES users);
    CREATE TABLE visits (id integer, visitor bigint, at integer) PARTITION BY LIST (id);
    CREATE TABLE visits_a PARTITION OF visits FOR VALUES IN (1, 2);
    CREATE TABLE visits_b PARTITION OF visits DEFAULT;
    ALTER TABLE visits_a ADD FOREIGN KEY (visitor) REFERENCES users;
    INSERT INTO users VALUES (0, NULL), (1, 'One@example.com'), (10, 'ten@example.com');
    INSERT INTO teams VALUES (1);
    INSERT INTO comments VALUES (1, 'User', '1'), (2, 'Team', '1'), (3, 'User', '10'), (4, 'Post', 'not a number');
    INSERT INTO events VALUES (1, '{"user": {"id": 1}}'), (2, '{"user": {"id": "1"}}'), (3, '{"user": {"id": 10}}'),
        (4, '{"id": 1}'), (5, '{"user": {"id": "x"}}'), (6, NULL);
    INSERT INTO mentions VALUES (1, '{"by": 1, "text": "hi"}'), (2, '{"by": 10}');
    INSERT INTO invitations VALUES (1, 'one@EXAMPLE.com'), (2, 'ten@example.com'), (3, NULL);
    INSERT INTO issues VALUES (1, 1), (2, 10);
    INSERT INTO visits VALUES (1, 1, extract(epoch FROM now())), (2, 10, 1), (3, 10, extract(epoch FROM now())), (4, 1, 1)"#;

const POLICY: &str = r#"
    format = 1
    account = { dataset = "users", grace = "1 day" }
    jobs.purge = { schedule = "daily", delete = ["visits"] }
    [datasets]
    users = {}
    teams = {}
    comments.links = [
      { column = "owner_id", when = { owner_type = "User" }, to = "users", on_delete = "delete" },
      { column = "owner_id", when = { owner_type = "Team" }, to = "teams", on_delete = "delete" },
    ]
    events.links = [{ column = "payload", path = "user.id", to = "users", on_delete = "delete" }]
    mentions.links = [{ column = "payload", path = "by", to = "users", on_delete = "detach" }]
    invitations.links = [{ column = "address", to = "users", references = "email", ignore_case = true, on_delete = "delete" }]
    issues.links = [{ column = "author", to = "users", on_delete = "detach", ghost = 0 }]
    visits = { clock = "at", clock_unit = "seconds", delete_after = "1 year", links = [{ column = "visitor", to = "users", on_delete = "delete" }] }"#;

#[tokio::test]
async fn a_hold_and_an_erasure_follow_types_json_paths_addresses_and_partitions() {
    let world = World::new(TABLES, POLICY).await;
    let (_workers, before) = (world.start_all(), world.all_rows().await);
    world.deliver(&hold("case", json!({ "account_id": 1 }))).await;
    world.publish(&erase(1)).await;
    world.expect("erasure.deferred", json!({})).await;
    assert_eq!(world.all_rows().await, before);

    world.publish(&release("case")).await;
    world.expect("account.erased", json!({ "account_id": "1" })).await;

    for (table, left) in [
        ("users", "0 10"),
        ("comments", "2 3 4"),
        ("events", "3 4 5 6"),
        ("invitations", "2 3"),
        ("visits", "2 3"),
    ] {
        assert_eq!(world.ids(table).await, left, "{table}");
    }
    assert_eq!(
        world.list("payload::text FROM mentions").await,
        r#"{"by": 10} {"by": null, "text": "hi"}"#
    );
    assert_eq!(world.list("issues::text FROM issues").await, "(1,0) (2,10)");
}

#[tokio::test]
async fn of_two_rows_at_one_address_in_different_partitions_only_the_due_one_goes() {
    let world = World::new(TABLES, POLICY).await;
    world.sql("UPDATE visits SET at = extract(epoch FROM now()) WHERE id = 4").await;
    world.sql("VACUUM FULL visits").await;
    assert_eq!(world.list("count(DISTINCT ctid) FROM visits WHERE id IN (2, 4)").await, "1");
    let _workers = world.start_all();

    world.run_job("purge").await;

    assert_eq!(world.ids("visits").await, "1 3 4");
}

#[tokio::test]
async fn the_ghost_has_to_exist_and_is_never_deleted_from_under_its_rows() {
    let world = World::new(TABLES, POLICY).await;
    world.set_up(&POLICY.replace("ghost = 0", "ghost = 99")).fails(1, "there is no such ghost row");
    let _workers = world.start_all();
    world.erase_now(1).await;

    world.erase_now(0).await;

    assert_eq!(world.ids("users").await, "0 10");
    assert_eq!(world.list("author FROM issues").await, "0 10");
}

//! Ways to a row that no link shows: rules, triggers, inheritance and ON UPDATE CASCADE.

use crate::support::*;

const RULE: &str =
    "CREATE RULE tidy AS ON DELETE TO jobs DO ALSO DELETE FROM results WHERE job = old.id";
const TRIGGER: &str = "CREATE FUNCTION tidy() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN DELETE FROM results WHERE job = old.id; RETURN old; END';
    CREATE TRIGGER tidy AFTER DELETE ON jobs FOR EACH ROW EXECUTE FUNCTION tidy()";

#[tokio::test]
async fn a_rule_or_a_trigger_takes_no_protected_row_and_stops_only_the_row_that_would() {
    for (hook, keys) in [(RULE, "guard = true"), (RULE, ""), (TRIGGER, "")] {
        let tables = format!(
            "CREATE TABLE users (id int PRIMARY KEY); CREATE TABLE jobs (id int PRIMARY KEY, at timestamptz DEFAULT '2020-01-01');
             CREATE TABLE results (id int PRIMARY KEY, job int, user_id int NOT NULL REFERENCES users, at timestamptz); {hook};
             INSERT INTO users VALUES (1), (2); INSERT INTO jobs VALUES (1), (2), (3);
             INSERT INTO results VALUES (1, 1, 1, '2001-01-01'), (2, 2, 2, '2001-01-01'), (3, 3, 2, now())"
        );
        let datasets = [
            plain("users"),
            dataset("jobs", &[], "clock = 'at'\ndelete_after = '1 year'"),
            dataset("results", &["user_id users delete"], "clock = 'at'\nkeep_at_least = '1 year'"),
        ];
        let (world, _workers) = World::small(&tables, keys, &datasets).await;
        world.deliver(&hold("case", json!({ "account_id": 1 }))).await;

        assert_mentions(
            world.fail_job("purge").await,
            "tidy would delete rows of `results` that have to stay",
        );

        assert_eq!([world.ids("jobs").await, world.ids("results").await], ["1 3", "1 3"]);
    }
}

#[tokio::test]
async fn no_kind_of_trigger_gets_a_purge_or_an_erasure_to_a_held_row() {
    const EACH: &str = "TRIGGER tidy AFTER DELETE ON jobs FOR EACH ROW";
    const DELETE: &str = "DELETE FROM results WHERE job = old.id;";
    let no_counters = "DO $$ BEGIN EXECUTE format('ALTER DATABASE %I SET track_counts = off', current_database()); END $$";
    for (trigger, body, more) in [
        (EACH, "UPDATE results SET body = NULL WHERE job = old.id;", ""),
        (
            "CONSTRAINT TRIGGER tidy AFTER DELETE ON jobs INITIALLY DEFERRED FOR EACH ROW",
            DELETE,
            "",
        ),
        (
            "TRIGGER tidy AFTER DELETE ON jobs REFERENCING OLD TABLE AS gone",
            "DELETE FROM results WHERE job IN (SELECT id FROM gone);",
            "",
        ),
        (
            EACH,
            "BEGIN DELETE FROM results WHERE job = old.id; EXCEPTION WHEN division_by_zero THEN END;",
            "",
        ),
        (
            EACH,
            "PERFORM FROM results FOR KEY SHARE; UPDATE results SET user_id = 3 WHERE job = old.id;",
            "",
        ),
        (EACH, DELETE, no_counters),
    ] {
        let tables = format!(
            "{ORGS_AND_USERS} CREATE TABLE jobs (id int PRIMARY KEY, user_id int REFERENCES users, at timestamptz DEFAULT '2020-01-01');
             CREATE TABLE results (id int PRIMARY KEY, job int, user_id int REFERENCES users, body text DEFAULT 'evidence');
             INSERT INTO jobs VALUES (1, 1), (2, 3); INSERT INTO results VALUES (1, 1, 2);
             CREATE FUNCTION tidy() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {body} RETURN NULL; END $$;
             CREATE {trigger} EXECUTE FUNCTION tidy(); {more}"
        );
        let datasets = [
            plain("orgs"),
            plain("users"),
            dataset("jobs", &["user_id users delete"], "clock = 'at'\ndelete_after = '1 year'"),
            dataset("results", &["user_id users delete"], ""),
        ];
        let (world, _workers) = World::small(&tables, "", &datasets).await;
        world.deliver(&hold("case", json!({ "account_id": 2 }))).await;

        let purge = world.fail_job("purge").await;
        world.publish(&erase(1)).await;
        let erasure = world.expect("erasure.stopped", json!({ "account_id": "1" })).await;

        assert_mentions(purge, "rows of `results` that have to stay");
        assert_mentions(&erasure["reason"], "the trigger tidy would");
        assert_eq!(
            [world.ids("jobs").await, world.list("results FROM results").await],
            ["1", "(1,1,2,evidence)"]
        );
    }
}

#[tokio::test]
async fn while_some_guard_is_missing_no_trigger_is_set_off_beside_a_hold() {
    let tables = format!(
        "CREATE TABLE users (id int PRIMARY KEY); CREATE TABLE jobs (id int PRIMARY KEY, at timestamptz DEFAULT '2020-01-01');
         CREATE TABLE results (id int PRIMARY KEY, job int, user_id int); {TRIGGER};
         INSERT INTO users VALUES (1); INSERT INTO jobs VALUES (1); INSERT INTO results VALUES (1, 1, 1)"
    );
    let datasets = [
        plain("users"),
        dataset("jobs", &[], "clock = 'at'\ndelete_after = '1 year'"),
        dataset("results", &["user_id users delete"], ""),
    ];
    let world = World::new(&tables, &small_policy("", &datasets)).await;
    world.sql("DROP TRIGGER lapse_guard_delete ON results").await;
    let _workers = world.start_all();

    world.publish(&hold("case", json!({ "account_id": 1 }))).await;

    assert_mentions(
        &world.expect("hold.confirmed", json!({})).await["warnings"],
        "the guard of `results` is missing",
    );
    assert_mentions(world.fail_job("purge").await, "its guard is missing");
    assert_mentions(
        world.call("status").fails(1, "need a person").output(),
        "the guard is missing on results",
    );
    assert_eq!(world.ids("results").await, "1");
    assert_mentions(
        world.set_up(&small_policy("guard = false", &datasets)).errors(),
        "the trigger tidy on public.jobs could reach held rows",
    );
}

#[tokio::test]
async fn a_table_that_inherits_from_two_datasets_stops_their_work_and_no_other() {
    let tables = "CREATE TABLE users (id int PRIMARY KEY); INSERT INTO users VALUES (1), (2);
        CREATE TABLE logs (id int, at timestamptz); CREATE TABLE records (id int PRIMARY KEY, at timestamptz)";
    let datasets = [
        plain("users"),
        dataset("logs", &[], "clock = 'at'\ndelete_after = '90 days'"),
        dataset("records", &[], "clock = 'at'\nkeep_at_least = '7 years'"),
    ];
    let (world, _workers) = World::small(tables, "", &datasets).await;
    world.sql("CREATE TABLE payment_logs () INHERITS (logs, records); INSERT INTO payment_logs VALUES (1, now() - interval '100 days')").await;

    assert_mentions(world.fail_job("purge").await, "ALTER TABLE payment_logs NO INHERIT");
    world.erase_now(1).await;

    assert_eq!([world.ids("records").await, world.ids("users").await], ["1", "2"]);
    // The policy in force must not stop an upgrade, while a new one has to be right.
    world.set_up(&small_policy("", &datasets)).succeeds();
    world.set_up(&small_policy("# edited", &datasets)).fails(1, "inherits from both");
}

#[tokio::test]
async fn a_rewrite_is_not_carried_into_kept_rows_by_a_foreign_key() {
    let tables = "CREATE TABLE users (id int PRIMARY KEY, name text, UNIQUE (id, name));
        CREATE TABLE bills (id int PRIMARY KEY, user_id int, name text,
                            CONSTRAINT carries FOREIGN KEY (user_id, name) REFERENCES users (id, name) ON UPDATE CASCADE);
        INSERT INTO users VALUES (1, 'First'), (2, 'Second'); INSERT INTO bills VALUES (1, 1, 'First'), (2, 2, NULL)";
    let datasets = [
        dataset("users", &[], "anonymize.name = 'null'"),
        dataset("bills", &["user_id users keep"], ""),
    ];
    let (world, _workers) = World::small(tables, "", &datasets).await;
    assert_mentions(world.findings(), "the foreign key carries carries a change of `name`");

    world.publish(&erase(1)).await;
    assert_mentions(
        &world.expect("erasure.stopped", json!({ "account_id": "1" })).await["reason"],
        "the foreign key carries",
    );
    world.erase_now(2).await;

    assert_eq!(
        [world.list("name FROM users").await, world.list("name FROM bills").await],
        ["First -", "First -"]
    );
}

#[tokio::test]
async fn check_names_a_trigger_that_would_move_the_clock_when_lapse_updates_a_row() {
    for (column, link, keys, when) in [
        ("updated_at", "user_id users delete", "hold_flag = 'held'", Some("sets or clears `held`")),
        ("updated_at", "user_id users detach", "", Some("clears a link")),
        ("updated_at", "user_id users delete", "", None),
        ("seen_at", "user_id users delete", "hold_flag = 'held'", None),
    ] {
        let tables = format!(
            "CREATE TABLE users (id int PRIMARY KEY);
             CREATE TABLE notes (id int PRIMARY KEY, user_id int REFERENCES users, held bool, updated_at timestamptz, seen_at timestamptz);
             CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN new.{column} = now(); RETURN new; END';
             CREATE TRIGGER touch BEFORE UPDATE ON notes FOR EACH ROW EXECUTE FUNCTION touch()"
        );
        let notes = dataset(
            "notes",
            &[link],
            &format!("clock = 'updated_at'\ndelete_after = '1 year'\n{keys}"),
        );
        let findings =
            World::new(&tables, &small_policy("", &[plain("users"), notes])).await.findings();
        match when {
            Some(when) => assert_mentions(
                findings,
                &format!("trigger touch may move the clock `updated_at` when Lapse {when}"),
            ),
            None => assert!(!findings.contains("touch"), "{findings}"),
        }
    }
}

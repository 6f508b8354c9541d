//! Whatever fails, times out or is locked is found, and the rest goes on without it.

use super::{EXPIRES, NOTES, poison};
use crate::support::*;

/// Errors of several classes, and a time-out.
const POISONS: [(&str, &str); 5] = [
    ("PERFORM current_setting('app.user_id')", "42704"),
    ("PERFORM repeat('x', 2000000000)", "54000"),
    ("CREATE TEMP SEQUENCE unused; PERFORM currval('unused')", "55000"),
    (TIME_OUT, "57014"),
    ("PERFORM dblink_exec('SELECT')", "08003"),
];

#[tokio::test]
async fn any_error_or_time_out_stops_only_its_own_account() {
    let cases = String::from_iter(
        POISONS.iter().zip(1..).map(|((body, _), n)| format!("WHEN {} THEN {body}; ", n * 7)),
    );
    let (world, _workers) = World::of_notes(
        &("CREATE EXTENSION dblink;".to_owned()
            + &poison("user_id % 7 = 0", &format!("CASE OLD.user_id {cases} END CASE"))),
    )
    .await;
    world.schedule(1..=36).await;

    assert_mentions(world.fail_job("accounts").await, "like 4 more");

    assert_eq!(world.ids("users WHERE id <= 37").await, "7 14 21 28 35 37");
    for ((_, code), n) in POISONS.iter().zip(1..) {
        let stop =
            world.expect("erasure.stopped", json!({ "account_id": (n * 7).to_string() })).await;
        assert_mentions(&stop["reason"], code);
    }
    assert_eq!(world.claim_all("account.erased").await, 31);
    assert_mentions(world.problem("account 28").await, "in public.notes");
}

#[tokio::test]
async fn a_trigger_that_really_takes_too_long_stops_only_its_own_account() {
    let slow = "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM pg_sleep(11); RETURN OLD; END $$;
        CREATE TRIGGER slow BEFORE DELETE ON users FOR EACH ROW WHEN (OLD.id = 1) EXECUTE FUNCTION slow()";
    let (world, _workers) = World::of_notes(slow).await;
    world.schedule(1..=3).await;

    world.publish(&timer("accounts")).await;

    world.until("count(*) = 2 FROM lapse.subjects WHERE state = 'erased'").await;
    world.expect("job.failed", json!({})).await;
    assert_eq!(world.ids("users WHERE id <= 4").await, "1 4");
    world
        .problem(
            "account 1 is stopped: in public.users, canceling statement due to statement timeout",
        )
        .await;
}

#[tokio::test]
async fn a_purge_leaves_just_the_rows_that_time_out_or_fail_however_many_they_are() {
    let more = "INSERT INTO notes SELECT generate_series(1001, 1300), 1; UPDATE notes SET at = now() WHERE id = 1300;";
    let body = format!("IF OLD.id = 5 THEN {TIME_OUT}; END IF; RAISE 'no'");
    let (world, _workers) = World::of_notes(
        &(more.to_owned() + &poison("id = 5 OR OLD.id BETWEEN 1001 AND 1110", &body)),
    )
    .await;

    assert_mentions(world.fail_job("purge").await, "in public.notes");

    assert_eq!(world.ids("notes WHERE id NOT BETWEEN 1001 AND 1110").await, "5 1300");
    assert_eq!(world.count("notes").await, 112);
}

#[tokio::test]
async fn a_fault_in_the_whole_table_is_not_tried_on_every_row() {
    let more = "CREATE SEQUENCE tries; INSERT INTO notes SELECT generate_series(1001, 9000), 1;";
    let (world, _workers) = World::of_notes(
        &(more.to_owned() + &poison("id > 0", "PERFORM nextval('tries'); RAISE 'no'")),
    )
    .await;

    world.fail_job("purge").await;

    assert_eq!(
        [world.count("notes").await, world.count("tries WHERE last_value < 400").await],
        [8120, 1]
    );
}

#[tokio::test]
async fn a_row_that_fails_the_policys_own_condition_keeps_no_other() {
    let keys = format!("{EXPIRES}\nexpire_if = '1000 / (id - 1000) <> -1000'");
    let (world, _workers) = World::small(
        NOTES,
        "",
        &[plain("users"), dataset("notes", &["user_id users delete"], &keys)],
    )
    .await;

    world.sql("INSERT INTO notes SELECT generate_series(998, 1002), 1").await;

    assert_mentions(world.fail_job("purge").await, "22012");

    assert_eq!(world.ids("notes").await, "999 1000");
}

#[tokio::test]
async fn a_locked_row_of_a_cycle_keeps_only_its_own_account_waiting() {
    let tables = "CREATE TABLE users (id int PRIMARY KEY, profile_id int); INSERT INTO users SELECT generate_series(1, 4);
        CREATE TABLE profiles (id int PRIMARY KEY, user_id int NOT NULL REFERENCES users); INSERT INTO profiles SELECT id, id FROM users;
        ALTER TABLE users ADD FOREIGN KEY (profile_id) REFERENCES profiles; UPDATE users SET profile_id = id";
    let datasets = [
        dataset("users", &["profile_id profiles keep"], ""),
        dataset("profiles", &["user_id users delete"], ""),
    ];
    let (world, _workers) = World::small(tables, "", &datasets).await;
    world.schedule(1..=3).await;
    let lock = world.keep_open("SELECT FROM profiles WHERE id = 1 FOR UPDATE").await;

    world.publish(&timer("accounts")).await;

    world.problem("are locked for account 1").await;
    assert_eq!(world.ids("users").await, "1 4");
    drop(lock);
    world.expect("job.completed", json!({})).await;
    assert_eq!(world.ids("users").await, "4");
}

#[tokio::test]
async fn a_lock_that_a_trigger_meets_keeps_neither_other_accounts_nor_the_next_nights_waiting() {
    let (world, _workers) =
        World::of_notes(&poison("id > 0", "PERFORM pg_advisory_xact_lock(OLD.user_id)")).await;
    world.schedule(1..=20).await;
    let lock = world.keep_open("SELECT pg_advisory_xact_lock(7)").await;
    world.publish(&timer("accounts")).await;
    world.problem("rows of `notes` are locked for account 7").await;
    assert_eq!(world.ids("users WHERE id <= 21").await, "7 21");

    world.schedule(21..=21).await;
    world.publish(&timer("accounts")).await;

    world.expect("account.erased", json!({ "account_id": "21" })).await;
    assert_eq!(world.ids("users WHERE id <= 22").await, "7 22");
    drop(lock);
    world.expect("account.erased", json!({ "account_id": "7" })).await;
    assert_eq!(world.unclaimed("erasure.stopped").await, 0);
}

#[tokio::test]
async fn a_locked_table_keeps_no_later_task_of_the_job_waiting() {
    let tables = format!(
        "{NOTES} CREATE TABLE logs (id int PRIMARY KEY, at timestamptz); INSERT INTO logs VALUES (1, '2020-01-01'), (2, now())"
    );
    let datasets = [
        plain("users"),
        dataset("logs", &[], EXPIRES),
        dataset("notes", &["user_id users delete"], EXPIRES),
    ];
    let (world, _workers) = World::small(&tables, "", &datasets).await;
    let lock = world.keep_open("LOCK logs IN SHARE MODE").await;

    world.publish(&timer("purge")).await;

    world.problem("rows of `logs` are locked").await;
    assert_eq!([world.ids("logs").await, world.ids("notes").await], ["1 2", ""]);
    drop(lock);
    world.expect("job.completed", json!({})).await;
    assert_eq!(world.ids("logs").await, "2");
}

#[tokio::test]
async fn a_key_that_the_store_refuses_keeps_no_other_object() {
    let keys = ["f/a.png", "f/refused.png", "f/b.png", "f/c.png"];
    let tables = "CREATE TABLE users (id int PRIMARY KEY, photo text);
        INSERT INTO users VALUES (1, 'f/a.png'), (2, 'f/refused.png'), (3, 'f/b.png'), (4, 'f/c.png')";
    let (mut world, store) =
        (World::before_setup(tables).await, OddStore::start(Habit::RefusesAKey, &keys));
    world.use_s3(&store.url);
    world.set_up(&small_policy("", &[dataset("users", &[], "files = ['photo']")])).succeeds();
    let _workers = world.start_all();
    world.schedule(1..=3).await;

    world.run_job("accounts").await;

    world.until("count(*) = 2 FROM lapse.subjects WHERE state = 'erased' AND id <> '2'").await;
    assert_eq!(store.keys(), "f/c.png f/refused.png");
    world.problem("1 object(s) can't be removed").await;
}

#[tokio::test]
async fn a_released_workspace_does_not_wait_for_another() {
    let tables = format!(
        "{ORGS_AND_USERS} CREATE TABLE boards (id int PRIMARY KEY, org_id int REFERENCES orgs);
        INSERT INTO orgs VALUES (3); INSERT INTO boards SELECT id, id FROM orgs"
    );
    let datasets = [plain("orgs"), plain("users"), dataset("boards", &["org_id orgs delete"], "")];
    let (world, _workers) = World::small(&tables, "", &datasets).await;
    world.deliver(&hold("case", rows("boards", [1, 2]))).await;
    for id in [1, 2] {
        world.publish(&emergency(json!({ "workspace_id": id }))).await;
        world.expect("erasure.deferred", json!({ "workspace_id": id.to_string() })).await;
    }
    let gate = world.close_gate("BEFORE DELETE ON boards FOR EACH ROW WHEN (OLD.id = 1)").await;
    world.accept_warnings().await;

    world.publish(&release("case")).await;

    world.expect("workspace.erased", json!({ "workspace_id": "2" })).await;
    assert_eq!(world.count("lapse.stops").await, 0);
    gate.open().await;
    world.expect("workspace.erased", json!({ "workspace_id": "1" })).await;
    assert_eq!(world.ids("boards").await, "3");
}

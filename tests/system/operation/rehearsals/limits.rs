//! What a rehearsal can't do, and what it says when it can't finish.

use std::time::Duration;

use lapse_ledger::{Limits, Patience, Sandbox};

use super::{FIRST, ROOMS, trial};
use crate::support::*;

#[tokio::test]
async fn the_server_refuses_to_commit_a_sandbox() {
    let world = World::before_setup(PEOPLE).await;
    let no_limits = Limits::new(Duration::ZERO, Duration::ZERO);
    let sandbox = Sandbox::begin(&world.ledger(), no_limits).await.unwrap();
    let mut tx = sandbox.ledger().begin(Patience::Long).await.unwrap();
    tx.script("DELETE FROM users").await.unwrap();

    let committed = tx.script("COMMIT").await;

    assert!(committed.is_err());
    assert_eq!(world.count("users").await, 3);
}

#[tokio::test]
async fn a_table_that_is_locked_hidden_or_too_slow_is_named_and_never_passes_for_clean() {
    let tables = format!(
        "{ROOMS} CREATE TABLE locked (line text); CREATE TABLE closed (line text); CREATE TABLE secure (line text);
         ALTER TABLE secure ENABLE ROW LEVEL SECURITY; CREATE TABLE slow (user_id int); INSERT INTO slow VALUES (1);
         CREATE FUNCTION nap() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM pg_sleep(60); RETURN old; END $$;
         CREATE TRIGGER nap BEFORE DELETE ON slow FOR EACH ROW EXECUTE FUNCTION nap()"
    );
    let own = ["rooms", "slow"].map(|name| dataset(name, &["user_id users delete"], ""));
    let trial = trial(&tables, "ignore = { locked = 'x', closed = 'x', secure = 'x' }", &own).await;
    trial.world.sql("REVOKE SELECT ON closed FROM lapse").await;
    let mut other = trial.world.database.begin().await.unwrap();
    sqlx::raw_sql("LOCK locked; SELECT FROM rooms FOR UPDATE").execute(&mut *other).await.unwrap();

    let limits = ["--lock-limit", "1s", "--time-limit", "5s", "--json"];
    let done =
        trial.world.lapse(&[&["rehearse", "--policy", &trial.file()], FIRST, &limits].concat());

    let report: Value = serde_json::from_str(&done.fails(1, "6 finding(s)").output()).unwrap();
    let said = listed(&report["findings"], &["kind", "place", "message"]);
    for part in [
        "hook slow",
        "unfinished closed the search didn't finish: permission denied",
        "unfinished locked the search didn't finish: somebody else has a lock",
        "unfinished rooms the erasure didn't finish: somebody else has a lock",
        "unfinished secure the search didn't finish: query would be affected by row-level security",
        "unfinished slow the erasure didn't finish: the time limit ran out",
    ] {
        assert_mentions(&said, part);
    }
}

#[tokio::test]
async fn a_table_is_scanned_once_for_all_the_values() {
    let tables = "ALTER TABLE users ADD phone text DEFAULT random(), ADD username text DEFAULT md5(random()::text);
        CREATE TABLE log (line text, more jsonb); INSERT INTO log SELECT 'line ' || generate_series(1, 100)";
    let trial = trial(tables, "ignore.log = 'x'", &[]).await;

    let report =
        trial.world.lapse_json(&[&["rehearse", "--policy", &trial.file()], FIRST].concat());

    assert_eq!(report["searched_for"].as_array().unwrap().len(), 4);
    let scans = "seq_scan FROM pg_stat_user_tables WHERE relname = 'log'";
    trial.world.until(&format!("0 < {scans}")).await;
    assert_eq!(trial.world.list(scans).await, "1");
}

#[tokio::test]
async fn a_wrong_call_says_what_is_wrong() {
    let trial = trial("", "", &[]).await;
    let rehearse = |arguments: &[&str]| {
        trial.world.lapse(&[&["rehearse", "--policy", &trial.file()], arguments].concat())
    };

    rehearse(&["account", "9"]).fails(1, "there is no account 9");
    rehearse(&["account", "x"]).fails(2, "not a valid integer");
    rehearse(&["workspace", "1"]).fails(1, "it has no [workspace]");
    rehearse(&["account", "--sample", "0"]).fails(2, "--sample");
    trial.world.sql("DELETE FROM users").await;
    rehearse(&["account", "--sample", "3"]).fails(1, "there is no account to try");
    trial
        .world
        .sql(&format!("REVOKE TEMPORARY ON DATABASE {} FROM PUBLIC", trial.world.name))
        .await;
    rehearse(FIRST).fails(1, "temporary tables");
}

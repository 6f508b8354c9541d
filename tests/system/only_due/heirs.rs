//! Ids and slugs that are given to somebody else.

use crate::support::*;

const DATED: &str = ", created_at timestamptz NOT NULL DEFAULT clock_timestamp()";
const SIGN_UP: &str = "INSERT INTO users VALUES ('sam'); INSERT INTO notes VALUES (2, 'sam')";

/// `logs` has no foreign key, and both it and `users` have the given columns.
async fn slugs(columns: &str, keys: &str) -> (World, Process) {
    let tables = format!(
        "CREATE TABLE users (id text PRIMARY KEY{columns}); CREATE TABLE logs (id int PRIMARY KEY, user_id text{columns});
         CREATE TABLE notes (id int PRIMARY KEY, user_id text NOT NULL REFERENCES users);
         INSERT INTO users VALUES ('sam'), ('kim'); INSERT INTO notes VALUES (1, 'sam')"
    );
    let [notes, logs] = ["notes", "logs"]
        .map(|name| dataset(name, &["user_id users delete"], "deletable_by = ['user']"));
    World::small(&tables, keys, &[plain("users"), notes, logs]).await
}

async fn assert_heir_is_whole(world: &World) {
    assert_eq!([world.ids("users").await, world.ids("notes").await], ["kim sam", "2"]);
}

#[tokio::test]
async fn an_heir_survives_the_end_of_an_erasure_that_waited_for_a_participant() {
    for columns in [DATED, ""] {
        let (world, _workers) = slugs(columns, SEARCH).await;
        world.publish(&erase("sam")).await;
        let asked = world.expect("participant.erasure_requested", json!({})).await;
        world.sql(SIGN_UP).await;

        world.move_clock("2 hours").await;
        assert_mentions(
            &world.expect("erasure.stopped", json!({ "account_id": "sam" })).await["reason"],
            "search (request",
        );
        world.run_job("accounts").await;
        world.publish(&confirm(&asked)).await;
        world.expect("account.erased", json!({ "account_id": "sam" })).await;

        assert_heir_is_whole(&world).await;
        assert_eq!(
            world.unclaimed("participant.erasure_requested").await,
            0,
            "a reminder would erase the heir"
        );
        assert_eq!((world.count("lapse.stops").await, &*world.kept("sam")), (0, ""));
        world.lapse(&["verify"]).succeeds();
    }
}

#[tokio::test]
async fn an_heirs_own_request_waits_as_a_dead_letter_while_the_earlier_erasure_is_open() {
    let (world, _workers) = slugs("", SEARCH).await;
    world.publish(&erase("sam")).await;
    let asked = world.expect("participant.erasure_requested", json!({})).await;
    world.sql(SIGN_UP).await;

    world.publish(&erase("sam")).await;
    let letter = world.dead_letter("accounts").await;
    assert_mentions(letter.reason(), "still open");
    world.publish(&confirm(&asked)).await;
    world.expect("account.erased", json!({})).await;
    world.replay("accounts", letter).await;

    world.expect("participant.erasure_requested", json!({ "attempt": 1 })).await;
    assert_eq!([world.ids("users").await, world.ids("notes").await], ["kim", ""]);
}

#[tokio::test]
async fn a_folder_that_an_heir_has_begun_to_use_stays_and_is_raised() {
    let (world, _workers) = slugs("", "account.prefix = 'users/{id}/'").await;
    world.put_files(["users/sam/old", "users/kim/old"]);
    world.toggle_store();
    world.publish_all([erase("sam"), erase("kim")], None).await;
    world.until("count(*) = 2 FROM lapse.objects WHERE attempts > 0").await;
    world.sql(SIGN_UP).await;

    world.toggle_store();
    world.expect("account.erased", json!({ "account_id": "kim" })).await;
    world.until("EXISTS (SELECT FROM lapse.objects WHERE last_error ~ 'new owner')").await;

    assert_eq!((&*world.files(), world.unclaimed("account.erased").await), ("users/sam/old", 0));
}

#[tokio::test]
async fn an_id_that_the_application_gave_away_during_the_grace_is_not_erased() {
    let (world, _workers) = slugs(DATED, "").await;
    world.deliver(&request("sam")).await;
    world.sql("INSERT INTO logs VALUES (1, 'sam'); DELETE FROM notes; DELETE FROM users WHERE id = 'sam'").await;
    world.sql(&format!("{SIGN_UP}; INSERT INTO logs VALUES (2, 'sam')")).await;

    world.run_job("accounts").await;

    assert_heir_is_whole(&world).await;
    assert_eq!(world.ids("logs").await, "2");
}

#[tokio::test]
async fn late_rows_go_if_they_are_older_than_the_heir() {
    let (world, _workers) = slugs(DATED, "").await;
    world.erase_account("sam").await;
    world
        .sql(&format!(
            "INSERT INTO logs VALUES (1, 'sam'); {SIGN_UP}; INSERT INTO logs VALUES (2, 'sam')"
        ))
        .await;

    world.run_job("accounts").await;

    assert_heir_is_whole(&world).await;
    assert_eq!((&*world.ids("logs").await, world.count("lapse.stops").await), ("2", 0));
}

#[tokio::test]
async fn rows_that_could_be_either_owners_stay_and_are_raised_once() {
    let (world, _workers) = slugs("", "").await;
    world.erase_account("sam").await;
    world.erase_account("kim").await;
    world.sql(&format!("INSERT INTO logs VALUES (1, 'sam'), (3, 'kim'); {SIGN_UP}")).await;

    world.run_job("accounts").await;

    assert_eq!(world.ids("logs").await, "1");
    assert_mentions(
        &world.expect("erasure.stopped", json!({ "account_id": "sam" })).await["reason"],
        "`logs`",
    );
    assert_mentions(
        world.lapse(&["status"]).fails(1, "need a person").output(),
        "account sam is stopped",
    );
    world.lapse(&["erasure", "dismiss", "account", "kim", "--reason", "r"]).fails(1, "no stop");
    world.lapse(&["erasure", "dismiss", "account", "sam", "--reason", "the heir's"]).succeeds();
    world.run_job("accounts").await;
    assert_eq!(
        (world.lapse_json(&["erasure", "list"]), &*world.ids("logs").await),
        (json!([]), "1")
    );
}

#[tokio::test]
async fn an_open_erasure_is_not_called_erased_while_rows_could_be_either_owners() {
    let tables = format!(
        "CREATE TABLE users (id text PRIMARY KEY{DATED}); CREATE TABLE logs (id int PRIMARY KEY, user_id text);
         INSERT INTO users VALUES ('sam', '2020-01-01'), ('kim', '2020-01-01'); INSERT INTO logs VALUES (1, 'sam'), (2, 'kim')"
    );
    let logs = dataset("logs", &["user_id users delete"], "");
    let (world, _workers) = World::small(&tables, "", &[plain("users"), logs]).await;
    world.publish_all([request("sam"), request("kim")], None).await;
    world.until("count(*) = 2 FROM lapse.subjects WHERE state = 'scheduled'").await;
    world.sql("DELETE FROM users WHERE id = 'sam'; INSERT INTO users VALUES ('sam')").await;

    world.run_job("accounts").await;

    let stopped = world.expect("erasure.stopped", json!({ "account_id": "sam" })).await;
    assert_mentions(&stopped["reason"], "`logs`");
    assert_eq!(world.ids("lapse.subjects WHERE state = 'erased'").await, "kim");
    world.call("erasure dismiss account sam --reason checked").succeeds();
    world.expect("account.erased", json!({ "account_id": "sam" })).await;
    assert_eq!([world.ids("users").await, world.ids("logs").await], ["sam", "1"]);
}

#[tokio::test]
async fn a_late_request_for_data_does_not_reach_the_heir() {
    let (world, _workers) = slugs("", "").await;
    let asking = || delete_data(user("sam"), json!({ "account_id": "sam", "dataset": "notes" }));
    let late = asking();
    world.erase_account("sam").await;
    world.sql(SIGN_UP).await;

    assert_mentions(world.refused(&late).await, "earlier account");
    assert_heir_is_whole(&world).await;
    assert_eq!(world.carry_out(&asking()).await["deleted"], 1);
}

const DOCS: &str = "INSERT INTO docs VALUES (1, 1, now() - interval '100 days'), (2, 2, now() - interval '100 days') ON CONFLICT DO NOTHING";

async fn workspaces(columns: &str) -> (World, Process) {
    let tables = format!(
        "CREATE TABLE orgs (id int PRIMARY KEY{columns}); CREATE TABLE users (id int PRIMARY KEY); INSERT INTO orgs VALUES (1), (2);
         CREATE TABLE docs (id int PRIMARY KEY, org_id int NOT NULL REFERENCES orgs ON DELETE CASCADE, at timestamptz)"
    );
    World::small(
        &tables,
        SETTING,
        &[plain("orgs"), plain("users"), dataset("docs", &["org_id orgs delete"], BY_SETTING)],
    )
    .await
}

fn shortenings(workspace: i64) -> [Value; 2] {
    let scope = json!({ "workspace_id": workspace, "dataset": "docs" });
    [
        choose(workspace, "s", "30 days"),
        order(&uuid::Uuid::now_v7().to_string(), "delete_after", "30 days", scope),
    ]
}

#[tokio::test]
async fn an_heir_inherits_no_setting_and_no_order() {
    for (columns, is_erased) in [(DATED, true), ("", true), (DATED, false)] {
        let (world, _workers) = workspaces(columns).await;
        let late = shortenings(1);
        for event in shortenings(1).iter().chain(&shortenings(2)) {
            world.deliver(event).await;
        }
        match is_erased {
            true => world.erase_workspace(1).await,
            false => world.sql("DELETE FROM orgs WHERE id = 1").await,
        }
        world.sql(&format!("INSERT INTO orgs VALUES (1); {DOCS}")).await;
        for event in late.iter().filter(|_| is_erased) {
            world.deliver(event).await;
        }

        world.run_job("purge").await;
        assert_eq!(world.ids("docs").await, "1");

        world.deliver(&choose(1, "s", "60 days")).await;
        world.run_job("purge").await;
        assert_eq!(world.ids("docs").await, "", "its own choice counts");
        world.lapse(&["verify"]).succeeds();
    }
}

#[tokio::test]
async fn after_a_restore_a_new_workspace_inherits_nothing_from_the_export() {
    let (lost, _workers) = workspaces(DATED).await;
    let (restored, _more) = workspaces(DATED).await;
    restored.sql("DELETE FROM orgs WHERE id = 1").await;
    for event in shortenings(1).iter().chain(&shortenings(2)) {
        lost.deliver(event).await;
    }
    let export = restored.file("export.jsonl", lost.lapse(&["export"]).succeeds());

    restored.lapse(&["reapply", &export]).succeeds();
    restored.sql(&format!("INSERT INTO orgs VALUES (1); {DOCS}")).await;
    restored.run_job("purge").await;

    assert_eq!(restored.ids("docs").await, "1");
}

#[tokio::test]
async fn a_run_that_was_waiting_while_another_ended_the_erasure_spares_the_heir() {
    let (world, _workers) = slugs("", "").await;
    let mut application = world.database.begin().await.unwrap();
    sqlx::query("LOCK notes IN SHARE MODE").execute(&mut *application).await.unwrap();
    world.publish(&erase("sam")).await;
    world.until("EXISTS (SELECT FROM lapse.runs WHERE detail ~ 'lock')").await;

    // What the other run commits, and then the sign-up.
    let sql = format!(
        "DELETE FROM notes; DELETE FROM users WHERE id = 'sam'; UPDATE lapse.subjects SET gone_at = now(); {SIGN_UP}"
    );
    sqlx::raw_sql(sqlx::AssertSqlSafe(sql)).execute(&mut *application).await.unwrap();
    application.commit().await.unwrap();

    world.expect("account.erased", json!({})).await;
    assert_heir_is_whole(&world).await;
}

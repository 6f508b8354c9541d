//! A hold that is in force covers all that it seems to.

use super::guard::assert_forbidden;
use crate::support::*;

const EXPIRES: &str = "clock = 'at'\ndelete_after = '1 year'";
const NOTES: &str = "CREATE TABLE notes (id int PRIMARY KEY, user_id int, body text, at timestamptz DEFAULT '2020-01-01');
    INSERT INTO notes VALUES (1, 1, 'first'), (2, 2, 'second'), (3, 3, 'third');";

fn people_and(notes: String) -> Vec<String> {
    vec![plain("orgs"), plain("users"), notes]
}

#[tokio::test]
async fn a_hold_or_an_order_that_can_cover_nothing_is_never_in_force() {
    let datasets = people_and(dataset("notes", &["user_id users delete"], EXPIRES));
    let (world, _workers) = World::small(&format!("{ORGS_AND_USERS} {NOTES}"), "", &datasets).await;
    let scope = json!({ "workspace_id": 1, "dataset": "notes" });

    world
        .call("hold apply case --workspace 1 --dataset notes --reason dispute --actor l1 --role legal")
        .fails(1, "would cover no row");
    for event in [hold("case", scope.clone()), order("court", "keep_at_least", "9 years", scope)] {
        world.publish(&event).await;
        assert_mentions(
            world.dead_letter("holds").await.reason(),
            "no link leads from `notes` to `orgs`",
        );
    }

    assert_eq!(world.count("lapse.holds").await + world.count("lapse.overrides").await, 0);
    world.publish(&hold("other", json!({ "account_id": 1, "dataset": "notes" }))).await;
    world.expect("hold.confirmed", json!({ "hold_id": "other", "warnings": [] })).await;
}

#[tokio::test]
async fn a_new_policy_may_not_uncover_what_a_hold_or_an_order_covers() {
    let policy =
        |links: &[&str], keys| small_policy(keys, &people_and(dataset("notes", links, EXPIRES)));
    let linked = ["user_id users delete"];
    let ignoring = small_policy("ignore.notes = 'none of ours'", &[plain("orgs"), plain("users")]);
    let scope = json!({ "account_id": 1 });
    for (event, end) in [
        (hold("it", scope.clone()), release("it")),
        (order("it", "keep_at_least", "99 years", scope), withdraw("it")),
    ] {
        let world = World::new(&format!("{ORGS_AND_USERS} {NOTES}"), &policy(&linked, "")).await;
        let _workers = world.start_all();
        world.deliver(&event).await;

        for other in [
            &policy(&[], ""),
            &policy(&["user_id users delete when = { body = 'second' }"], ""),
            &ignoring,
        ] {
            world.set_up(other).fails(1, "1 row(s) of `notes` are protected now");
        }
        world.sql("ALTER TABLE notes RENAME user_id TO author_id").await;
        world.set_up(&policy(&[], "")).fails(1, "covers rows of `notes`");
        world.set_up(&policy(&["author_id users keep"], "")).succeeds();
        world.run_job("purge").await;
        assert_eq!(world.ids("notes").await, "1");

        world.deliver(&with(end, "time", json!(chrono::Utc::now()))).await;
        world.set_up(&policy(&[], "")).succeeds();
    }
}

#[tokio::test]
async fn citext_compares_as_citext_when_its_schema_is_outside_the_search_path() {
    let tables = "CREATE SCHEMA extensions; CREATE EXTENSION citext SCHEMA extensions; CREATE TABLE users (id extensions.citext PRIMARY KEY);
        CREATE TABLE notes (id int PRIMARY KEY, user_id extensions.citext REFERENCES users, at timestamptz DEFAULT '2020-01-01');
        INSERT INTO users VALUES ('alder'), ('birch'), ('cedar'); INSERT INTO notes VALUES (1, 'Alder'), (2, 'Birch');
        INSERT INTO notes VALUES (3, 'CEDAR', now())";
    let datasets = [plain("users"), dataset("notes", &["user_id users delete"], EXPIRES)];
    let (world, _workers) = World::small(tables, "", &datasets).await;
    world.deliver(&hold("case", json!({ "account_id": "ALDER" }))).await;

    world.run_job("purge").await;
    world.erase_account("cedar").await;

    assert_eq!(world.ids("notes").await, "1");
    assert_forbidden(&world, &["DELETE FROM notes"]).await;
}

#[tokio::test]
async fn history_keeps_its_owner_when_its_row_goes_and_is_anybodys_if_nothing_saw_that() {
    let tables = format!(
        "{ORGS_AND_USERS} {NOTES} CREATE TABLE past (id serial PRIMARY KEY, note int, was text, at timestamptz DEFAULT '2020-01-01');
         CREATE FUNCTION remember() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS
             'BEGIN INSERT INTO past (note, was) VALUES (old.id, old.body); RETURN NULL; END';
         CREATE TRIGGER remember AFTER UPDATE OR DELETE ON notes FOR EACH ROW EXECUTE FUNCTION remember();
         DELETE FROM notes WHERE id = 3"
    );
    let mut datasets = people_and(dataset("notes", &["user_id users delete"], ""));
    datasets.push(dataset("past", &["note notes delete"], EXPIRES));
    let (world, _workers) = World::small(&tables, "", &datasets).await;
    world.as_application("DELETE FROM notes").await.unwrap();
    world.deliver(&hold("case", json!({ "account_id": 1 }))).await;

    world.run_job("purge").await;

    assert_eq!(world.list("was FROM past").await, "first third");
    assert_forbidden(&world, &["DELETE FROM past WHERE was = 'first'"]).await;
    world.deliver(&release("case")).await;
    world.run_job("purge").await;
    world.run_job("accounts").await;
    assert_eq!(world.count("past").await + world.count("lapse.former_owners").await, 0);
}

#[tokio::test]
async fn the_history_of_a_deleted_row_moves_with_its_owner() {
    let tables = format!(
        "{ORGS_AND_USERS} {NOTES} ALTER TABLE users ADD org_id int DEFAULT 1;
         CREATE TABLE past (id serial PRIMARY KEY, note int, was text, at timestamptz DEFAULT '2020-01-01');
         CREATE FUNCTION remember() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS
             'BEGIN INSERT INTO past (note, was) VALUES (old.id, old.body); RETURN NULL; END';
         CREATE TRIGGER remember AFTER DELETE ON notes FOR EACH ROW EXECUTE FUNCTION remember()"
    );
    let datasets = [
        plain("orgs"),
        dataset("users", &["org_id orgs delete"], ""),
        dataset("notes", &["user_id users delete"], ""),
        dataset("past", &["note notes delete"], EXPIRES),
    ];
    let (world, _workers) = World::small(&tables, "", &datasets).await;
    world
        .as_application("DELETE FROM notes; UPDATE users SET org_id = 2 WHERE id = 2")
        .await
        .unwrap();
    world.sql("UPDATE lapse.former_owners SET lineage = lineage || lapse.name('users', 'of an earlier type')").await;
    world.deliver(&hold("case", json!({ "workspace_id": 2 }))).await;

    world.run_job("purge").await;

    assert_eq!(world.list("was FROM past").await, "second");
    assert_forbidden(&world, &["DELETE FROM past"]).await;
}

//! The schema moves on after `lapse setup`.

use super::*;

const NOTES: &str = "CREATE TABLE notes (id int PRIMARY KEY, user_id int REFERENCES users); INSERT INTO notes VALUES (1, 1), (2, 2);";

fn policy(keys: &str, more: &[String]) -> String {
    small_policy(keys, &[&[people(), dataset("notes", &OWN, "")], more].concat())
}

async fn add_diaries(world: &World, key: &str) {
    world
        .sql(&format!(
            "CREATE TABLE diaries (id int PRIMARY KEY, user_id int {key}); INSERT INTO diaries VALUES (1, 1), (2, 2);
             GRANT SELECT, UPDATE, DELETE, TRIGGER ON diaries TO lapse"
        ))
        .await;
}

#[tokio::test]
async fn a_new_table_withholds_erased_while_the_rest_goes_until_the_policy_has_it() {
    for (key, rows_left, problems) in
        [("", "2 3", 1), ("REFERENCES users ON DELETE CASCADE", "1 2 3", 2)]
    {
        let mut world = World::new(&format!("{PEOPLE}{NOTES}"), &policy("", &[])).await;
        world.set("LAPSE_HTTP_ADDR", "127.0.0.1:0");
        let workers = world.start_all();

        add_diaries(&world, key).await;

        assert_mentions(world.call("status").fails(1, "need a person").output(), "diaries");
        assert_mentions(
            workers.get("/metrics").await.1,
            &format!("lapse_policy_problems {problems}"),
        );
        assert_mentions(world.stop_of(1).await, "diaries");
        assert_eq!([world.ids("notes").await, world.ids("diaries").await], ["2", "1 2"]);
        assert_eq!(world.ids("users").await, rows_left);
        assert_eq!(world.ids("users WHERE name IS NOT NULL").await, "2 3");

        world.set_up_as_written(&policy("", &[dataset("diaries", &OWN, "")])).succeeds();
        world.expect("account.erased", json!({ "account_id": "1" })).await;
        assert_eq!([world.ids("diaries").await, world.ids("users").await], ["2", "2 3"]);
        assert_mentions(workers.get("/metrics").await.1, "lapse_policy_problems 0");
    }
}

#[tokio::test]
async fn the_policy_in_force_is_set_up_again_and_takes_holds_but_its_new_warning_withholds_erased()
{
    let old = policy("", &[kept_bills()]);
    let world = World::new(&format!("{PEOPLE}{NOTES}{BILLS}"), &old).await;
    world.sql("ALTER TABLE users ADD phone text DEFAULT '0100', ADD theme text").await;

    world.set_up_as_written(&old).succeeds();
    world
        .set_up_as_written(&format!("{old}\n[datasets.notes.anonymize]"))
        .fails(1, "doesn't accept");

    let _workers = world.start_all();
    world.deliver(&hold("case", json!({ "account_id": 2 }))).await;
    assert_eq!(world.count("lapse.hold_targets").await, 1);
    assert_mentions(world.stop_of(1).await, "`phone`");
    let problems = world.call("status --json").output();
    assert!(problems.contains("phone") && !problems.contains("theme"), "{problems}");
    world.call("erasure dismiss account 1 --reason no").fails(1, "stop");

    world
        .set_up_as_written(
            &old.replace("anonymize.name", "anonymize.phone = 'null'\nanonymize.name"),
        )
        .succeeds();
    world.expect("account.erased", json!({ "account_id": "1" })).await;
    assert_eq!(world.list("phone FROM users").await, "0100 0100 -");
}

#[tokio::test]
async fn a_policy_ahead_of_its_migration_erases_before_it_and_after_it() {
    let ahead = |keys| {
        let policy = policy(keys, &[kept_bills(), dataset("diaries", &OWN, "")]);
        policy.replace("anonymize.name", "anonymize.phone = 'null'\nanonymize.name")
    };
    let world = World::before_setup(&format!("{PEOPLE}{NOTES}{BILLS}")).await;
    world.set_up_as_written(&ahead("")).fails(1, "diaries");
    world.set_up_as_written(&ahead("awaits = ['diary']")).fails(1, "`diary` is no dataset");
    world.set_up_as_written(&ahead("awaits = ['diaries', 'users.phone']")).succeeds();
    let _workers = world.start_all();
    world.erase_account("3").await;

    add_diaries(&world, "REFERENCES users").await;
    world.sql("ALTER TABLE users ADD phone text DEFAULT '0100'").await;
    world.erase_account("1").await;

    assert_eq!([world.ids("diaries").await, world.list("phone FROM users").await], ["2", "0100 -"]);
}

#[tokio::test]
async fn an_account_that_went_with_its_workspace_loses_its_rows_in_the_new_table_too() {
    let tables = format!(
        "{ORGS_AND_USERS} ALTER TABLE users ADD org_id int REFERENCES orgs; UPDATE users SET org_id = least(id, 2)"
    );
    let mut datasets = vec![plain("orgs"), dataset("users", &["org_id orgs delete"], "")];
    let (world, _workers) = World::strict(&tables, "", &datasets).await;
    add_diaries(&world, "").await;
    world.publish(&emergency(json!({ "workspace_id": 1 }))).await;
    world.expect("erasure.stopped", json!({ "account_id": "1" })).await;

    datasets.push(dataset("diaries", &OWN, ""));
    world.set_up_as_written(&small_policy("", &datasets)).succeeds();

    world.expect("workspace.erased", json!({})).await;
    assert_eq!(world.ids("diaries").await, "2");
}

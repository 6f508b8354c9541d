//! A slip in a new policy can be undone for a day.

use super::*;

const TABLES: &str = "CREATE TABLE orgs (id int PRIMARY KEY); INSERT INTO orgs VALUES (1);
    CREATE TABLE notes (id int PRIMARY KEY, org_id int DEFAULT 1 REFERENCES orgs, user_id int REFERENCES users, at timestamptz, first timestamptz DEFAULT '2001-01-01', body text DEFAULT 'written');
    INSERT INTO notes (id, user_id, at) VALUES (1, 1, now() - interval '8 years'), (2, 1, now() - interval '2 years'), (3, 2, now());
    CREATE INDEX ON notes (at); CREATE INDEX ON notes (first); CREATE INDEX ON notes (user_id); CREATE INDEX ON notes (org_id)";
const SEVEN_YEARS: &str = "clock = 'at'\ndelete_after = '7 years'";
const LEFT: &str = "id FROM notes WHERE body = 'written'";

fn policy(keys: &str, how: &str, own: &str) -> String {
    let notes = dataset("notes", &["org_id orgs delete", &format!("user_id users {how}")], own);
    small_policy(keys, &[plain("orgs"), people(), notes])
}

async fn world(policy: &str) -> (World, Process) {
    let world = World::new(&format!("{PEOPLE}{TABLES}"), policy).await;
    let workers = world.start_all();
    (world, workers)
}

#[tokio::test]
async fn what_only_the_new_policy_makes_due_waits_and_going_back_loses_nothing() {
    let first = policy("", "delete", SEVEN_YEARS);
    let (world, _workers) = world(&first).await;
    let slips = [
        SEVEN_YEARS.replace("years", "days"),
        SEVEN_YEARS.replace("'at'", "'first'"),
        format!("{SEVEN_YEARS}\nanonymize_after = '7 days'\nanonymize.body = 'null'"),
    ];
    for slip in slips {
        assert_mentions(
            world.set_up_as_written(&policy("", "delete", &slip)).succeeds(),
            "stays until",
        );
        // A second change must not make the slip the policy to go by.
        world.set_up_as_written(&policy("# again", "delete", &slip)).succeeds();
        assert_mentions(world.call("status").succeeds(), "waits until");
        world.run_job("purge").await;
        assert_eq!(world.list(LEFT).await, "2 3", "{slip}");
        world.call("audit --strict").succeeds();
        world.set_up_as_written(&first).succeeds();
    }
    world.move_clock("25 hours").await;
    world.run_job("purge").await;
    assert_eq!(world.list(LEFT).await, "2 3");
}

#[tokio::test]
async fn the_wait_ends_after_a_day_or_with_the_flag() {
    for has_flag in [false, true] {
        let (world, _workers) = world(&policy("", "delete", SEVEN_YEARS)).await;
        let shorter = policy("", "delete", &SEVEN_YEARS.replace("years", "days"));
        world.set_up_as_written(&shorter).succeeds();
        world.move_clock("23 hours").await;
        world.run_job("purge").await;
        assert_eq!(world.list(LEFT).await, "2 3");
        match has_flag {
            true => assert!(!world.set_up(&shorter).succeeds().contains("stays until")),
            false => world.move_clock("25 hours").await,
        }
        world.run_job("purge").await;
        assert_eq!(world.list(LEFT).await, "3");
    }
}

#[tokio::test]
async fn an_erasure_waits_for_the_rows_that_the_earlier_policy_kept() {
    for (how, own) in
        [("keep", "clock = 'at'"), ("delete", "clock = 'at'\nkeep_at_least = '10 years'")]
    {
        let (world, _workers) = world(&policy("", how, own)).await;
        world.set_up_as_written(&policy("", "delete", "clock = 'at'")).succeeds();
        world.erase_now(3).await;
        world.deliver(&erase(1)).await;
        world.expect("erasure.deferred", json!({ "account_id": "1" })).await;
        assert_eq!(world.list(LEFT).await, "1 2 3");
        world.move_clock("25 hours").await;
        world.run_job("accounts").await;
        world.expect("account.erased", json!({ "account_id": "1" })).await;
        assert_eq!(world.list(LEFT).await, "3");
    }
}

#[tokio::test]
async fn a_setting_that_a_tenant_has_chosen_cant_be_dropped_renamed_or_passed_over() {
    let first = policy(SETTING, "delete", BY_SETTING);
    let (world, _workers) = world(&first).await;
    world.deliver(&choose(1, "s", "7 years")).await;
    let slips = [
        policy("", "delete", "clock = 'at'\ndelete_after = '1 year'"),
        policy(SETTING, "delete", "clock = 'at'\ndelete_after = '1 year'"),
        first.replace("settings.s ", "settings.t ").replace("= 's'", "= 't'"),
    ];
    for slip in &slips {
        world.set_up(slip).fails(1, "1 workspace(s) have chosen a period for the setting `s`");
    }
    world.run_job("purge").await;
    assert_eq!(world.list(LEFT).await, "2 3");
    let file = world.file("meant.toml", &slips[0]);
    world.call(&format!("setup --yes --forget-lost-settings --policy {file}")).succeeds();
}

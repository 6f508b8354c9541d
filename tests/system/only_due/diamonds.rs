//! A schema with too many chains of links to write out, for which the SQL is recursive.

use std::fmt::Write;

use crate::support::*;

const LEVELS: usize = 9;

/// Each level links twice to the one above it. Row n of every level belongs to account n.
async fn ladder() -> World {
    let mut tables = "CREATE TABLE level_0 AS SELECT generate_series(1, 4) id;
                      ALTER TABLE level_0 ADD PRIMARY KEY (id);"
        .to_owned();
    let mut policy = r#"
        format = 1
        account = { dataset = "level_0", grace = "0 days" }
        jobs.erase = { schedule = "daily", erase = "accounts" }
        jobs.expire = { schedule = "daily", delete = ["level_1"] }
        datasets.level_0 = {}
        datasets.level_1.clock = "born"
        datasets.level_1.delete_after = "0 days"
    "#
    .to_owned();
    for level in 1..=LEVELS {
        let above = format!("level_{}", level - 1);
        let key = format!("integer REFERENCES {above} ON DELETE CASCADE");
        write!(
            tables,
            "CREATE TABLE level_{level} (id integer PRIMARY KEY, one {key}, other {key}, born date);
             INSERT INTO level_{level} (id, {}) SELECT id, id FROM {above};",
            ["one", "other"][level % 2]
        )
        .unwrap();
        let link =
            |name| format!(r#"{{ column = "{name}", to = "{above}", on_delete = "delete" }}"#);
        writeln!(policy, "datasets.level_{level}.links = [{}, {}]", link("one"), link("other"))
            .unwrap();
    }
    World::new(&tables, &policy).await
}

async fn levels(world: &World) -> Vec<String> {
    let mut levels = Vec::new();
    for level in 0..=LEVELS {
        levels.push(world.ids(&format!("level_{level}")).await);
    }
    levels
}

#[tokio::test]
async fn an_erasure_reaches_the_bottom_and_a_hold_in_the_middle_reaches_both_ways() {
    let world = ladder().await;
    let _workers = world.start_all();
    world.deliver(&hold("top", json!({ "account_id": 2 }))).await;
    world.deliver(&hold("middle", json!({ "dataset": "level_5", "ids": [3] }))).await;
    for account in [1, 2, 3] {
        world.deliver(&request(account)).await;
    }

    world.run_job("erase").await;

    assert_eq!(levels(&world).await, ["2 3 4"; LEVELS + 1]);
    assert_eq!(world.unclaimed("erasure.deferred").await, 2);
    assert_eq!(world.unclaimed("account.erased").await, 1);
}

#[tokio::test]
async fn expiry_takes_all_that_is_below_a_row_unless_the_bottom_is_held() {
    let world = ladder().await;
    let _workers = world.start_all();
    world.sql("UPDATE level_1 SET born = '2001-01-01' WHERE id IN (1, 2)").await;
    world
        .deliver(&hold("bottom", json!({ "dataset": format!("level_{LEVELS}"), "ids": [2] })))
        .await;

    world.run_job("expire").await;

    let levels = levels(&world).await;
    assert_eq!(levels[0], "1 2 3 4");
    assert_eq!(levels[1..], ["2 3 4"; LEVELS]);
}

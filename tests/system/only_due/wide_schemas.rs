//! A table that more tables link to than one statement can join.

use crate::support::*;

const TABLES: u32 = 40;

/// No foreign key would stop a deletion that overlooked a child. Table `tN` has a row of account N, under a floor.
#[tokio::test]
async fn a_row_that_stays_in_any_one_of_many_tables_keeps_its_account_as_a_shell() {
    let mut tables = format!(
        "CREATE TABLE users (id int PRIMARY KEY, name text);
         INSERT INTO users SELECT n, 'someone' FROM generate_series(1, {TABLES} + 2) n;"
    );
    let mut datasets = vec![dataset("users", &[], "anonymize.name = 'null'")];
    for n in 1..=TABLES {
        tables += &format!(
            "CREATE TABLE t{n} AS SELECT {n} AS id, {n} AS user_id, now() AS at FROM generate_series(1, {n} * 50);"
        );
        let floor = "clock = 'at'\nkeep_at_least = '7 years'";
        datasets.push(dataset(&format!("t{n}"), &["user_id users keep"], floor));
    }
    let (world, _workers) = World::small(&(tables + "ANALYZE"), "", &datasets).await;
    world.publish_all((1..=TABLES + 1).map(request), None).await;
    world.until(&format!("count(*) = {TABLES} + 1 FROM lapse.subjects")).await;

    world.run_job("accounts").await;

    assert_eq!(world.count("users WHERE name IS NULL").await, i64::from(TABLES));
    assert_eq!(world.ids(&format!("users WHERE id > {TABLES} OR name IS NOT NULL")).await, "42");
}

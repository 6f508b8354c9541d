//! A `when` that names its value, since the id differs between databases.

use super::*;

fn log(of_users: i32, of_sessions: i32) -> String {
    format!(
        "{PEOPLE} CREATE TABLE types (id int PRIMARY KEY, app text, model text);
         INSERT INTO types VALUES ({of_users}, 'auth', 'user'), ({of_sessions}, 'auth', 'session'), (3, 'shop', 'user');
         CREATE TABLE log (id int PRIMARY KEY, type_id int REFERENCES types, object_id text);
         INSERT INTO log VALUES (1, {of_users}, '1'), (2, {of_sessions}, '1'), (3, {of_users}, '2'), (4, 3, '1'), (5, {of_users}, '3');"
    )
}

fn policy(names: &str) -> String {
    let log = dataset("log", &[&format!("object_id users delete when.type_id = {names}")], "");
    small_policy("ignore.types = 'no personal data'", &[people(), log])
}

#[tokio::test]
async fn one_policy_fits_databases_that_number_their_types_differently() {
    for (of_users, of_sessions) in [(46, 47), (47, 46)] {
        let world =
            World::new(&log(of_users, of_sessions), &policy("{ app = 'auth', model = 'user' }"))
                .await;
        let _workers = world.start_all();
        world.deliver(&hold("case", json!({ "account_id": 2 }))).await;

        world.erase_as_planned("1").await;

        assert_eq!(world.ids("log").await, "2 3 4 5");
        assert!(world.as_application("DELETE FROM log WHERE id = 3").await.is_err());
    }
}

#[tokio::test]
async fn a_name_that_has_gone_stops_the_erasure() {
    let world = World::new(&log(46, 47), &policy("{ app = 'auth', model = 'user' }")).await;
    let _workers = world.start_all();
    world.sql("UPDATE types SET model = 'person' WHERE id = 46").await;
    world.deliver(&request(1)).await;

    assert_mentions(world.fail_job("accounts").await, "must name just one row");

    assert_eq!(world.unclaimed("account.erased").await, 0);
    assert_eq!(
        (world.ids("log").await, world.ids("users").await),
        ("1 2 3 4 5".into(), "1 2 3".into())
    );
}

#[tokio::test]
async fn check_refuses_a_name_that_fits_no_row_or_several() {
    let world = World::before_setup(&log(46, 47)).await;
    for (names, cause) in [
        ("{ model = 'user' }", "no row, or several"),
        ("{ model = 'person' }", "no row, or several"),
        ("{ modell = 'user' }", "has no column `modell`"),
        ("{}", "foreign key"),
    ] {
        world.lapse(&["check", &world.file("policy.toml", policy(names))]).fails(1, cause);
    }
}

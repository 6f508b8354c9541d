//! Month ends, leap days and time zones, for each way in which a period reaches the SQL.

use crate::support::*;

/// A clock, a period, and the moment from which the row is due, all in UTC.
const CASES: [(&str, &str, &str); 7] = [
    ("2091-01-31 12:00", "1 month", "2091-02-28 12:00"),
    ("2092-01-31 12:00", "1 month", "2092-02-29 12:00"),
    ("2092-02-29 12:00", "12 months", "2093-02-28 12:00"),
    ("2092-02-29 23:30", "4 years", "2096-02-29 23:30"),
    ("2096-02-29 23:30", "3 months", "2096-05-29 23:30"),
    ("2096-08-31 00:30", "6 months", "2097-02-28 00:30"),
    // Across the start of summer time in the server's zone.
    ("2097-03-01 12:00", "30 days", "2097-03-31 12:00"),
];

/// One table for each source of a period, with a clock of another type in each.
const TABLES: &str = "
    CREATE TABLE teams (id integer PRIMARY KEY);
    CREATE TABLE people (id integer PRIMARY KEY);
    CREATE TABLE fixed (id integer PRIMARY KEY, at timestamptz);
    CREATE TABLE chosen (id integer PRIMARY KEY, team integer, at timestamp);
    CREATE TABLE ordered (id integer PRIMARY KEY, at bigint);
    CREATE TABLE floored (id integer PRIMARY KEY, at timestamptz)";

const POLICY: &str = r#"
    format = 1
    guard = true
    time_zone = "UTC"
    account = { dataset = "people", grace = "1 day" }
    workspace = { dataset = "teams", grace = "1 day" }
    settings.own = { default = "never", min = "1 day", max = "9 years", shortening_delay = "0 days" }
    jobs.purge = { schedule = "daily", delete = ["fixed", "chosen"], erase = "accounts" }
    [datasets]
    teams = {}
    people = {}
    fixed = { clock = "at", delete_after = "PERIOD" }
    ordered = { clock = "at", clock_unit = "seconds" }
    floored = { clock = "at", keep_at_least = "PERIOD" }
    [datasets.chosen]
    links = [{ column = "team", to = "teams", on_delete = "delete" }]
    clock = "at"
    delete_after = { setting = "own" }"#;

#[tokio::test]
async fn a_period_ends_at_the_same_moment_in_any_time_zone() {
    let mut world = World::new(TABLES, &POLICY.replace("PERIOD", "1 day")).await;
    let name = &world.name;
    world
        .sql(&format!("ALTER ROLE lapse IN DATABASE {name} SET TimeZone = 'America/Los_Angeles'"))
        .await;
    world.set("TZ", "Asia/Kathmandu");
    let _workers = world.start_all();
    let left = "concat((SELECT count(*) FROM fixed), (SELECT count(*) FROM chosen), (SELECT count(*) FROM ordered))";
    let delete_floored = "SET LOCAL TimeZone = 'Pacific/Auckland'; DELETE FROM floored";

    for (id, (clock, period, due)) in CASES.into_iter().enumerate() {
        world.set_up(&POLICY.replace("PERIOD", period)).succeeds();
        world
            .sql(&format!(
                "INSERT INTO fixed VALUES ({id}, '{clock}Z'); INSERT INTO floored VALUES ({id}, '{clock}Z');
                 INSERT INTO teams VALUES ({id}); INSERT INTO chosen VALUES ({id}, {id}, '{clock}');
                 INSERT INTO ordered VALUES ({id}, extract(epoch FROM timestamptz '{clock}Z'))"
            ))
            .await;
        world.deliver(&choose(id as i64, "own", period)).await;
        world.deliver(&order(&id.to_string(), "delete_after", period, rows("ordered", [id]))).await;

        world.set_clock(&format!("timestamptz '{due}Z' - interval '1 second'")).await;
        world.run_job("purge").await;
        assert_eq!(world.list(left).await, "111", "just before {due}");
        assert_mentions(world.as_application(delete_floored).await.unwrap_err(), "forbids");

        world.stop_clock_at(&format!("{due}Z")).await;
        world.run_job("purge").await;
        assert_eq!(world.list(left).await, "000", "at {due}");
        world.as_application(delete_floored).await.unwrap();
    }
}

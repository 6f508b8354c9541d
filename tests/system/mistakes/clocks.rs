//! Values that are no date, times with no zone, and a clock that is wrong.

use super::*;

#[tokio::test]
async fn what_stands_for_not_set_is_no_date() {
    let times = "'2020-01-01', '0001-01-01', '1970-01-01', '1970-01-01 01:00', '1969-12-31 19:00', '-infinity', 'infinity', NULL";
    let clocks = [
        ("timestamptz", "", times),
        ("timestamp", "", times),
        ("date", "", times),
        ("bigint", "clock_unit = 'seconds'", "1577836800, 0, -1, -62135596800"),
        (
            "bigint",
            "clock_unit = 'milliseconds'",
            "1577836800000, 0, -1, -62135596800000, 1577836800",
        ),
    ];
    let (mut tables, mut datasets) = (PEOPLE.to_owned(), vec![people()]);
    for (place, (kind, unit, values)) in clocks.into_iter().enumerate() {
        tables += &format!(
            "CREATE TABLE t{place} (id serial PRIMARY KEY, at {kind}); INSERT INTO t{place} (at) SELECT unnest(ARRAY[{values}]::{kind}[]);"
        );
        datasets.push(dataset(
            &format!("t{place}"),
            &[],
            &format!("clock = 'at'\n{unit}\ndelete_after = '1 year'"),
        ));
    }
    tables += "CREATE TABLE pairs (id int PRIMARY KEY, closed timestamptz, opened timestamptz);";
    tables += "INSERT INTO pairs VALUES (1, 'epoch', '2020-01-01'), (2, 'epoch', now()), (3, 'infinity', '2020-01-01')";
    datasets.push(dataset("pairs", &[], "clock = ['closed', 'opened']\ndelete_after = '1 year'"));
    let (world, _workers) = World::small(&tables, "", &datasets).await;
    assert_mentions(world.findings(), "don't look like milliseconds");
    assert_mentions(world.call("explain t3 2").succeeds(), "stands for \"not set\"");

    assert_eq!(world.run_job("purge").await["deleted"], 6);
    for place in 0..clocks.len() {
        assert_eq!(world.list(&format!("min(id) FROM t{place}")).await, "2");
    }
    assert_eq!(world.ids("pairs").await, "2 3");
    world.call("audit --strict").succeeds();
    assert!(!world.call("report").succeeds().contains("1970-01-01"));
}

#[tokio::test]
async fn a_time_with_no_zone_needs_one_stated_where_the_database_isnt_in_utc() {
    let tables = format!(
        "{PEOPLE} CREATE TABLE carts (id int PRIMARY KEY, ends timestamp); CREATE TABLE zoned (id int PRIMARY KEY, ends timestamptz);
        INSERT INTO carts SELECT id, now() AT TIME ZONE 'America/Los_Angeles' + make_interval(hours => hours) FROM (VALUES (1, 2), (2, -2)) own (id, hours);
        INSERT INTO zoned VALUES (1, now() + interval '2 hours'), (2, now() - interval '2 hours')"
    );
    let policy = |keys: &str| {
        let expires = |name| dataset(name, &[], "clock = 'ends'\ndelete_after = '0d'");
        small_policy(keys, &[people(), expires("carts"), expires("zoned")])
    };
    let world = World::new(&tables, &policy("")).await;
    world.sql(&format!("ALTER DATABASE {} SET timezone = 'America/Los_Angeles'", world.name)).await;
    let _workers = world.start_all();
    assert_mentions(world.fail_job("purge").await, "carts.ends");
    assert_eq!([world.ids("carts").await, world.ids("zoned").await], ["1 2", "1"]);

    assert_mentions(world.call("init").succeeds(), "# time_zone = \"America/Los_Angeles\"");
    world.set_up(&policy("# changed")).fails(1, "write `time_zone = \"America/Los_Angeles\"`");
    world.set_up(&policy("time_zone = 'UTC+8'")).fails(1, "no such zone");
    world.set_up(&policy("time_zone = 'America/Los_Angeles'")).succeeds();
    world.run_job("purge").await;
    assert_eq!(world.ids("carts").await, "1");
}

#[tokio::test]
async fn deletion_waits_while_the_databases_clock_is_far_from_the_workers() {
    // A run is parked by the first of these clocks and woken by the second, so they have to move together.
    let clocks = ["clock_timestamp", "statement_timestamp"].map(|name| {
        format!("CREATE FUNCTION skew.{name}() RETURNS timestamptz LANGUAGE sql
            AS 'SELECT pg_catalog.{name}() + last_value * interval ''1 minute'' FROM skew.minutes';")
    });
    let tables = format!(
        "{PEOPLE} CREATE SCHEMA skew; CREATE SEQUENCE skew.minutes MINVALUE -100 START 0; GRANT SELECT ON skew.minutes TO lapse; {}",
        clocks.concat()
    );

    let world = World::new(&tables, &small_policy("", &[people()])).await;
    world.sql(&format!("ALTER DATABASE {} SET search_path = public, skew, pg_catalog; SELECT setval('skew.minutes', -11)", world.name)).await;
    let _workers = world.start_all();
    for event in [erase(1), hold("case", json!({ "account_id": 2 }))] {
        world.deliver(&event).await;
    }
    world.until("EXISTS (SELECT FROM lapse.runs WHERE waits_for = 'clock')").await;
    let is_told = async || {
        world.call("status").output().contains("set the clock that is wrong").then_some(())
    };
    eventually("its cause", is_told).await;
    assert_eq!(world.ids("users").await, "1 2 3");

    world.sql("SELECT setval('skew.minutes', 9)").await;

    world.expect("account.erased", json!({})).await;
    assert_eq!(world.ids("users").await, "2 3");
}

//! `counts_from = "year_end"`.

use super::*;

/// Each has a type, more keys, and how a UTC `timestamp` is written into it.
const CLOCKS: [(&str, &str, &str); 4] = [
    ("date", "", "at"),
    ("timestamp", "", "at"),
    ("timestamptz", "", "at AT TIME ZONE 'UTC'"),
    ("bigint", "clock_unit = 'milliseconds'", "extract(epoch FROM at) * 1000"),
];

fn bills(kind: &str, value: &str) -> String {
    format!(
        "{PEOPLE} CREATE TABLE bills (id int PRIMARY KEY, user_id int REFERENCES users, at {kind});
         INSERT INTO bills SELECT id, 1, {value} FROM (VALUES (1, timestamp '2019-12-31 23:59:59'), (2, '2020-01-01'), (3, '2020-12-31 23:59:59'), (4, NULL)) own (id, at)"
    )
}

fn kept(keys: &str) -> [String; 2] {
    [
        people(),
        dataset(
            "bills",
            &["user_id users delete"],
            &format!("clock = 'at'\ncounts_from = 'year_end'\n{keys}"),
        ),
    ]
}

#[tokio::test]
async fn a_period_starts_on_the_first_of_the_next_year() {
    for ((kind, unit, value), (period, first, second)) in CLOCKS.into_iter().zip(
        [("8 years", "2028-01-01", "2029-01-01"), ("60 days", "2020-03-01", "2021-03-02")]
            .into_iter()
            .cycle(),
    ) {
        let (world, _workers) = World::small(
            &bills(kind, value),
            "",
            &kept(&format!("delete_after = '{period}'\n{unit}")),
        )
        .await;
        assert_mentions(world.lapse(&["explain", "bills", "2"]).succeeds(), second);
        for (day, before, after) in [(first, "1 2 3 4", "2 3 4"), (second, "2 3 4", "4")] {
            for (offset, left) in [("-1 second", before), ("0", after)] {
                world.set_clock(&format!("timestamptz '{day} 00:00Z' + interval '{offset}'")).await;
                world.run_as_planned("purge").await;
                assert_eq!(world.ids("bills").await, left, "{kind} {day} {offset}");
            }
        }
    }
}

#[tokio::test]
async fn a_floor_does_too_for_an_erasure_the_guard_and_the_receipt() {
    let tables = bills("date", "at") + "; DELETE FROM bills WHERE id = 4";
    let (world, _workers) =
        World::small(&tables, "guard = true", &kept("keep_at_least = '8 years'")).await;
    world.stop_clock_at("2028-06-01 00:00Z").await;
    assert_mentions(
        world.as_application("DELETE FROM bills WHERE id = 2").await.unwrap_err(),
        "bills",
    );
    world.as_application("UPDATE bills SET at = '2020-02-01' WHERE id = 3").await.unwrap();

    world.publish(&with(erase(1), "time", json!("2028-06-01T00:00:00Z"))).await;
    world.expect("account.erased", json!({})).await;

    assert_eq!(world.ids("bills").await, "2 3");
    let kept = world.receipt("account", "1")["kept"][0].to_string();
    assert!(
        kept.contains("2029-01-01T00:00:00") && kept.contains("8 years from the end of the year"),
        "{kept}"
    );
}

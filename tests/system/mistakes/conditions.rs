//! `expire_if` with a subquery.

use super::*;

const TABLES: &str = "CREATE TABLE teams (slug text PRIMARY KEY, closed_at timestamptz); INSERT INTO teams VALUES ('live', NULL), ('shut', now());
    CREATE VIEW closed AS SELECT slug FROM teams WHERE closed_at IS NOT NULL;
    CREATE TABLE circles (id int PRIMARY KEY, slug text, at timestamptz DEFAULT '2020-01-01');
    CREATE TABLE posts (id int PRIMARY KEY, circle_id int REFERENCES circles);";
const ROWS: &str = "INSERT INTO circles VALUES (1, 'live'), (2, 'shut') ON CONFLICT DO NOTHING; INSERT INTO posts VALUES (1, 1), (2, 2) ON CONFLICT DO NOTHING";

fn policy(condition: &str) -> String {
    let circles = dataset(
        "circles",
        &[],
        &format!("clock = 'at'\ndelete_after = '1 day'\nexpire_if = '''{condition}'''"),
    );
    small_policy(
        "",
        &[people(), plain("teams"), circles, dataset("posts", &["circle_id circles delete"], "")],
    )
}

fn is_closed(column: &str) -> String {
    format!("exists (select from teams t where t.slug = {column} and t.closed_at is not null)")
}

#[tokio::test]
async fn a_subquery_names_its_row_by_the_table_and_a_name_that_both_have_is_an_error() {
    let world = World::before_setup(&format!("{PEOPLE}{TABLES}")).await;
    for ambiguous in [
        is_closed("slug"),
        is_closed("\"slug\""),
        "exists (select from closed c where c.slug = SLUG)".to_owned(),
    ] {
        world.set_up(&policy(&ambiguous)).fails(1, "write `circles.slug`");
    }
    let conditions = [
        is_closed("circles.slug"),
        is_closed("\"circles\".\"slug\""),
        "slug in (select c.slug from closed c) -- circles.slug".to_owned(),
        "circles.slug = 'shut' and exists (select from circles other where other.id < circles.id)"
            .to_owned(),
    ];
    world.set_up(&policy(&conditions[0])).succeeds();
    let _workers = world.start_all();
    for condition in conditions {
        world.sql(ROWS).await;
        world.set_up(&policy(&condition)).succeeds();
        world.run_job("purge").await;
        assert_eq!(
            [world.ids("circles").await, world.ids("posts").await],
            ["1", "1"],
            "{condition}"
        );
    }
}

#[tokio::test]
async fn explain_and_the_report_give_no_period_without_its_condition() {
    let condition = is_closed("circles.slug");
    let world = World::new(&format!("{PEOPLE}{TABLES}{ROWS}"), &policy(&condition)).await;
    let explained = |id| world.lapse_json(&["explain", "circles", id]);
    assert_eq!(explained("1")["rules"], json!([]));
    assert_mentions(explained("1")["kept_by"].to_string(), &condition);
    assert_eq!(
        explained("2")["rules"][0]["rule"],
        format!("`delete_after`: 1 day, only if {condition}")
    );

    world.sql("DELETE FROM posts; DELETE FROM circles WHERE id = 2").await;
    let report = world.call("report").succeeds();
    assert!(report.matches(&format!("1 day, only if {condition}")).count() >= 2);
    assert_mentions(report, "no dated row meets the condition");
}

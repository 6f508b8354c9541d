//! What the application can read with just USAGE and SELECT.

use super::*;

const VIEWS: [&str; 5] = [
    "account_status",
    "workspace_status",
    "retention_settings",
    "policy_notices",
    "pending_notices",
];

impl World {
    /// As a role that may read the views, and no table at all.
    async fn read_view(&self, query: &str) -> String {
        let (role, mut tx) = (&self.name, self.database.begin().await.unwrap());
        let grants =
            String::from_iter(VIEWS.map(|view| format!("GRANT SELECT ON lapse.{view} TO {role};")));
        let log_in = format!(
            "CREATE ROLE {role}; GRANT USAGE ON SCHEMA lapse TO {role}; {grants} SET LOCAL ROLE {role}"
        );
        sqlx::raw_sql(sqlx::AssertSqlSafe(log_in)).execute(&mut *tx).await.unwrap();
        let sql = format!(
            "SELECT coalesce(string_agg(translate(found::text, '\"()', ''), ' ' ORDER BY found::text), '') FROM (SELECT {query}) found"
        );
        sqlx::query_scalar(sqlx::AssertSqlSafe(sql)).fetch_one(&mut *tx).await.unwrap()
    }

    async fn periods(&self) -> String {
        self.read_view(
            "workspace_id, period, is_default, next_period FROM lapse.retention_settings",
        )
        .await
    }
}

#[tokio::test]
async fn no_view_reveals_a_hold_or_an_order() {
    let (world, _workers) = World::with_notes(SEARCH).await;
    let everything = async || {
        let mut all = Vec::new();
        for view in VIEWS {
            all.push(world.read_view(&format!("* FROM lapse.{view}")).await);
        }
        all
    };
    let before = everything().await;
    world
        .deliver(&with(hold("case", json!({ "account_id": 1 })), "data.notify", json!(true)))
        .await;
    world.deliver(&order("court", "keep_at_least", "9 years", json!({ "workspace_id": 1 }))).await;
    assert_eq!(world.ids("lapse.subjects").await, "1");
    assert_eq!(everything().await, before);

    world.publish_all([erase(1), erase(3)], None).await;
    world.expect("erasure.deferred", json!({ "account_id": "1" })).await;
    world.expect("participant.erasure_requested", json!({ "account_id": "3" })).await;
    world.deliver(&request(2)).await;
    world.deliver(&delete_workspace(2)).await;
    let status = "state, erase_after IS NOT NULL, erased_at FROM lapse";
    assert_eq!(
        world.read_view(&format!("account_id, {status}.account_status")).await,
        "1,erasing,t, 2,scheduled,t, 3,erasing,t,"
    );
    assert_eq!(
        world.read_view(&format!("workspace_id, {status}.workspace_status")).await,
        "2,scheduled,t,"
    );
    world.sql("GRANT USAGE ON SCHEMA lapse TO application").await;
    for probe in [
        "TABLE lapse.subject_status",
        "TABLE lapse.holds",
        "SELECT lapse.is_held('{5:users1}', NULL)",
    ] {
        assert_mentions(world.as_application(probe).await.unwrap_err(), "permission denied");
    }
}

#[tokio::test]
async fn a_workspace_that_goes_back_to_the_default_follows_the_policy_from_then_on() {
    let (world, _workers) = World::with_notes("").await;
    let with_default = |period: &str| {
        world
            .set_up(
                &notes_policy("")
                    .replace("12 months", period)
                    .replace("delay = '0d'", "delay = '1d'"),
            )
            .succeeds()
    };
    with_default("12 months");
    for event in [choose(1, "s", "30 months"), choose(2, "s", "2 years"), choose(1, "s", "Default")]
    {
        world.accepted(&event).await;
    }
    assert_mentions(
        world.refused(&hours_ago(1, choose(1, "s", "30 days"))).await,
        "a later change",
    );
    assert_eq!(world.periods().await, "1,30 months,t,1 year 2,2 years,f,");
    world.run_job("purge").await;
    assert_eq!(world.ids("notes").await, "1 2", "a shorter period waits");

    world.move_clock("25 hours").await;
    let export = world.file("export", world.lapse(&["export"]).succeeds());
    world.sql("DELETE FROM lapse.settings").await;
    world.lapse(&["reapply", &export]).succeeds();
    with_default("3 years");
    assert_eq!(world.periods().await, "1,3 years,t, 2,2 years,f,");
    world.run_job("purge").await;
    assert_eq!(
        world.ids("notes").await,
        "1 2",
        "the default of the day of the choice doesn't count"
    );

    assert_mentions(with_default("400 days"), "1 row(s) of `notes`");
    world.run_job("purge").await;
    assert_eq!(world.ids("notes").await, "2");
    world.lapse(&["verify"]).succeeds();
}

#[tokio::test]
async fn the_period_shown_is_the_one_that_counts_and_the_view_stops_no_migration() {
    let (world, _workers) = World::with_notes("").await;
    world.accepted(&choose(1, "s", "7 years")).await;
    world.accepted(&choose(2, "s", "721 hours")).await;
    world.sql("INSERT INTO orgs VALUES (3)").await;
    assert_eq!(world.periods().await, "1,7 years,f, 2,721 hours,f, 3,1 year,t,");

    world.sql("ALTER TABLE orgs ALTER id TYPE bigint").await;
    world
        .set_up(
            &notes_policy("")
                .replace("30 days", "6 weeks")
                .replace("7 years", "5 years")
                .replace("12 months", "never"),
        )
        .succeeds();
    assert_eq!(world.periods().await, "1,5 years,f, 2,42 days,f, 3,never,t,");
    let terms = world
        .read_view("DISTINCT default_period, min_period, max_period FROM lapse.retention_settings")
        .await;
    assert_eq!(terms, "never,42 days,5 years");
}

#[tokio::test]
async fn a_notice_is_pending_until_an_admin_of_its_workspace_acknowledges_it_or_a_later_one() {
    let (world, _workers) = World::with_notes("").await;
    for summary in ["first", "second"] {
        let file = world.file("next.toml", notes_policy(&format!("# {summary}")));
        world
            .lapse(&["setup", "--yes", "--policy", &file, "--material", "--summary", summary])
            .succeeds();
    }
    let pending =
        async || world.read_view("workspace_id, summary FROM lapse.pending_notices").await;
    world.accepted(&acknowledge(1, 2)).await;
    assert_eq!(pending().await, "1,second 2,first 2,second");
    world.accepted(&acknowledge(2, 3)).await;
    assert_eq!(pending().await, "1,second");
    world.erase_workspace(1).await;
    assert_eq!(
        world.read_view("workspace_id, acknowledged_by FROM lapse.policy_notices").await,
        "2,{5} 2,{5}"
    );
}

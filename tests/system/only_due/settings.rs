//! The periods that workspaces choose.

use crate::support::*;

/// Gives each workspace a message of each age in days, with the id 1000 x workspace + age.
async fn with_messages(ages: &[i64]) -> World {
    let world = World::covis().await;
    for (age, workspace) in ages.iter().flat_map(|age| [(age, 1), (age, 2)]) {
        let time = format!("now() - interval '{age} days'");
        world.sql(&covis_row("chat_messages", workspace * 1000 + age, (4, workspace), &time)).await;
    }
    world
}

async fn after_purge(world: &World) -> String {
    world.run_job("purge-chat-history").await;
    world.ids("chat_messages WHERE id > 1000").await
}

#[tokio::test]
async fn a_longer_period_counts_at_once_and_a_shorter_one_after_24_hours() {
    let world = with_messages(&[28, 31, 400, 800]).await;
    let _workers = world.start_each();

    world.deliver(&choose(1, "chat", "30 days")).await;
    world.deliver(&choose(2, "chat", "2 years")).await;

    let confirmed = world
        .expect_whole("retention.confirmed", json!({ "workspace_id": "1", "period": "30 days" }))
        .await;
    let time =
        |value: &Value| value.as_str().unwrap().parse::<chrono::DateTime<chrono::Utc>>().unwrap();
    assert_eq!(
        (time(&confirmed["data"]["effective_at"]) - time(&confirmed["time"])).num_minutes(),
        24 * 60
    );
    world.move_clock("23 hours 55 minutes").await;
    assert_eq!(after_purge(&world).await, "1028 1031 2028 2031 2400");
    world.move_clock("24 hours 1 minute").await;
    assert_eq!(after_purge(&world).await, "1028 2028 2031 2400");
}

#[tokio::test]
async fn a_slip_can_be_undone_and_each_shortening_gets_its_own_day() {
    let world = with_messages(&[100, 400]).await;
    let _workers = world.start_all();
    for (workspace, period) in [(1, "30 days"), (1, "12 months"), (2, "7 years"), (2, "30 days")] {
        world.deliver(&choose(workspace, "chat", period)).await;
    }
    world.move_clock("20 hours").await;
    world.deliver(&choose(2, "chat", "60 days")).await;
    world.move_clock("30 hours").await;
    world.deliver(&choose(2, "chat", "60 days")).await;

    assert_eq!(after_purge(&world).await, "1100 2100 2400");
    world.move_clock("45 hours").await;
    assert_eq!(after_purge(&world).await, "1100");
}

#[tokio::test]
async fn the_latest_choice_wins_in_any_order_of_arrival_and_a_tie_keeps_the_data() {
    let world = with_messages(&[100, 400]).await;
    let _workers = world.start_all();
    let at = |minute, event| with(event, "time", json!(format!("2020-01-01T00:0{minute}:00Z")));

    world.deliver(&at(2, choose(1, "chat", "2 years"))).await;
    assert_mentions(world.refused(&at(1, choose(1, "chat", "30 days"))).await, "a later change");
    for period in ["30 days", "6 months", "60 days"] {
        world.deliver(&at(1, choose(2, "chat", period))).await;
    }

    world.move_clock("2 days").await;
    assert_eq!(after_purge(&world).await, "1100 1400 2100");
}

#[tokio::test]
async fn each_setting_keeps_to_its_bounds_and_zero_never_means_everything() {
    let world = World::covis().await;
    let _workers = world.start_all();
    let wrong = [
        json!(0),
        json!(-1),
        json!("0 days"),
        json!("-30 days"),
        json!("85 months"),
        json!("soon"),
    ];

    for (setting, shortest, allows_never) in
        [("chat", 30, false), ("files", 30, false), ("inactive_users", 90, true)]
    {
        let mut refused = [&wrong[..], &[json!(format!("{} days", shortest - 1))]].concat();
        refused.extend((!allows_never).then(|| json!("never")));
        for period in refused {
            let reason = world.refused(&choose(1, setting, period)).await;
            assert_mentions(reason, &format!("choose from {shortest} days to 7 years"));
        }
        for period in [format!("{shortest} days"), "7 years".to_owned()] {
            world.publish(&choose(2, setting, &period)).await;
            world
                .expect("retention.confirmed", json!({ "setting": setting, "period": period }))
                .await;
        }
    }

    assert_eq!(world.list("workspace_id FROM lapse.settings").await, "2 2 2");
}

#[tokio::test]
async fn each_setting_moves_its_own_data_types_and_no_others() {
    let world = World::covis().await;
    let _workers = world.start_all();
    world.deliver(&choose(1, "chat", "30 days")).await;
    world.deliver(&choose(2, "files", "30 days")).await;
    world.move_clock("31 days").await;

    for job in ["purge-chat-history", "purge-ai-outputs", "purge-files", "purge-call-logs"] {
        world.run_job(job).await;
    }

    for (tables, left) in [
        (&["chat_threads", "ai_outputs"][..], "42 52"),
        (&["files", "knowledge_entries", "call_recordings"], "11 21 31 41"),
        (&["call_logs"], "11 21 31 41 42 52"),
    ] {
        for table in tables {
            assert_eq!(world.ids(table).await, left, "{table}");
        }
    }
}

#[tokio::test]
async fn an_inactive_user_is_anonymized_only_when_every_one_of_their_workspaces_says_so() {
    let world = World::covis().await;
    let _workers = world.start_all();
    world
        .sql(
            "UPDATE users SET last_login_at = now() - interval '100 days';
             UPDATE users SET last_login_at = now() - interval '87 days' WHERE id = 2;
             UPDATE users SET last_login_at = NULL WHERE id = 1;
             INSERT INTO users (id, email, full_name, created_at) VALUES
                 (6, 'user6@example.com', 'In no workspace', '2001-01-01'), (7, 'user7@example.com', 'New', now());
             INSERT INTO memberships VALUES (1, 7, 'user')",
        )
        .await;
    let named = "users WHERE email LIKE 'user%' AND NOT login_disabled";
    assert_eq!(world.run_job("purge-inactive-users").await["anonymized"], 0);
    world.deliver(&hold("case", rows("files", [31]))).await;

    world.deliver(&choose(1, "inactive_users", "90 days")).await;
    assert_eq!(world.run_job("purge-inactive-users").await["anonymized"], 0);
    world.move_clock("2 days").await;
    world.run_job("purge-inactive-users").await;
    assert_eq!(world.ids(named).await, "2 3 4 5 6 7");
    assert_eq!(world.ids("api_keys").await, "21 31 41 42 52");

    for (days, period, left) in
        [(4, "1 year", "3 4 5 6 7"), (6, "never", "3 4 5 6 7"), (8, "100 days", "3 6 7")]
    {
        world.deliver(&choose(2, "inactive_users", period)).await;
        world.move_clock(&format!("{days} days")).await;
        world.run_job("purge-inactive-users").await;
        assert_eq!(world.ids(named).await, left, "{period}");
    }
    assert_eq!(world.count("chat_threads").await, 6);
}

#[tokio::test]
async fn a_choice_that_is_still_queued_wins_against_a_purge() {
    let world = with_messages(&[400]).await;
    let _timers = world.start("timers");
    world.publish(&choose(2, "chat", "7 years")).await;

    world.publish(&timer("purge-chat-history")).await;
    world
        .until("bool_or(detail LIKE '%holds worker%' OR state = 'completed') FROM lapse.runs")
        .await;
    let _holds = world.start("holds");

    world.expect("job.completed", json!({})).await;
    assert_eq!(world.ids("chat_messages WHERE id > 1000").await, "2400");
}

#[tokio::test]
async fn a_new_policys_bounds_apply_to_earlier_choices() {
    let world = with_messages(&[40, 70, 700, 800]).await;
    let _workers = world.start_all();
    world.deliver(&choose(1, "chat", "30 days")).await;
    world.deliver(&choose(2, "chat", "7 years")).await;
    world.move_clock("2 days").await;

    let narrower = COVIS_POLICY.replacen(
        r#"min = "30 days", max = "7 years""#,
        r#"min = "60 days", max = "2 years""#,
        1,
    );
    let told = world.set_up(&narrower).succeeds();

    assert_mentions(told, "1 row(s) of `chat_messages` become due for deletion");
    assert_eq!(after_purge(&world).await, "1040 2040 2070 2700");
}

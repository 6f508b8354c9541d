//! A ledger from the first format.

use crate::support::*;

async fn first_format() -> World {
    let world = World::before_setup(CHAT_TABLES).await;
    let (schema, rows) = (
        include_str!("../../../migrations/0001_ledger.sql"),
        include_str!("../../fixtures/ledger-1.sql"),
    );
    world
        .sql(&format!(
            "BEGIN; SET LOCAL ROLE lapse; SET LOCAL search_path = public; {schema}{rows} COMMIT"
        ))
        .await;
    let policy = sqlx::query("INSERT INTO lapse.policies VALUES (1, $1)").bind(CHAT_POLICY);
    policy.execute(&world.database).await.unwrap();
    world
}

#[tokio::test]
async fn the_first_format_opens_whole_and_its_work_carries_on() {
    let world = first_format().await;
    world.lapse(&["run"]).fails(1, "the ledger is out of date: run `lapse setup`");

    assert_mentions(world.set_up(CHAT_POLICY).succeeds(), "version 1 is already in force");
    let _workers = world.start_all();

    world.expect("job.completed", json!({ "job": "purge-chat-history", "deleted": 4 })).await;
    assert_eq!(world.ids(OLD_MESSAGES).await, "311 521", "the hold and the blocker stand");
    let listed = world.lapse_json(&["request", "list"]);
    let state = |row: &Value| format!("{}:{}", row["event_id"], row["state"]).replace('"', "");
    assert_eq!(
        listed.as_array().unwrap().iter().map(state).collect::<Vec<_>>(),
        ["refused-5:refused", "request-1:scheduled", "request-2:cancelled", "request-3:scheduled"]
    );
    world.deliver(&cancel(1)).await;
    world.move_clock("31 days").await;
    world.run_job("purge-deleted-accounts").await;
    world.publish(&release("case-1")).await;
    world.expect("account.erased", json!({ "account_id": "3" })).await;
    assert_eq!(world.ids("users WHERE NOT login_disabled").await, "1 2 4 5");
    world.lapse(&["verify"]).succeeds();
    assert_mentions(
        world.lapse(&["receipt", "account", "3"]).succeeds(),
        "\"counts_are_whole\": false",
    );
}

#[tokio::test]
async fn a_worker_of_the_first_format_can_commit_no_batch_beside_a_newer_ledger() {
    let world = first_format().await;
    // What that worker's batch ends with.
    let save =
        || sqlx::query("UPDATE lapse.runs SET checkpoint = checkpoint").execute(&world.database);
    save().await.unwrap();

    world.set_up(CHAT_POLICY).succeeds();

    assert_mentions(save().await.unwrap_err(), "upgrade this worker");
}

#[tokio::test]
async fn messages_that_the_first_release_left_in_the_queues_carry_on() {
    let world = first_format().await;
    world.set_up(CHAT_POLICY).succeeds();
    let run = r#"{"command":"continue_run","run":"01a292e3-e654-75e6-a4e4-e122b60fdac5"}"#;
    let marker = r#"{"command":"pass_marker","marker":"01a292e3-e6b0-74a9-a703-abd53f51d33c"}"#;
    let (retried, dead) = (request(4).to_string(), request(5).to_string());
    let key = ("lapse-routing-key", "account.deletion_requested");
    // Only the queued command is left to wake the run.
    world.sql("UPDATE lapse.runs SET wake_at = NULL").await;
    for (queue, body, headers) in [
        ("timers", run, &[][..]),
        ("holds", marker, &[]),
        ("accounts", &retried, &[key, ("lapse-failures", "1")]),
        (
            "accounts.dlq",
            &dead,
            &[key, ("lapse-reason", "a trigger failed"), ("lapse-attempts", "6")],
        ),
    ] {
        world
            .replay(queue, DeadLetter { body: body.into(), properties: with_headers(headers) })
            .await;
    }
    let _workers = world.start_all();
    world.expect("job.completed", json!({ "deleted": 4 })).await;
    world.lapse(&["dlq", "replay", "--all", "--yes"]).succeeds();
    for account in ["4", "5"] {
        world.expect("account.deletion_scheduled", json!({ "account_id": account })).await;
    }
    assert_eq!(world.ids(OLD_MESSAGES).await, "311 521");
    assert_eq!(world.depth("holds.dlq").await, 0);
}

#[tokio::test]
async fn a_newer_ledger_is_refused_and_so_is_a_migration_that_was_edited() {
    let world = World::chat().await;
    world.sql("INSERT INTO lapse.migrations VALUES (9999, 'future', now(), true, '', 0)").await;
    for refused in [world.lapse(&["job", "list"]), world.set_up(CHAT_POLICY)] {
        refused.fails(1, "written by a newer Lapse");
    }
    world.sql("DELETE FROM lapse.migrations WHERE version = 9999").await;
    world.sql("UPDATE lapse.migrations SET checksum = '' WHERE version = 2").await;
    world.set_up(CHAT_POLICY).fails(1, "modified");
}

#[tokio::test]
async fn beside_a_newer_ledger_workers_leave_their_queues_and_wait_unready_with_no_retry_used() {
    let mut world = World::chat().await;
    world.set("LAPSE_RETRIES", 0);
    world.set("LAPSE_HTTP_ADDR", "127.0.0.1:0");
    let running = world.start_all();
    running.logged("consuming", 5).await;
    world.sql("INSERT INTO lapse.migrations VALUES (9999, 'future', now(), true, '', 0)").await;
    let mut starting = world.start("holds");
    let rows = world.all_rows().await;

    for event in [hold("case", json!({ "account_id": 3 })), erase(2), timer("purge-chat-history")] {
        world.publish(&event).await;
    }

    for process in [&running, &starting] {
        process.logged("waiting for the server in DATABASE_URL", 1).await;
        let (status, cause) = process.get("/readyz").await;
        assert!(status == 503 && cause.contains("written by a newer Lapse"), "{cause}");
        assert_mentions(process.get("/metrics").await.1, "lapse_ready 0");
    }
    for queue in ["holds", "accounts", "timers"] {
        eventually(queue, async || (world.depth(queue).await == 1).then_some(())).await;
    }
    assert_eq!((world.count("lapse.inbox").await, world.all_rows().await), (0, rows));
    assert!(!starting.has_ended());

    // As after a restore from before the upgrade.
    world.sql("DELETE FROM lapse.migrations WHERE version = 9999").await;
    world.expect("account.erased", json!({ "account_id": "2" })).await;
    world.expect("job.completed", json!({})).await;
    assert_eq!(world.ids(OLD_MESSAGES).await, "311");
    assert_eq!(running.times_logged("dead-lettered"), 0);
}

#[tokio::test]
async fn a_policy_that_only_a_newer_release_can_read_makes_workers_wait_too() {
    let mut world = World::chat().await;
    world.set("LAPSE_RETRIES", 0);
    world.set("LAPSE_HTTP_ADDR", "127.0.0.1:0");
    let workers = world.start_all();
    workers.logged("consuming", 5).await;
    let store = |prefix| {
        format!(
            "INSERT INTO lapse.policies SELECT max(version) + 1, '{prefix}' || min(source) FILTER (WHERE version = 1) FROM lapse.policies"
        )
    };
    world.sql(&store("future = true\n")).await;

    world.publish(&erase(2)).await;

    workers.logged("waiting out an outage", 2).await;
    assert_mentions(workers.get("/readyz").await.1, "no policy that this release can read");
    world.sql(&store("")).await;
    world.expect("account.erased", json!({ "account_id": "2" })).await;
    assert_eq!(world.ids("chat_threads").await, "11 31 41 42 52");
}

#[tokio::test]
async fn a_worker_of_release_0_2_gets_an_error_that_it_waits_out_wherever_it_would_act() {
    let world = World::chat().await;
    for write in [
        "INSERT INTO lapse.inbox SELECT * FROM lapse.inbox",
        "UPDATE lapse.barrier_markers SET passed = true",
        "INSERT INTO lapse.runs (id, work, worker) VALUES (gen_random_uuid(), '{}', 'timers'); UPDATE lapse.runs SET turn = 1",
    ] {
        let mut tx = world.keep_open("SET LOCAL lapse.format = 12").await;
        let error = sqlx::raw_sql(write).execute(&mut *tx).await.unwrap_err();
        assert_mentions(&error, "upgrade this worker");
        assert_eq!(lapse_ledger::DbError::from(error).fault, lapse_ledger::Fault::Rejected);
    }
}

#[tokio::test]
async fn a_run_that_was_marked_to_go_again_keeps_its_mark() {
    let world = World::chat().await;
    world.sql(
        "DELETE FROM lapse.migrations WHERE version = 8; ALTER TABLE lapse.runs DROP run_again;
         INSERT INTO lapse.runs (id, work, worker, wake_on)
         SELECT gen_random_uuid(), '{\"work\": \"remind\"}', 'timers', unnest('{infinity,2999-01-01}'::timestamptz[])",
    ).await;

    world.set_up(CHAT_POLICY).succeeds();

    let marks = "run_again || ':' || (wake_on IS NULL) FROM lapse.runs";
    assert_eq!(world.list(marks).await, "false:false true:true");
}

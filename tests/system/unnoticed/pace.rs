//! Giving way to replicas and to other work.

use std::process::Command;

use crate::support::*;

#[tokio::test]
async fn deletion_waits_while_a_replica_is_behind_or_its_lag_is_hidden() {
    let mut world = World::chat().await;
    world.set("LAPSE_MAX_REPLICA_LAG_MB", 64);
    let url = world.servers.database_url("postgres", world.servers.postgres_port, "postgres");
    let folder = world.objects().display().to_string();
    let found = Command::new("sh").args(["-c", "command -v pg_receivewal"]).output().unwrap();
    let receiver = String::from_utf8(found.stdout).unwrap();
    let replica =
        world.spawn(receiver.trim(), &["--synchronous", "--dbname", &url, "--directory", &folder]);
    world.until("flush_lsn IS NOT NULL FROM pg_stat_replication").await;
    let _workers = world.start_all();
    let waits = "EXISTS (SELECT FROM lapse.runs WHERE detail LIKE '%replica%')";
    world.publish(&timer("purge-chat-history")).await;
    world.until(waits).await;
    world.sql("GRANT pg_read_all_stats TO lapse").await;
    world.expect("job.completed", json!({ "deleted": 6 })).await;

    replica.signal("STOP");
    world.sql("SELECT pg_logical_emit_message(false, 'ballast', repeat('x', 70000000))").await;
    // Its last look at the replicas may be up to a second old.
    let stopped = world.list("now()").await;
    world.until(&format!("now() > timestamptz '{stopped}' + interval '1 s'")).await;
    world.publish(&erase(2)).await;
    world.until(waits).await;
    assert_eq!(
        (world.ids("sessions").await, world.count("chat_messages").await),
        ("11 31 41 42 52".into(), 6)
    );
    replica.signal("CONT");
    world.expect("account.erased", json!({})).await;
    assert_eq!(world.ids("chat_messages").await, "112 312 412 422 522");
}

#[tokio::test]
async fn a_small_request_does_not_wait_for_a_large_erasure() {
    let world = World::chat().await;
    let gate =
        world.close_gate("BEFORE DELETE ON chat_messages FOR EACH ROW WHEN (OLD.id = 521)").await;
    world.accept_warnings().await;
    let _workers = world.start_all();
    world.publish(&emergency(json!({ "workspace_id": 2 }))).await;
    gate.reached().await;
    world.erase_now(2).await;
    assert_eq!(world.unclaimed("workspace.erased").await, 0);
    gate.open().await;
    world.expect("workspace.erased", json!({})).await;
    assert_eq!(world.ids("chat_threads").await, "11 31 41");
}

#[tokio::test]
async fn no_second_has_more_rows_than_the_cap_whatever_the_batches_the_lanes_and_the_runs() {
    for (pace, cap, more) in [("gentle", 3, 0), ("full", 200, 600)] {
        let mut world = World::chat().await;
        world.set("LAPSE_PACE", "slow");
        world.run("lapse-timers", &[]).fails(2, "LAPSE_PACE: expected full or gentle");
        world.set("LAPSE_PACE", pace);
        world.set("LAPSE_MAX_ROWS_PER_SECOND", cap);
        world.sql(&old_messages(more)).await;
        world
            .sql(
                "CREATE TABLE lapse.times (at timestamptz);
                 CREATE FUNCTION testify() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN
                     INSERT INTO lapse.times VALUES (clock_timestamp());
                     RETURN NULL;
                 END $$;
                 CREATE TRIGGER testify AFTER DELETE ON chat_messages FOR EACH ROW EXECUTE FUNCTION testify()",
            )
            .await;
        world.accept_warnings().await;
        let _workers = world.start_all();
        world.publish(&timer("purge-chat-history")).await;
        world.erase_now(2).await;
        world.expect("job.completed", json!({})).await;

        let busiest = "max(rows) FROM (SELECT count(*) OVER (ORDER BY at RANGE '0.999 s' PRECEDING) FROM lapse.times) w (rows)";
        let busiest: u32 = world.list(busiest).await.parse().unwrap();
        assert!((1..=cap).contains(&busiest), "{busiest} rows in a second");
        assert_eq!(world.ids("chat_messages").await, "112 312 412 422 522");
    }
}

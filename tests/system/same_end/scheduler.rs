//! The scheduler, and the record of runs.

use crate::support::*;

/// The policy was stored at noon on 14 March 2099.
async fn world() -> World {
    let mut world = World::chat().await;
    world.set("RUST_LOG", "debug");
    world.sql("UPDATE lapse.policies SET created_at = '2099-03-14 12:00Z'").await;
    world.stop_clock_at("2099-03-14 12:30Z").await;
    world
}

/// Waits until each scheduler has looked at the clock as it is now.
async fn looked(schedulers: &[&Process]) {
    const LOOKED: &str = "looked at the schedule";
    let so_far: Vec<_> =
        schedulers.iter().map(|one| one.output().matches(LOOKED).count()).collect();
    for (scheduler, so_far) in schedulers.iter().zip(so_far) {
        scheduler.logged(LOOKED, so_far + 2).await;
    }
}

async fn runs(world: &World, job: &str) -> String {
    world
        .list(&format!("split_part(event_id, '@', 2) FROM lapse.runs WHERE work->>'job' = '{job}'"))
        .await
}

#[tokio::test]
async fn replicas_fire_each_job_once_for_each_slot() {
    let world = world().await;
    let (_workers, replicas) = (world.start_all(), [(); 3].map(|()| world.start("scheduler")));

    for (time, completed) in [("12:59", 0), ("13:00", 1), ("13:59", 1), ("14:00", 2)] {
        world.stop_clock_at(&format!("2099-03-14 {time}Z")).await;
        looked(&replicas.each_ref()).await;
        world
            .until(&format!("count(*) = {completed} FROM lapse.runs WHERE state = 'completed'"))
            .await;
    }

    assert_eq!(
        runs(&world, "purge-expired-sessions").await,
        "2099-03-14T13:00:00Z 2099-03-14T14:00:00Z"
    );
    assert_eq!(world.count("chat_messages").await, 12, "no daily slot has come");
    assert_eq!(
        replicas.iter().map(|replica| replica.output().matches("firing").count()).sum::<usize>(),
        2
    );
}

#[tokio::test]
async fn after_downtime_of_the_scheduler_or_the_workers_each_job_catches_up_once() {
    let world = world().await;
    world.stop_clock_at("2099-06-20 08:10Z").await;
    let scheduler = world.start("scheduler");
    looked(&[&scheduler]).await;
    world.stop_clock_at("2099-06-22 08:10Z").await;
    looked(&[&scheduler]).await;

    let workers = world.spawn("lapse", &["run"]);

    workers.logged("run completed", 6).await;
    looked(&[&workers]).await;
    assert_eq!(world.count("lapse.runs").await, 6);
    assert_eq!(runs(&world, "anonymize-audit-logs").await, "2099-06-01T00:00:00Z");
    assert_eq!(world.count("chat_messages").await, 0);
    assert_eq!(world.count("invoices").await, 3);
}

#[tokio::test]
async fn a_job_never_overlaps_itself_whoever_fires_it() {
    let world = world().await;
    let gate = world.close_gate("BEFORE DELETE ON sessions FOR EACH STATEMENT").await;
    let (_workers, scheduler) = (world.start_all(), world.start("scheduler"));
    world.stop_clock_at("2099-03-14 13:00Z").await;
    gate.reached().await;

    world.stop_clock_at("2099-03-14 15:00Z").await;
    world.publish(&timer("purge-expired-sessions")).await;
    world.until("count(*) = 1 FROM lapse.runs WHERE state = 'queued'").await;
    looked(&[&scheduler]).await;
    assert_eq!(world.list("state FROM lapse.runs").await, "queued running");
    gate.open().await;

    world.until("count(*) = 3 FROM lapse.runs WHERE state = 'completed'").await;
    assert_eq!(
        runs(&world, "purge-expired-sessions").await,
        " 2099-03-14T13:00:00Z 2099-03-14T15:00:00Z"
    );
}

#[tokio::test]
async fn a_timer_for_another_namespace_is_ignored() {
    let world = world().await;
    let workers = world.start_all();

    world.publish(&with(timer("their-own-job"), "data.namespace", json!("other"))).await;

    workers.logged("a timer of another namespace", 1).await;
    assert_eq!(world.count("lapse.inbox").await, 0);
    assert!(world.dead_letter_now("timers").await.is_none());
}

#[tokio::test]
async fn every_run_is_on_record_with_its_counts_its_policy_version_or_its_failure() {
    let world = World::chat().await;
    let _workers = world.start_all();
    world.lapse(&["job", "run", "purge-chat-histry"]).fails(2, "did you mean `purge-chat-history`");

    let ran = world.lapse_json(&["job", "run", "purge-chat-history", "--wait"]);
    world.sql("ALTER TABLE audit_logs DROP actor_email").await;
    world.lapse(&["job", "run", "anonymize-audit-logs", "--wait"]).fails(1, "the run failed");

    world.expect("job.failed", json!({ "job": "anonymize-audit-logs" })).await;
    let history = world.lapse_json(&["job", "history"]);
    assert_eq!(history[1], ran[0]);
    assert_eq!(
        (&ran[0]["datasets"]["chat_messages"]["deleted"], &ran[0]["policy_version"]),
        (&json!(6), &json!(1))
    );
    assert_eq!(
        (&history[0]["state"], &history[0]["policy_version"]),
        (&json!("failed"), &json!(1))
    );
    assert_mentions(
        world.lapse(&["job", "history", "anonymize-audit-logs"]).succeeds(),
        "no column `actor_email`",
    );
    assert_mentions(world.lapse(&["job", "list"]).succeeds(), "completed");
}

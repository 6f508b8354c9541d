//! What on-call reads.

use super::*;

#[tokio::test]
async fn status_puts_decisions_first_and_gives_like_troubles_one_line() {
    let jobs = String::from_iter(
        (1..=20).map(|job| format!("jobs.j{job} = {{ schedule = 'daily', delete = ['notes'] }}\n")),
    );
    let (world, _workers) = World::with_notes(&jobs).await;
    world.sabotage("BEFORE DELETE ON notes", u32::MAX).await;
    world.accept_warnings().await;
    world.move_clock("3 days").await;
    for job in ["j1", "j2"] {
        world.fail_job(job).await;
    }
    world.dead_letters("timers", 2).await;
    world.call("pause").succeeds();

    let said = world.call("status").fails(1, "4 thing(s)").output();
    let troubles = Vec::from_iter(said.lines().filter_map(|line| line.strip_prefix("! ")));
    for (trouble, start) in troubles.iter().zip([
        "deletion is paused",
        "2 dead letter(s)",
        "the jobs j1, j2 failed",
        "21 jobs are up to",
    ]) {
        assert!(trouble.starts_with(start), "{said}");
    }
    assert!(said.starts_with('!') && said.lines().count() < 25, "{said}");
}

#[tokio::test]
async fn at_any_width_tables_fit_and_no_word_is_broken() {
    let (mut world, _workers) = World::with_notes("").await;
    let reason = "a long-winded reason that goes on and on, with 日本語 in it, for far more than fits beside the other columns of a table";
    world
        .deliver(&with(
            hold("case-2026-118", json!({ "account_id": 1 })),
            "data.reason",
            json!(reason),
        ))
        .await;
    world.deliver(&with(request(1), "data.actor", user(2))).await;
    world.deliver(&emergency(json!({ "account_id": 1 }))).await;
    world.expect("erasure.deferred", json!({})).await;
    world.publish(&with(cancel(2), "time", json!("yesterday"))).await;
    world.dead_letters("holds", 1).await;
    world.run_job("purge").await;
    world.settle().await;
    world.stop_clock_at(&chrono::Utc::now().to_rfc3339()).await;

    let words = |text: &str| {
        std::collections::BTreeSet::from_iter(text.split_whitespace().map(str::to_owned))
    };
    for command in [
        "status",
        "request list",
        "hold list",
        "job list",
        "job history",
        "dlq list",
        "dlq list --each",
        "blocker list",
        "plan job purge",
    ] {
        let whole = world.call(command).output();
        for width in [100, 60] {
            world.set("COLUMNS", width);
            let fitted = world.call(command).output();
            world.undo_set();
            assert!(fitted.lines().all(|line| line.chars().count() <= width), "{fitted}");
            assert_eq!(words(&fitted), words(&whole), "{command}");
        }
    }
}

//! The limit on erasures in a day.

use super::*;

const TABLES: &str = "CREATE TABLE orgs (id int PRIMARY KEY); INSERT INTO orgs SELECT generate_series(1, 3);
    CREATE TABLE users (id int PRIMARY KEY, org_id int REFERENCES orgs, is_off boolean NOT NULL DEFAULT false);
    INSERT INTO users SELECT id, CASE WHEN id > 30 THEN 1 END FROM generate_series(1, 40) id;
    CREATE TABLE imports (id int PRIMARY KEY REFERENCES users); INSERT INTO imports SELECT generate_series(1, 30)";
const WAITING: &str = "lapse.subjects WHERE brake = 'waiting' AND state = 'scheduled'";

async fn world(limits: &str) -> (World, Process) {
    let keys = format!(
        "brake = {{ {limits} }}\naccount.disable.is_off = true\njobs.sweep = {{ schedule = 'daily', sweep = ['imports'] }}"
    );
    World::small(
        TABLES,
        &keys,
        &[
            plain("orgs"),
            dataset("users", &["org_id orgs delete"], ""),
            dataset("imports", &["id users delete"], ""),
        ],
    )
    .await
}

impl World {
    async fn until_erased(&self, count: usize) {
        self.until(&format!("count(*) = {count} FROM lapse.subjects WHERE state = 'erased'")).await;
        self.settle().await;
    }
}

#[tokio::test]
async fn a_wave_stops_at_exactly_the_limit_on_any_number_of_replicas_and_goes_on_after_the_release()
{
    let (mut world, _workers) = world("accounts_per_day = 5").await;
    world.set("LAPSE_HTTP_ADDR", "127.0.0.1:0");
    let replicas = [world.start("accounts"), world.start("accounts"), world.start("timers")];
    for replica in &replicas {
        replica.logged("consuming", 1).await;
    }
    world.publish_all((21..=25).map(request), None).await;
    world.until("count(*) = 5 FROM lapse.subjects").await;
    world
        .publish_all(
            (1..=10).map(erase).chain([timer("accounts")]).chain((11..=20).map(erase)),
            None,
        )
        .await;
    world.until(&format!("count(*) = 20 FROM {WAITING}")).await;
    world.until_erased(5).await;

    assert_eq!((world.count("users").await, world.count("imports").await), (35, 25));
    world.expect("brake.applied", json!({ "kind": "account", "limit": 5 })).await;
    assert_eq!(world.unclaimed("brake.applied").await, 0);
    assert!(
        world
            .call("status")
            .fails(1, "need a person")
            .output()
            .starts_with("! the brake is applied: 20 account(s)")
    );
    assert_mentions(
        replicas[0].get("/metrics").await.1,
        "lapse_brake_waiting{kind=\"account\"} 20",
    );

    world.move_clock("3 days").await;
    world.deliver(&erase(26)).await;
    for job in ["accounts", "sweep"] {
        world.run_job(job).await;
    }
    world.call("brake release --reason expected").fails(2, "--yes");
    assert_eq!(
        (world.count("users").await, world.count("imports").await),
        (35, 25),
        "time alone releases nothing"
    );
    assert_mentions(
        world.call("brake release --reason expected --yes").succeeds(),
        "21 request(s) go on",
    );
    world.until_erased(26).await;
    assert_eq!(world.ids("users WHERE id <= 30").await, "27 28 29 30");
    world.call("verify").succeeds();
}

#[tokio::test]
async fn what_waits_can_be_seen_and_called_off_by_a_command_or_an_event() {
    let (world, _workers) = world("accounts_per_day = 0").await;
    let wrong = |account| with(erase(account), "data.reference", json!("bug"));
    for event in [erase(1), erase(2), erase(3), wrong(4), wrong(5), erase(3)] {
        assert_eq!(world.accepted(&event).await["notes"], json!(["it waits at the brake"]));
    }
    assert_eq!(
        listed(&world.lapse_json(&["brake", "list"]), &["id", "reference"]),
        "1 art-17, 2 art-17, 3 art-17, 4 bug, 5 bug, 3 art-17"
    );
    assert_eq!(world.ids("users WHERE is_off").await, "1 2 3 4 5");

    world
        .call("brake cancel account 1 9 --reason slip --yes")
        .fails(2, "account 9 is not among those that wait");
    world.call("brake cancel account 1 --reason slip --yes").succeeds();
    world.call("brake cancel --reference bug --reason slip --yes").succeeds();
    world.deliver(&cancel(2)).await;
    assert_eq!(world.claim_all("account.reinstated").await, 4);
    assert_eq!(
        listed(&world.lapse_json(&["request", "list", "--account", "2"]), &["state"]),
        "cancelled"
    );
    world.call("brake release --reason genuine --yes").succeeds();
    world.until_erased(1).await;
    world.run_job("accounts").await;

    assert_eq!(world.ids("users WHERE id <= 5 AND NOT is_off").await, "1 2 4 5");
    assert_eq!(world.ids("imports WHERE id <= 5").await, "1 2 4 5");
    assert_eq!(
        world.lapse_json(&["request", "list", "--state", "cancelled"]).as_array().unwrap().len(),
        4
    );
    world.call("status").succeeds();
    world.call("verify").succeeds();
}

#[tokio::test]
async fn a_cancellation_that_is_still_queued_at_the_release_wins() {
    let (world, workers) = world("accounts_per_day = 0").await;
    for account in [1, 2] {
        world.deliver(&erase(account)).await;
    }
    drop(workers);
    let _timers = world.start("timers");
    world.publish(&cancel(1)).await;
    world.call("brake release --reason genuine --yes").succeeds();
    world.until("EXISTS (TABLE lapse.barrier_markers)").await;
    let _holds = world.start("holds");
    world.until_erased(1).await;
    assert_eq!(world.ids("users WHERE id <= 2").await, "1");
}

#[tokio::test]
async fn each_kind_has_its_own_count_of_the_last_24_hours_and_a_sweep_is_counted_too() {
    let (world, _workers) = world("accounts_per_day = 2, workspaces_per_day = 1").await;
    world.erase_workspace(1).await;
    world.deliver(&emergency(json!({ "workspace_id": 2 }))).await;
    world.expect("brake.applied", json!({ "kind": "workspace" })).await;
    for account in [1, 1, 2] {
        world.deliver(&erase(account)).await;
    }
    world.until_erased(13).await;

    world.move_clock("24 hours").await;
    for account in 3..=5 {
        world.deliver(&request(account)).await;
    }
    world.run_job("sweep").await;
    assert_eq!(world.ids("imports WHERE id <= 6").await, "5 6");
    assert_eq!(world.list(&format!("kind || id FROM {WAITING}")).await, "account5 workspace2");
    world.call("brake release workspace --reason genuine --yes").succeeds();
    world.expect("workspace.erased", json!({ "workspace_id": "2" })).await;
    assert_eq!((world.ids("orgs").await, world.ids(WAITING).await), ("3".into(), "5".into()));
}

#[tokio::test]
async fn a_draft_shows_the_brake_and_a_slip_in_one_is_an_error() {
    let world = World::chat_before_setup().await;
    let draft = world
        .call("init")
        .succeeds()
        .replace("# [brake]\n# accounts_per_day = 100\n# ", "[brake]\naccounts_per_day = 100\n");
    assert_mentions(&draft, "[brake]\naccounts_per_day = 100\nworkspaces_per_day = 5\n");
    for (slip, cause) in
        [("account_per_day = 100", "accounts_per_day"), ("accounts_per_day = -1", "-1")]
    {
        world.set_up(&draft.replace("accounts_per_day = 100", slip)).fails(1, cause);
    }
}

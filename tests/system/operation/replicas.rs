//! Several replicas of the timers worker share long work.

use crate::support::*;

const ROWS: i64 = 1000;

/// Workspaces 1 to 5 are due, and 6 is not. Each takes a replica two minutes, until the test undoes the cap.
async fn with_large_workspaces() -> World {
    let tables = format!(
        "CREATE TABLE orgs (id int PRIMARY KEY); INSERT INTO orgs SELECT generate_series(1, 6);
         CREATE TABLE users (id int PRIMARY KEY);
         CREATE TABLE notes (id serial PRIMARY KEY, org_id int REFERENCES orgs); CREATE INDEX ON notes (org_id);
         INSERT INTO notes (org_id) SELECT id FROM orgs, generate_series(1, {ROWS}) ORDER BY 1"
    );
    let datasets = [plain("orgs"), plain("users"), dataset("notes", &["org_id orgs delete"], "")];
    let mut world = World::new(&tables, &small_policy("", &datasets)).await;
    world.set("LAPSE_HTTP_ADDR", "127.0.0.1:0");
    world.set("LAPSE_MAX_ROWS_PER_SECOND", 8);
    world
}

const AT_WORK: &str = "lapse.runs WHERE state = 'running' AND demand > 0";

#[tokio::test]
async fn a_job_asks_for_replicas_shares_its_workspaces_and_still_counts_and_spares_exactly() {
    let mut world = with_large_workspaces().await;
    // The part for workspace 4 never gets past this row, and the job does.
    let is_in_part =
        "EXISTS (SELECT FROM lapse.runs WHERE work->>'workspace' = '4' AND state <> 'completed')";
    world.sql(&format!(
        "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN IF {is_in_part} THEN RAISE 'no'; END IF; RETURN OLD; END $$;
         CREATE TRIGGER refuse BEFORE DELETE ON notes FOR EACH ROW WHEN (OLD.id = {ROWS} * 4) EXECUTE FUNCTION refuse()"
    )).await;
    world.accept_warnings().await;
    let first = world.start_all();
    for workspace in 1..=5 {
        world.deliver(&delete_workspace(workspace)).await;
    }
    world.publish(&timer("workspaces")).await;
    world.until("lapse.replicas_wanted() = 5").await;
    let is_shown =
        async || first.get("/metrics").await.1.contains("lapse_replicas_wanted 5").then_some(());
    eventually("the gauge", is_shown).await;
    assert_eq!(world.count("lapse.runs WHERE part_of IS NOT NULL").await, 0, "it is alone");

    let others = [world.start("timers"), world.start("timers")];
    world.until(&format!("count(DISTINCT replica) = 3 FROM {AT_WORK}")).await;
    // The last row of the last workspace, which a part is at work on.
    world.deliver(&hold("case", rows("notes", [ROWS * 5]))).await;
    drop((first, others));
    world.undo_set();
    let _workers = [world.start_all(), world.start("timers")];

    let done = world.expect("job.completed", json!({ "job": "workspaces" })).await;
    assert_eq!(done["deleted"], 5 * (ROWS + 1) - 2);
    assert_eq!(world.count("notes").await, ROWS + 1);
    assert_eq!(world.ids("orgs").await, "5 6");
    assert_eq!(world.receipt("workspace", "4")["deleted"], json!({ "notes": ROWS, "orgs": 1 }));
    assert_eq!(
        world.count("lapse.runs WHERE part_of IS NOT NULL AND state <> 'completed'").await,
        0
    );
    assert_eq!(world.list("lapse.replicas_wanted()").await, "0");
    assert_eq!(world.depth("timers.dlq").await, 0);
    world.call("verify").succeeds();
}

#[tokio::test]
async fn a_new_replica_takes_over_some_of_the_runs_that_another_has_in_hand() {
    let mut world = with_large_workspaces().await;
    let first = world.start_all();
    for workspace in 1..=2 {
        world.publish(&emergency(json!({ "workspace_id": workspace }))).await;
    }
    world.until("lapse.replicas_wanted() = 2").await;
    assert_eq!(world.depth("timers").await, 0, "the queue shows none of it");

    let second = world.start("timers");

    world.until(&format!("count(DISTINCT replica) = 2 FROM {AT_WORK}")).await;
    drop((first, second));
    world.undo_set();
    let _workers = world.start_all();
    for workspace in ["1", "2"] {
        world.expect("workspace.erased", json!({ "workspace_id": workspace })).await;
    }
    assert_eq!((world.ids("orgs").await, world.count("notes").await), ("3 4 5 6".into(), 4 * ROWS));
}

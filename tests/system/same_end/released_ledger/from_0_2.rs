//! What the programs of release 0.2 wrote. fixtures/release-0.2/database.sql says how. Deletion is paused.
//!
//! A note's id is its account's id and one more digit. Accounts 201 and up are in workspaces 2 to 5.
//!
//! | account | was left |
//! |---|---|
//! | 1, 24, 501 | with notes 11 (due), 12 and 241 (keep orders), 13 (`case-3`), 14 (young) and 5012 (a longer setting) |
//! | 2, 3, 15 | scheduled, cancelled, and scheduled with a revocation that waits for Redis |
//! | 4, 5, 22 | erased: at once, as a shell, and after its grace |
//! | 6, 20 | erased, with heirs. Visit 61 stops the first, and the second's heir is scheduled |
//! | 21 | with an heir from its grace, and stopped because the participant would erase that heir |
//! | 7, 16 | with an erasure and a request for data that `case-1` defers |
//! | 8 | stopped by an open order, which failed the erase job |
//! | 9, 10 | with no rows, waiting for the participant (overdue) and for the store |
//! | 11, 12 | in one run, which finished the first's rows and met a locked row of the second |
//! | 13, 19, 23 | at the brake: waiting, cancelled and released |
//! | 14 | passed over, since its cancellation is a blocker |
//! | 17, 18 | with requests for data that wait for an operator and for the store |
//! | 201, 202 | gone with workspace 2, the second as a shell |
//! | 301, 302 | taken with workspace 3, which `case-2` on the first defers |
//! | 401, 501 | in workspace 4, which is scheduled, and in 5, which was restored |

use std::collections::BTreeMap;

use super::{Release, STATES, assert_same_facts};
use crate::support::*;

const RELEASE: Release = Release {
    folder: "release-0.2",
    format: 12,
    files: "notes/14 notes/71 notes/101 notes/181 users/1/avatar users/10/avatar users/100/avatar",
    real_time: "2026-12-30 05:09:48Z",
    upgraded_at: "2027-02-01T11:10:00Z",
};

/// Each has a table, and a job whose run it interrupted. A second run of `purge-pause` is queued.
const INTERRUPTIONS: [&str; 6] = ["barrier", "blocker", "pause", "replica", "sigterm", "sigkill"];

async fn ledger_sizes(world: &World) -> BTreeMap<String, i64> {
    let mut sizes = BTreeMap::new();
    for table in world.list("tablename FROM pg_tables WHERE schemaname = 'lapse'").await.split(' ')
    {
        // Each setup adds a run that renews the hold flags.
        let filter = if table == "runs" { "WHERE work->>'work' <> 'flag'" } else { "" };
        sizes.insert(table.to_owned(), world.count(&format!("lapse.{table} {filter}")).await);
    }
    sizes
}

#[tokio::test]
async fn the_upgrade_loses_no_row_and_leaves_the_evidence_whole() {
    let world = RELEASE.load().await;
    let (rows, sizes) = (world.all_rows().await, ledger_sizes(&world).await);

    assert_mentions(world.set_up(&RELEASE.policy()).succeeds(), "version 2 is already in force");

    assert_eq!(world.all_rows().await, rows);
    let new_sizes = ledger_sizes(&world).await;
    for (table, size) in sizes.iter().filter(|(table, _)| *table != "migrations") {
        assert_eq!(new_sizes.get(table), Some(size), "lapse.{table}");
    }
    RELEASE.assert_verifies(&world);
    RELEASE.receipts().for_each(|old| assert_same_facts(&world, &old));
}

#[tokio::test]
async fn the_commands_and_the_views_say_what_they_said_before_the_upgrade() {
    let world = RELEASE.upgrade().await;

    for old in RELEASE.json_lines("said.jsonl") {
        let (asked, answer) = match (old["command"].as_str(), old["view"].as_str()) {
            (Some(command), _) => (command, world.call(&format!("{command} --json")).output()),
            (None, view) => {
                let view = view.unwrap();
                let query =
                    format!("json_agg(v ORDER BY v::text COLLATE \"C\")::text FROM lapse.{view} v");
                (view, world.list(&query).await)
            }
        };
        let answer = serde_json::from_str(&answer).expect(asked);
        assert_eq!(comparable(answer), comparable(old["output"].clone()), "{asked}");
    }
}

/// `lapse status` lists the overdue erasures in no particular order.
fn comparable(mut output: Value) -> Value {
    // These fields are newer.
    for (place, field) in
        [("", "health"), ("/ledger/blockers/0", "is_retried"), ("/0", "is_retried")]
    {
        output.pointer_mut(place).and_then(Value::as_object_mut).map(|own| own.remove(field));
    }
    if let Some(Value::Array(overdue)) = output.pointer_mut("/ledger/overdue") {
        overdue.sort_by_key(Value::to_string);
    }
    for waiting in output.as_array_mut().into_iter().flatten().filter_map(Value::as_object_mut) {
        // `lapse brake list` has gained two fields.
        if waiting.contains_key("is_own") {
            waiting.retain(|name, _| name != "is_own" && name != "event_id");
        }
    }
    if let Some(Value::Object(ledger)) = output.get_mut("ledger") {
        assert!(ledger.remove("policy_problems").is_none_or(|problems| problems == json!([])));
    }
    output
}

#[tokio::test]
async fn each_piece_of_waiting_work_ends_once_its_obstacle_has_gone() {
    let world = RELEASE.upgrade().await;
    world.tell_redis(["SET session:15:a x", "SET session:150:a x"]).await;
    let before = (world.all_rows().await, world.files());
    let _workers = world.start_all();

    // Redis, the store and the holds worker are back, and the lock and the replica have gone.
    world.until("count(*) = 6 FROM lapse.runs WHERE work ? 'job' AND detail ~ 'resume'").await;
    world
        .until("bool_and(state = 'completed') FROM lapse.runs WHERE work->>'work' = 'revoke'")
        .await;
    assert_eq!(world.redis_keys().await, "session:150:a");
    assert_eq!((world.all_rows().await, world.files()), before, "the pause stands");

    world.call("resume").succeeds();
    finish_parked_runs(&world).await;
    make_the_operators_decisions(&world).await;
    release_two_holds(&world).await;
    let_a_month_pass(&world).await;

    world.settle().await;
    // The run that reminds may sleep on until the time that it last set itself.
    let unfinished =
        "work FROM lapse.runs WHERE state <> 'completed' AND work->>'work' <> 'remind'";
    assert_eq!(world.list(unfinished).await, "");
    assert_eq!(
        world.list(&format!("{STATES} AND state <> 'erased'")).await,
        "19:active 24:active 3:active"
    );
    assert_eq!(world.ids("users").await, "1 3 5 6 16 17 18 19 21 24 202 501");
    assert_eq!(world.ids("users WHERE email LIKE 'deleted-%'").await, "5 202");
    assert_eq!(world.ids("notes").await, "12 13 14 31 62 171 182 191 212 241 5011 5012");
    assert_eq!(world.ids("notes WHERE legal_hold").await, "13");
    assert_eq!(world.ids("invoices").await, "51 2021");
    assert_eq!(world.ids("visits").await, "11 61");
    assert_eq!(world.list("user_id FROM orders").await, "1 -");
    assert_eq!(world.ids("workspaces").await, "1 2 5");
    assert_eq!(world.files(), "notes/14 users/1/avatar users/100/avatar");
    RELEASE.assert_verifies(&world);
}

/// A new erase job, a release and a blocker's end all wake other work too, so none comes before this.
async fn finish_parked_runs(world: &World) {
    for name in INTERRUPTIONS {
        let whole = json!({ "job": format!("purge-{name}"), "deleted": 5 });
        world.expect("job.completed", whole).await;
        assert_eq!(world.ids(&format!("{name}_logs")).await, "6", "{name}");
    }
    world.expect("job.completed", json!({ "job": "purge-pause", "deleted": 0 })).await;
    world.expect("data.deleted", json!({ "event_id": "data-18", "deleted": 1 })).await;
    world.expect("account.erased", json!({ "account_id": "10" })).await;
    for account in ["12", "23"] {
        RELEASE.confirm(world, account).await;
    }
    world.settle().await;
    assert_eq!(
        world.list(&format!("{STATES} AND state <> 'erased'")).await,
        "11:erasing 13:scheduled 14:scheduled 15:scheduled 19:active 20:scheduled 21:erasing \
         24:active 2:scheduled 301:erasing 302:erasing 3:active 7:deferred 8:erasing 9:erasing"
    );
    assert_eq!(
        world.ids("notes WHERE user_id IN (7, 13, 14, 16, 301)").await,
        "71 131 141 161 3011"
    );
}

async fn make_the_operators_decisions(world: &World) {
    assert_eq!(world.ids("visits").await, "11 61 171");
    world.call("request confirm data-17").succeeds();
    world.expect("data.deleted", json!({ "event_id": "data-17", "deleted": 1 })).await;

    world.call("brake release account 13 --reason genuine --yes").succeeds();
    RELEASE.confirm(world, "13").await;

    world.call("erasure dismiss account 6 --reason heir").succeeds();
    let request = world.ids("lapse.confirmations WHERE subject_id = '21'").await;
    let answer = confirm(&json!({ "participant": "index", "request_id": request }));
    world.publish(&RELEASE.at_upgrade(answer)).await;
    world.expect("account.erased", json!({ "account_id": "21" })).await;

    world.sql("UPDATE orders SET is_open = false WHERE id = 81").await;
    world.call("dlq replay --queue timers --yes").succeeds();
    world.expect("job.completed", json!({ "job": "erase-accounts" })).await;
    RELEASE.confirm(world, "8").await;
}

async fn release_two_holds(world: &World) {
    assert_eq!(world.ids("notes WHERE legal_hold").await, "13 71 161 3011");
    world.publish(&RELEASE.at_upgrade(release("case-1"))).await;
    world.expect("data.deleted", json!({ "event_id": "data-16", "deleted": 2 })).await;
    RELEASE.confirm(world, "7").await;

    world.publish(&RELEASE.at_upgrade(release("case-2"))).await;
    RELEASE.confirm(world, "301").await;
}

/// By then the participant has been reminded, the brake has room, and each grace has ended.
async fn let_a_month_pass(world: &World) {
    world.stop_clock_at("2027-03-04 12:00Z").await;
    for account in ["9", "11", "302"] {
        RELEASE.confirm(world, account).await;
    }
    world.expect("workspace.erased", json!({ "workspace_id": "3" })).await;

    assert_eq!(world.ids("notes WHERE user_id = 14").await, "141");
    world.call("dlq discard --id cancel-14 --reason withdrawn --yes").succeeds();
    RELEASE.confirm(world, "14").await;

    for job in ["erase-accounts", "erase-workspaces", "purge-notes"] {
        RELEASE.run_job(world, job).await;
    }
    for account in ["2", "15", "20", "401"] {
        RELEASE.confirm(world, account).await;
    }
    world.expect("workspace.erased", json!({ "workspace_id": "4" })).await;
}

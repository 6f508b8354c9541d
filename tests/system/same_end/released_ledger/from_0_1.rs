//! What the programs of release 0.1 wrote. fixtures/release-0.1/database.sql says how.
//!
//! | account | was left |
//! |---|---|
//! | 1 | with notes 11 (due), 12 (keep order), 13 (released hold), 14 (young), 15 (own flag) |
//! | 1 | with a delete order on invoice 11, and none on 12 |
//! | 2, 14 | scheduled; 14's cancellation is queued |
//! | 3, 4, 8 | erased: with a late visit, as a shell, and with a dismissed object |
//! | 5, 9 | with an erasure and a request for data that `case-1` defers |
//! | 6, 7 | with no rows, waiting for the participant and for the store |
//! | 10, 15 | with a due note, under a blocker and under a hold that is queued |
//! | 11, 12, 13 | with a request that is queued, waits for a retry, and is a dead letter |
//! | 21, 22 | gone with workspace 2 |
//! | 31, 41 | in workspace 3, which chose 3 years, and in 4, whose deletion is queued |

use super::{Release, STATES, assert_same_facts};
use crate::support::*;

const RELEASE: Release = Release {
    folder: "release-0.1",
    format: 6,
    files: "notes/14 notes/51 notes/71 users/1/avatar users/7/avatar users/70/avatar",
    real_time: "2026-12-24 11:53:35Z",
    upgraded_at: "2027-01-24T12:00:00Z",
};

async fn assert_guarded(world: &World) {
    for sql in [
        "DELETE FROM notes WHERE id = 51",
        "DELETE FROM notes WHERE id = 12",
        "DELETE FROM notes WHERE id = 101",
        "DELETE FROM invoices WHERE id = 12",
        "UPDATE notes SET legal_hold = false WHERE id = 91",
    ] {
        assert_mentions(world.as_application(sql).await.unwrap_err(), "retention policy forbids");
    }
}

#[tokio::test]
async fn the_upgrade_changes_no_row_and_leaves_the_guard_and_the_evidence_whole() {
    let world = RELEASE.load().await;
    let before = world.all_rows().await;
    assert_guarded(&world).await;
    world.lapse(&["run"]).fails(1, "the ledger is out of date: run `lapse setup`");

    assert_mentions(world.set_up(&RELEASE.policy()).succeeds(), "version 1 is already in force");

    assert_eq!(world.all_rows().await, before);
    RELEASE.assert_verifies(&world);
    world.lapse(&["check", &world.file("policy.toml", RELEASE.policy())]).succeeds();
    assert_guarded(&world).await;
    world.as_application("DELETE FROM notes WHERE id = 13").await.unwrap();
}

#[tokio::test]
async fn fresh_receipts_state_the_same_facts_before_and_after_the_erase_jobs() {
    let world = RELEASE.upgrade().await;
    let shell = || world.list("users FROM users WHERE id = 4");
    let before = shell().await;
    // Account 3's visit came after its receipt.
    let but_for_the_visit = |old: Value, path: &str, value: &Value| {
        if old["account_id"] == "3" { with(old, path, value.clone()) } else { old }
    };
    let pending = json!([{
        "dataset": "visits", "rows": 1, "reason": "pending", "until": null,
        "why": "they have yet to be erased",
    }]);
    for old in RELEASE.receipts() {
        assert_same_facts(&world, &but_for_the_visit(old, "kept", &pending));
    }

    let _workers = world.start_all();
    RELEASE.run_job(&world, "erase-accounts").await;
    RELEASE.run_job(&world, "erase-workspaces").await;
    world.settle().await;

    assert_eq!(world.ids("visits").await, "11 21");
    assert_eq!(shell().await, before);
    // Only account 7 waited for nothing but the store.
    for old in RELEASE.receipts().filter(|old| old["account_id"] != "7") {
        assert_same_facts(&world, &but_for_the_visit(old, "deleted.visits", &json!(2)));
    }
    RELEASE.assert_verifies(&world);
}

#[tokio::test]
async fn the_queued_messages_are_applied_and_the_dead_letters_replay() {
    let world = RELEASE.upgrade().await;
    let _workers = world.start_all();

    for account in ["11", "12"] {
        world.expect("account.deletion_scheduled", json!({ "account_id": account })).await;
    }
    world.expect("account.reinstated", json!({ "account_id": "14" })).await;
    world.expect("workspace.deletion_scheduled", json!({ "workspace_id": "4" })).await;
    world.expect("hold.confirmed", json!({ "hold_id": "case-3" })).await;
    world.expect("job.completed", json!({ "job": "purge-notes", "deleted": 2 })).await;
    assert_eq!(world.ids("notes").await, "12 14 15 21 51 91 93 101 151 311");
    assert_eq!(world.ids("users WHERE disabled_at IS NOT NULL").await, "2 4 5 11 12");

    let replayed = world.lapse_json(&["dlq", "replay", "--queue", "accounts", "--yes"]);
    assert_eq!(replayed["replayed"], 1);
    world.expect("account.deletion_scheduled", json!({ "account_id": "13" })).await;
    // The blocker's letter used a hold's id again.
    let letter = RELEASE
        .json_lines("messages.jsonl")
        .into_iter()
        .find(|message| message["queue"] == "holds.dlq");
    let corrected = letter.unwrap()["body"].as_str().unwrap().replace("case-1", "case-4");
    let corrected = world.file("corrected.json", corrected);
    world.lapse(&["dlq", "replay", "--id", "hold-10", "--body", &corrected]).succeeds();
    world.expect("hold.confirmed", json!({ "hold_id": "case-4" })).await;

    assert_eq!(world.lapse_json(&["blocker", "list"]), json!([]));
    assert_eq!(world.lapse_json(&["dlq", "list", "--each"]), json!([]));
    RELEASE.assert_verifies(&world);
}

#[tokio::test]
async fn each_piece_of_waiting_work_carries_on_to_its_end() {
    let world = RELEASE.upgrade().await;
    let _workers = world.start_all();

    // The parked runs need nothing more.
    world.expect("job.completed", json!({ "job": "purge-notes", "deleted": 2 })).await;
    world.expect("account.erased", json!({ "account_id": "7" })).await;
    assert_eq!(world.files(), "notes/14 notes/51 users/1/avatar users/70/avatar");
    for account in ["11", "12"] {
        world.expect("account.deletion_scheduled", json!({ "account_id": account })).await;
    }
    RELEASE.run_job(&world, "erase-accounts").await;
    world.settle().await;
    assert_eq!(
        world.list(STATES).await,
        "11:scheduled 12:scheduled 14:active 2:scheduled 3:erased 4:erased 5:deferred 6:erasing \
         7:erased 8:erased"
    );
    assert_eq!(world.ids("notes WHERE legal_hold").await, "15 51 91 151");
    assert_eq!(world.ids("invoices").await, "11 12 41");

    // The participant is reminded of the request that it already has.
    world.stop_clock_at("2027-01-24 13:00Z").await;
    let reminder = json!({ "account_id": "6", "attempt": 2 });
    let asked = world.expect("participant.erasure_requested", reminder).await;
    assert_mentions(RELEASE.read("database.sql"), asked["request_id"].as_str().unwrap());
    world.publish(&RELEASE.at_upgrade(confirm(&asked))).await;
    world.expect("account.erased", json!({ "account_id": "6" })).await;

    world.publish(&RELEASE.at_upgrade(release("case-1"))).await;
    world.expect("data.deleted", json!({ "event_id": "data-9", "deleted": 2 })).await;
    RELEASE.confirm(&world, "5").await;
    assert_eq!(world.ids("notes").await, "12 14 15 21 93 101 151 311");

    // Account 2's grace and the delete order have run out. The newer requests have minutes left.
    world.stop_clock_at("2027-02-23 11:55Z").await;
    RELEASE.run_job(&world, "erase-accounts").await;
    RELEASE.confirm(&world, "2").await;
    RELEASE.run_job(&world, "purge-notes").await;
    world.settle().await;

    assert_eq!(world.ids("users").await, "1 4 9 10 11 12 13 14 15 31 41");
    assert_eq!(world.ids("notes").await, "12 14 15 93 101 151 311");
    assert_eq!(world.ids("invoices").await, "12 41");
    assert_eq!(world.ids("visits").await, "11");
    assert_eq!(world.files(), "notes/14 users/1/avatar users/70/avatar");
    for (account, deleted, files) in [("5", 2, 1), ("6", 1, 0), ("7", 1, 2)] {
        let whole = json!({
            "account_id": account, "status": "erased", "counts_are_whole": true, "kept": [],
            "deleted": { "notes": deleted, "users": 1 },
            "files": { "removed": files, "waiting": 0, "dismissed": 0 },
        });
        assert_same_facts(&world, &whole);
    }
    RELEASE.assert_verifies(&world);
}

#[tokio::test]
async fn only_the_flags_that_the_release_set_are_cleared() {
    let world = RELEASE.upgrade().await;
    let _workers = world.start_all();
    // Keeps the rows, and sets no flag.
    let keep = order("longer", "keep_at_least", "5 years", rows("notes", [51, 91]));
    world.deliver(&RELEASE.at_upgrade(keep)).await;

    world.deliver(&RELEASE.at_upgrade(release("case-1"))).await;
    world.settle().await;

    assert_eq!(world.ids("notes WHERE id IN (15, 51, 91) AND NOT legal_hold").await, "51 91");
    assert_eq!(world.ids("notes WHERE legal_hold").await, "15 151");
}

#[tokio::test]
async fn the_export_adds_nothing_to_the_upgraded_ledger() {
    let world = RELEASE.load().await;
    world.set_up(&RELEASE.policy()).succeeds();
    let before = (world.all_rows().await, world.list(STATES).await);

    let export = world.file("export.jsonl", RELEASE.read("export.jsonl"));
    let told = world.lapse(&["reapply", &export]).succeeds();

    assert_mentions(
        told,
        "0 erasures begin again, 0 are scheduled, 0 are called off, and 0 requests",
    );
    assert_eq!((world.all_rows().await, world.list(STATES).await), before);
    RELEASE.assert_verifies(&world);
}

#[tokio::test]
async fn the_export_reapplies_to_a_backup_from_before_any_erasure() {
    let world =
        World::new(&(RELEASE.read("tables.sql") + &RELEASE.read("backup.sql")), &RELEASE.policy())
            .await;
    world.stop_clock_at(RELEASE.upgraded_at).await;
    // Or it would wait to be dismissed again.
    world.sql("UPDATE notes SET file = NULL WHERE id = 81").await;

    world.lapse(&["reapply", &world.file("export.jsonl", RELEASE.read("export.jsonl"))]).succeeds();
    let _workers = world.start_all();

    // The last two go with their workspace.
    for account in ["3", "4", "6", "7", "8", "21", "22"] {
        RELEASE.confirm(&world, account).await;
    }
    world.expect("workspace.erased", json!({ "workspace_id": "2" })).await;
    RELEASE.run_job(&world, "purge-notes").await;
    world.settle().await;
    assert_eq!(
        world.list(STATES).await,
        "14:scheduled 21:erased 22:erased 2:scheduled 3:erased 4:erased 5:deferred 6:erased 7:erased 8:erased"
    );
    assert_eq!(world.ids("users").await, "1 2 4 5 9 10 11 12 13 14 15 31 41");
    assert_eq!(world.ids("users WHERE email LIKE 'deleted-%'").await, "4");
    // The hold on note 151 was still queued, and so is not in the export.
    assert_eq!(world.ids("notes").await, "12 14 15 21 51 91 93 101 311");
    assert_guarded(&world).await;
    world.lapse(&["verify"]).succeeds();
}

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

use lapin::BasicProperties;
use lapin::types::{AMQPValue, FieldTable};

use crate::support::*;

macro_rules! fixture {
    ($name:literal) => {
        include_str!(concat!("../../fixtures/release-0.1/", $name))
    };
}

const POLICY: &str = fixture!("policy.toml");
const MIGRATIONS: &str = concat!(
    include_str!("../../../migrations/0001_ledger.sql"),
    include_str!("../../../migrations/0002_requests.sql"),
    include_str!("../../../migrations/0003_guard.sql"),
    include_str!("../../../migrations/0004_proof.sql"),
    include_str!("../../../migrations/0005_json.sql"),
    include_str!("../../../migrations/0006_operations.sql"),
);
/// Minutes after the release was stopped, by Lapse's clock.
const UPGRADED_AT: &str = "2027-01-24T12:00:00Z";
/// These times are on the server's real clock, so they move from when it was stopped to now.
const RESUME: &str = "UPDATE lapse.runs SET wake_at = now() + (wake_at - '2026-12-24 11:53:35Z');
    UPDATE lapse.objects SET retry_at = now() + (retry_at - '2026-12-24 11:53:35Z')";
const STATES: &str = "id || ':' || state FROM lapse.subjects WHERE kind = 'account'";

async fn released() -> World {
    let world = World::before_setup(fixture!("tables.sql")).await;
    let data = fixture!("database.sql").replace("{policy}", POLICY);
    world
        .sql(&format!("BEGIN; SET LOCAL ROLE lapse; {MIGRATIONS} RESET ROLE; {data} COMMIT"))
        .await;
    world.sql(RESUME).await;
    world.stop_clock_at(UPGRADED_AT).await;
    world.put_files(
        "notes/14 notes/51 notes/71 users/1/avatar users/7/avatar users/70/avatar".split(' '),
    );
    world
}

/// With the old messages in their queues, and no worker running.
async fn upgraded() -> World {
    let world = released().await;
    world.set_up(POLICY).succeeds();
    for message in lines(fixture!("messages.jsonl")) {
        let text = |name: &str| message[name].as_str().unwrap();
        let (body, properties) = (text("body").as_bytes(), properties(&message["properties"]));
        if text("exchange") == "platform.events" {
            world.publish_raw(text("routing_key"), body, properties).await;
        } else {
            world.replay(text("queue"), DeadLetter { body: body.into(), properties }).await;
        }
    }
    world
}

fn lines(text: &str) -> impl Iterator<Item = Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap())
}

fn properties(stored: &Value) -> BasicProperties {
    let mut headers = FieldTable::default();
    for (name, value) in stored["headers"].as_object().unwrap() {
        let value = match value.as_str() {
            Some(text) => AMQPValue::LongString(text.into()),
            None => AMQPValue::LongLongInt(value.as_i64().unwrap()),
        };
        headers.insert(name.as_str().into(), value);
    }
    let properties = BasicProperties::default()
        .with_headers(headers)
        .with_delivery_mode(2)
        .with_content_type(stored["content_type"].as_str().unwrap().into())
        .with_message_id(stored["message_id"].as_str().unwrap().into());
    match stored["expiration"].as_str() {
        Some(delay) => properties.with_expiration(delay.into()),
        None => properties,
    }
}

/// The event, as if it happened by the stopped clock.
fn at_upgrade(event: Value) -> Value {
    with(event, "time", json!(UPGRADED_AT))
}

async fn run_job(world: &World, job: &str) {
    world.publish(&at_upgrade(timer(job))).await;
    world.expect("job.completed", json!({ "job": job })).await;
}

/// Answers the participant's next request, and waits for the erasure to end.
async fn confirm(world: &World, account: &str) {
    let asked =
        world.expect("participant.erasure_requested", json!({ "account_id": account })).await;
    answer(world, account, &asked["request_id"]).await;
}

async fn answer(world: &World, account: &str, request: &Value) {
    let data = json!({ "participant": "index", "request_id": request });
    world.publish(&at_upgrade(envelope("participant.confirmed", data))).await;
    world.expect("account.erased", json!({ "account_id": account })).await;
}

fn old_receipts() -> impl Iterator<Item = Value> {
    lines(fixture!("receipts.jsonl")).map(|mut document| document["receipt"].take())
}

/// A fresh receipt may have more fields.
fn assert_same_facts(world: &World, old: &Value) {
    let kind = if old["account_id"].is_null() { "workspace" } else { "account" };
    let id = old[format!("{kind}_id")].as_str().unwrap();
    let fresh: Value =
        serde_json::from_str(&world.lapse(&["receipt", kind, id]).succeeds()).unwrap();
    for (field, value) in old.as_object().unwrap() {
        if !["issued_at", "evidence"].contains(&field.as_str()) {
            assert_eq!(fresh["receipt"].get(field), Some(value), "`{field}` of {kind} {id}");
        }
    }
}

fn assert_verifies(world: &World) {
    world.lapse(&["verify"]).succeeds();
    let key = world.file("signing.pub", fixture!("signing.pub"));
    for document in fixture!("receipts.jsonl").lines() {
        let receipt = world.file("receipt.json", document);
        world.lapse(&["verify", &receipt, "--key", &key, "--chain"]).succeeds();
    }
}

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
    let world = released().await;
    let before = world.all_rows().await;
    assert_guarded(&world).await;
    world.lapse(&["run"]).fails(1, "the ledger is out of date: run `lapse setup`");

    assert_mentions(world.set_up(POLICY).succeeds(), "version 1 is already in force");

    assert_eq!(world.all_rows().await, before);
    assert_verifies(&world);
    world.lapse(&["check", &world.file("policy.toml", POLICY)]).succeeds();
    assert_guarded(&world).await;
    world.as_application("DELETE FROM notes WHERE id = 13").await.unwrap();
}

#[tokio::test]
async fn fresh_receipts_state_the_same_facts_before_and_after_the_erase_jobs() {
    let world = upgraded().await;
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
    for old in old_receipts() {
        assert_same_facts(&world, &but_for_the_visit(old, "kept", &pending));
    }

    let _workers = world.start_all();
    run_job(&world, "erase-accounts").await;
    run_job(&world, "erase-workspaces").await;
    world.settle().await;

    assert_eq!(world.ids("visits").await, "11 21");
    assert_eq!(shell().await, before);
    // Only account 7 waited for nothing but the store.
    for old in old_receipts().filter(|old| old["account_id"] != "7") {
        assert_same_facts(&world, &but_for_the_visit(old, "deleted.visits", &json!(2)));
    }
    assert_verifies(&world);
}

#[tokio::test]
async fn the_queued_messages_are_applied_and_the_dead_letters_replay() {
    let world = upgraded().await;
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
    let letter = lines(fixture!("messages.jsonl")).find(|message| message["queue"] == "holds.dlq");
    let corrected = letter.unwrap()["body"].as_str().unwrap().replace("case-1", "case-4");
    let corrected = world.file("corrected.json", corrected);
    world.lapse(&["dlq", "replay", "--id", "hold-10", "--body", &corrected]).succeeds();
    world.expect("hold.confirmed", json!({ "hold_id": "case-4" })).await;

    assert_eq!(world.lapse_json(&["blocker", "list"]), json!([]));
    assert_eq!(world.lapse_json(&["dlq", "list", "--each"]), json!([]));
    assert_verifies(&world);
}

#[tokio::test]
async fn each_piece_of_waiting_work_carries_on_to_its_end() {
    let world = upgraded().await;
    let _workers = world.start_all();

    // The parked runs need nothing more.
    world.expect("job.completed", json!({ "job": "purge-notes", "deleted": 2 })).await;
    world.expect("account.erased", json!({ "account_id": "7" })).await;
    assert_eq!(world.files(), "notes/14 notes/51 users/1/avatar users/70/avatar");
    for account in ["11", "12"] {
        world.expect("account.deletion_scheduled", json!({ "account_id": account })).await;
    }
    run_job(&world, "erase-accounts").await;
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
    assert_mentions(fixture!("database.sql"), asked["request_id"].as_str().unwrap());
    answer(&world, "6", &asked["request_id"]).await;

    world.publish(&at_upgrade(release("case-1"))).await;
    world.expect("data.deleted", json!({ "event_id": "data-9", "deleted": 2 })).await;
    confirm(&world, "5").await;
    assert_eq!(world.ids("notes").await, "12 14 15 21 93 101 151 311");

    // Account 2's grace and the delete order have run out. The newer requests have minutes left.
    world.stop_clock_at("2027-02-23 11:55Z").await;
    run_job(&world, "erase-accounts").await;
    confirm(&world, "2").await;
    run_job(&world, "purge-notes").await;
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
    assert_verifies(&world);
}

#[tokio::test]
async fn only_the_flags_that_the_release_set_are_cleared() {
    let world = upgraded().await;
    let _workers = world.start_all();
    // Keeps the rows, and sets no flag.
    let keep = order("longer", "keep_at_least", "5 years", rows("notes", [51, 91]));
    world.deliver(&at_upgrade(keep)).await;

    world.deliver(&at_upgrade(release("case-1"))).await;
    world.settle().await;

    assert_eq!(world.ids("notes WHERE id IN (15, 51, 91) AND NOT legal_hold").await, "51 91");
    assert_eq!(world.ids("notes WHERE legal_hold").await, "15 151");
}

#[tokio::test]
async fn the_export_adds_nothing_to_the_upgraded_ledger() {
    let world = released().await;
    world.set_up(POLICY).succeeds();
    let before = (world.all_rows().await, world.list(STATES).await);

    let export = world.file("export.jsonl", fixture!("export.jsonl"));
    let told = world.lapse(&["reapply", &export]).succeeds();

    assert_mentions(
        told,
        "0 erasures begin again, 0 are scheduled, 0 are called off, and 0 requests",
    );
    assert_eq!((world.all_rows().await, world.list(STATES).await), before);
    assert_verifies(&world);
}

#[tokio::test]
async fn the_export_reapplies_to_a_backup_from_before_any_erasure() {
    let world = World::new(concat!(fixture!("tables.sql"), fixture!("backup.sql")), POLICY).await;
    world.stop_clock_at(UPGRADED_AT).await;
    // Or it would wait to be dismissed again.
    world.sql("UPDATE notes SET file = NULL WHERE id = 81").await;

    world.lapse(&["reapply", &world.file("export.jsonl", fixture!("export.jsonl"))]).succeeds();
    let _workers = world.start_all();

    // The last two go with their workspace.
    for account in ["3", "4", "6", "7", "8", "21", "22"] {
        confirm(&world, account).await;
    }
    world.expect("workspace.erased", json!({ "workspace_id": "2" })).await;
    run_job(&world, "purge-notes").await;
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

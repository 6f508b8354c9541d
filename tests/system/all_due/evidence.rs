//! Receipts, and the chain of evidence.

use std::collections::BTreeSet;

use crate::all_due::restore::postgres_tool;
use crate::support::*;

/// Gives the path of the public key.
fn make_keys(world: &mut World) -> String {
    let private = format!("{}/signing", world.objects().parent().unwrap().display());
    world.lapse(&["keygen", &private]).succeeds();
    world.lapse(&["keygen", &private]).fails(2, "exists already");
    world.set("LAPSE_SIGNING_KEY_FILE", &private);
    private + ".pub"
}

fn receipt(world: &World, account: &str) -> Value {
    serde_json::from_str(&world.lapse(&["receipt", "account", account]).succeeds()).unwrap()
}

#[tokio::test]
async fn each_account_of_a_batch_gets_its_own_counts_and_the_reasons_for_what_is_kept() {
    let world = World::covis().await;
    let _workers = world.start_all();
    world.sql("UPDATE invoices SET issued_at = '2098-03-01Z' WHERE id = 12").await;
    world.deliver(&hold("case", rows("files", [31]))).await;
    for account in [1, 3, 4] {
        world.deliver(&request(account)).await;
    }
    world.lapse(&["receipt", "account", "1"]).fails(1, "has not begun");
    world.lapse(&["receipt", "account", "2"]).fails(1, "no deletion of account 2");
    world.lapse(&["receipt", "account", "two"]).fails(2, "not a valid bigint");
    world.move_clock("31 days").await;

    world.run_job("purge-deleted-accounts").await;

    let [first, held, fourth] = ["1", "3", "4"].map(|account| receipt(&world, account));
    assert_eq!(first["signature"], "unsigned");
    let summary = |receipt: &Value| {
        let (deleted, anonymized) =
            (&receipt["receipt"]["deleted"], &receipt["receipt"]["anonymized"]);
        json!([
            receipt["receipt"]["status"],
            deleted["chat_messages"],
            deleted["sessions"],
            anonymized["call_logs"],
            anonymized["users"]
        ])
    };
    assert_eq!(summary(&first), json!(["erased", 2, 1, 1, 1]));
    assert_eq!(summary(&fourth), json!(["erased", 4, 2, 2, 1]));
    assert_eq!(summary(&held), json!(["deferred", 2, 1, 1, null]));
    let kept = |receipt: &Value, dataset: &str| {
        let found = receipt["receipt"]["kept"]
            .as_array()
            .unwrap()
            .iter()
            .find(|kept| kept["dataset"] == dataset);
        found.map(|kept| {
            (kept["rows"].as_i64().unwrap(), kept["reason"].as_str().unwrap().to_owned())
        })
    };
    for (receipt, dataset, rows, reason) in [
        (&first, "invoices", 2, "floor"),
        (&first, "users", 1, "shell"),
        (&fourth, "audit_logs", 3, "immutable"),
        (&fourth, "support_tickets", 2, "policy"),
        (&held, "files", 1, "hold"),
    ] {
        assert_eq!(kept(receipt, dataset), Some((rows, reason.to_owned())));
    }
    assert_eq!((kept(&first, "files"), &first["receipt"]["policy_version"]), (None, &json!(1)));
    assert_mentions(&first["receipt"]["kept"], "2105-03-01T00:00:00Z");
}

#[tokio::test]
async fn a_receipt_verifies_offline_and_fails_after_any_edit() {
    let mut world = World::chat().await;
    let (public, _workers) = (make_keys(&mut world), world.start_all());
    world.publish(&erase(1)).await;
    world.expect("account.erased", json!({})).await;
    let signed = receipt(&world, "1");
    world.undo_set();
    let unsigned = receipt(&world, "1");
    world.set("DATABASE_URL", "");
    let verify = |text: String, key: &str| {
        world.lapse(&["verify", &world.file("receipt.json", text), "--key", key])
    };
    let edited = |path, value| with(signed.clone(), path, value).to_string();

    assert_mentions(verify(signed.to_string(), &public).succeeds(), "account 1 is erased");
    verify(format!("\u{feff}{signed:#}").replace('\n', "\r\n"), &public).succeeds();
    verify(edited("receipt.deleted.chat_messages", json!(3)), &public).fails(1, "has been changed");
    verify(edited("receipt.account_id", json!("2")), &public).fails(1, "has been changed");
    verify(edited("receipt.kept", json!([])), &public).fails(1, "has been changed");
    verify(edited("note", json!("all gone")), &public).fails(1, "has been added to");
    verify(signed.to_string().replacen("{\"", "{\"receipt\":{},\"", 1), &public)
        .fails(1, "appears twice");
    verify(unsigned.to_string(), &public).fails(1, "unsigned");
    verify(signed.to_string(), &world.servers.ca_file).fails(2, "no Ed25519 public key");
    let other = world.file("other", "") + ".key";
    world.lapse(&["keygen", &other]).succeeds();
    verify(signed.to_string(), &format!("{other}.pub")).fails(1, "not signed with this key");
}

#[tokio::test]
async fn the_chain_has_every_decision_and_an_edit_of_it_or_of_the_ledger_fails_verify() {
    let mut world = World::chat().await;
    let (public, workers) = (make_keys(&mut world), world.start_all());
    for event in [
        with(hold("case", json!({ "account_id": 3 })), "data.reason", json!("about Ms Example")),
        order("court", "keep_at_least", "9 years", rows("chat_messages", [211])),
        choose(1, "chat", "2 years"),
        request(5),
        cancel(5),
        with(request(4), "data.actor", user(5)),
        erase(1),
    ] {
        world.deliver(&event).await;
    }
    world.run_job("purge-chat-history").await;
    world.settle().await;
    world.until("NOT EXISTS (SELECT FROM lapse.evidence WHERE position IS NULL)").await;
    drop(workers);
    let anchored = world.file("receipt.json", receipt(&world, "1").to_string());
    let verify = || world.lapse(&["verify", &anchored, "--key", &public, "--chain"]);
    assert_mentions(verify().succeeds(), "The chain is whole");
    let kinds = world.list("DISTINCT body::jsonb->>'kind' FROM lapse.evidence").await;
    assert_eq!(kinds, "binding cancellation erasure hold override policy request run setting");
    assert_eq!(world.count("lapse.evidence WHERE body ~ 'Ms Example|art-17|case-1'").await, 0);
    let refused = sqlx::query("DELETE FROM lapse.evidence").execute(&world.database).await;
    assert_mentions(refused.unwrap_err(), "append-only");

    for (table, edit, fault) in [
        (
            "evidence",
            "UPDATE {} SET body = replace(body, 'user', 'legal') WHERE body ~ 'may act only'",
            "was changed or removed",
        ),
        ("evidence", "DELETE FROM {} WHERE position = 2", "entry 2 of the chain"),
        (
            "evidence",
            "DELETE FROM {} WHERE position = (SELECT max(position) FROM {})",
            "the receipt's entry",
        ),
        ("holds", "UPDATE {} SET released_at = now()", "hold `case` differs"),
        ("hold_targets", "DELETE FROM {}", "hold `case` differs"),
        ("override_targets", "UPDATE {} SET period = '1 day'", "override `court` differs"),
        ("policies", "UPDATE {} SET source = source || ' '", "policy `1` differs"),
        ("settings", "UPDATE {} SET period = '30 days'", "setting `1` differs"),
        ("requests", "UPDATE {} SET actor_id = 'nobody'", "request"),
        ("run_counts", "UPDATE {} SET deleted = deleted + 1", "run"),
        ("subject_counts", "UPDATE {} SET deleted = 0", "erasure `account:1` differs"),
    ] {
        let as_owner = async |sql: String| {
            let sql = sql.replace("{}", &format!("lapse.{table}"));
            world
                .sql(&format!("BEGIN; SET LOCAL session_replication_role = replica; {sql}; COMMIT"))
                .await;
        };
        as_owner(format!("CREATE TABLE lapse.saved AS TABLE {{}}; {edit}")).await;
        verify().fails(1, fault);
        as_owner("DELETE FROM {}; INSERT INTO {} OVERRIDING SYSTEM VALUE TABLE lapse.saved; DROP TABLE lapse.saved".into()).await;
    }
    world.lapse(&["verify"]).succeeds();
}

#[tokio::test]
async fn a_transaction_that_records_evidence_holds_up_neither_other_work_nor_the_chain() {
    let world = World::chat().await;
    let _workers = world.start_all();
    let mut open = world.database.begin().await.unwrap();
    sqlx::query("INSERT INTO lapse.evidence (body) VALUES ('{}')")
        .execute(&mut *open)
        .await
        .unwrap();

    world.run_job("purge-chat-history").await;
    world.until("max(position) = 3 FROM lapse.evidence").await;
    open.commit().await.unwrap();

    world.until("position = 4 FROM lapse.evidence WHERE body = '{}'").await;
    assert_mentions(world.lapse(&["verify"]).succeeds(), "4 entries");
}

#[tokio::test]
async fn after_an_erasure_the_name_and_address_are_only_in_what_the_receipt_lists_as_kept() {
    let (mut world, smtp) = (World::covis().await, Smtp::start());
    let (bucket, traces) = (world.bucket(true, false).await, ["User 4", "user4@example.com"]);
    world.set("SMTP_URL", format!("smtp://127.0.0.1:{}", smtp.port));
    world.set("RUST_LOG", "trace");
    world.sql("UPDATE files SET object_key = 'user4@example.com/' || id WHERE user_id = 4").await;
    let keys = "photo_key FROM users UNION SELECT object_key FROM files UNION SELECT object_key FROM call_recordings";
    for key in world.list(keys).await.split(' ').chain(["users/4/no-row"]) {
        let is_theirs = ["users/4/", "user4@", "/41", "/42"].iter().any(|part| key.contains(part));
        bucket.put(key, if is_theirs { traces[0] } else { "Somebody else" }).await;
    }
    let session =
        |id| format!(r#"SET session:{id} {{"user_id":{id},"email":"user{id}@example.com"}}"#);
    world.tell_redis([4, 5].map(session)).await;
    let workers = world.start_all();

    world.deliver(&request(4)).await;
    smtp.take(1).await;
    world.move_clock("31 days").await;
    world.run_job("purge-deleted-accounts").await;

    world.expect("account.erased", json!({ "account_id": "4" })).await;
    let has_trace = |text: &str| traces.iter().any(|trace| text.contains(trace));
    let dump = postgres_tool(&world, "pg_dump", &["--data-only", "--inserts"]);
    let tables = dump
        .split("INSERT INTO ")
        .filter(|row| has_trace(row))
        .map(|row| row.split(' ').next().unwrap());
    let tables: BTreeSet<_> = tables.map(|table| table.trim_start_matches("public.")).collect();
    let receipt = receipt(&world, "4");
    let kept = receipt["receipt"]["kept"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|kept| kept["reason"] != "shell");
    let kept: BTreeSet<_> = kept.map(|kept| kept["dataset"].as_str().unwrap()).collect();
    assert_eq!(tables, ["audit_logs", "email_correspondence"].into());
    assert!(tables.is_subset(&kept), "{kept:?}");
    let left = bucket.versions().await;
    for key in left.split(' ') {
        assert!(!has_trace(key) && !has_trace(&bucket.get(key).await), "{key}");
    }
    assert_eq!((left.split(' ').count(), &receipt["receipt"]["files"]["removed"]), (12, &json!(6)));
    assert_eq!(world.redis_keys().await, "session:5");
    assert!(!has_trace(&workers.output()) && !has_trace(&receipt.to_string()));
}

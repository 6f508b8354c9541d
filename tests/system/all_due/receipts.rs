//! What a receipt says, and that `verify` vouches for all of it.

use crate::support::*;

async fn world(keys: &str) -> (World, Process) {
    let tables = "CREATE TABLE users (id int PRIMARY KEY, name text); INSERT INTO users VALUES (1, 'a'), (2, 'b');
        CREATE TABLE bills (id int PRIMARY KEY, user_id int NOT NULL REFERENCES users); INSERT INTO bills VALUES (1, 1)";
    World::small(
        tables,
        keys,
        &[
            dataset("users", &[], "anonymize.name = 'null'"),
            dataset("bills", &["user_id users keep"], ""),
        ],
    )
    .await
}

#[tokio::test]
async fn an_erased_receipt_is_the_same_under_a_hold_or_an_order() {
    let (world, _workers) = world("").await;
    world.erase_now(1).await;
    let before = world.receipt("account", "1")["kept"].take();
    assert_eq!(world.kept("1"), "bills:policy users:shell");

    for event in [
        hold("row", rows("bills", [1])),
        order("order", "keep_at_least", "9 years", json!({ "account_id": 1 })),
    ] {
        world.deliver(&event).await;
        assert_eq!(world.receipt("account", "1")["kept"], before);
    }
}

/// Makes each edit in turn, and takes it back.
async fn assert_each_is_noticed(world: &World, edits: &[(&str, &str)]) {
    world.settle().await;
    world.until("NOT EXISTS (SELECT FROM lapse.evidence WHERE position IS NULL)").await;
    for (table, edit) in edits {
        world.lapse(&["verify"]).succeeds();
        let as_owner = async |sql| {
            world
                .sql(&format!("BEGIN; SET LOCAL session_replication_role = replica; {sql}; COMMIT"))
                .await
        };
        as_owner(format!(
            "CREATE TABLE saved AS TABLE lapse.{table}; {}",
            edit.replace("{}", &format!("lapse.{table}"))
        ))
        .await;
        assert_mentions(world.lapse(&["verify"]).errors(), "doesn't verify");
        as_owner(format!("DELETE FROM lapse.{table}; INSERT INTO lapse.{table} OVERRIDING SYSTEM VALUE TABLE saved; DROP TABLE saved")).await;
    }
}

#[tokio::test]
async fn verify_notices_an_edit_of_any_fact_of_a_receipt_or_of_an_entrys_place() {
    let (world, _workers) = world(SEARCH).await;
    world.publish(&erase(1)).await;
    world.publish(&confirm(&world.expect("participant.erasure_requested", json!({})).await)).await;
    world.expect("account.erased", json!({})).await;

    // Whoever can edit the ledger can also drop the CHECKs that would refuse some of these edits.
    world.sql("ALTER TABLE lapse.subjects DROP CONSTRAINT a_deferral_is_remembered, DROP CONSTRAINT a_shell_is_the_row_of_an_erased_subject,
               DROP CONSTRAINT only_a_row_that_stays_is_a_shell").await;

    assert_each_is_noticed(
        &world,
        &[
            ("subjects", "UPDATE {} SET erase_after = '2001-01-01'"),
            ("subjects", "UPDATE {} SET erased_at = '2001-01-01'"),
            ("subjects", "UPDATE {} SET state = 'deferred'"),
            ("subjects", "UPDATE {} SET is_counted = false"),
            ("subjects", "UPDATE {} SET files_removed = 1"),
            ("subjects", "UPDATE {} SET files_missing = 1"),
            ("subjects", "UPDATE {} SET files_kept = 1"),
            ("subjects", "UPDATE {} SET search = search || '{\"percent\": 99}'"),
            ("subjects", "UPDATE {} SET gone_at = now()"),
            ("subjects", "DELETE FROM {}"),
            ("subject_counts", "UPDATE {} SET deleted = 1"),
            ("confirmations", "UPDATE {} SET confirmed_at = '2001-01-01'"),
            ("confirmations", "UPDATE {} SET participant = 'other'"),
            ("confirmations", "DELETE FROM {}"),
            ("bindings", "UPDATE {} SET inferred = '{ }'"),
            ("evidence", "INSERT INTO {} (body, position) VALUES ('{ }', 0)"),
            ("evidence", "INSERT INTO {} (body, position) VALUES ('{ }', -1)"),
        ],
    )
    .await;
}

#[tokio::test]
async fn an_earlier_entry_cannot_be_passed_off_as_the_last() {
    let (world, _workers) = world("").await;
    world.deliver(&hold("case", json!({ "account_id": 1 }))).await;
    world.sql("CREATE TABLE held AS TABLE lapse.hold_targets").await;
    world.deliver(&release("case")).await;
    world.until("NOT EXISTS (SELECT FROM lapse.evidence WHERE position IS NULL)").await;

    world.sql(
        "UPDATE lapse.holds SET released_at = NULL; INSERT INTO lapse.hold_targets TABLE held; SET session_replication_role = replica;
         UPDATE lapse.evidence SET id = DEFAULT WHERE id = (SELECT min(id) FROM lapse.evidence WHERE body ~ '\"hold\"'); RESET ALL",
    ).await;

    world.lapse(&["verify"]).fails(1, "hold `case` differs");
}

#[tokio::test]
async fn a_confirmation_that_no_participant_sent_is_noticed_though_the_erasure_ends_on_it() {
    let (world, _workers) = world(SEARCH).await;
    world.publish(&erase(1)).await;
    world.expect("participant.erasure_requested", json!({})).await;
    world.sql("UPDATE lapse.confirmations SET confirmed_at = '2020-01-01'").await;
    world.run_job("accounts").await;
    world.expect("account.erased", json!({})).await;

    world.lapse(&["verify"]).fails(1, "confirmation");
}

//! The hold flags that Lapse sets and clears, and the commands that show holds.

use crate::support::*;

#[tokio::test]
async fn covered_rows_are_flagged_and_only_lapses_own_flags_are_cleared_after_the_last_release() {
    let world = World::covis().await;
    let _workers = world.start_each();
    world.sql("UPDATE chat_messages SET legal_hold = true WHERE id = 411").await;

    world.deliver(&hold("account", json!({ "account_id": 4 }))).await;
    world.deliver(&hold("thread", rows("chat_threads", [42]))).await;
    world.settle().await;

    for (table, flagged) in [
        ("users", "4"),
        ("workspaces", ""),
        ("chat_messages", "411 412 421 422"),
        ("agent_configs", "41 42"),
        ("agent_usage_stats", ""),
        ("audit_logs", "41 42 43"),
    ] {
        assert_eq!(world.ids(&format!("{table} WHERE legal_hold")).await, flagged, "{table}");
    }
    assert_eq!(world.list("user_id FROM memberships WHERE legal_hold").await, "1 3 4 4");
    world.deliver(&release("account")).await;
    world.settle().await;
    assert_eq!(world.ids("chat_messages WHERE legal_hold").await, "411 421 422");
    world.deliver(&release("thread")).await;
    world.settle().await;
    assert_eq!(world.all_rows().await.matches("\"legal_hold\":true").count(), 1);
    assert_eq!(world.count("lapse.flags").await, 0);
    world.run_job("purge-chat-history").await;
    assert_eq!(world.ids(OLD_MESSAGES).await, "411");
}

#[tokio::test]
async fn a_row_that_is_updated_while_its_flag_is_being_set_gets_it_all_the_same() {
    let world = World::chat().await;
    let gate = world.close_gate("BEFORE UPDATE ON users FOR EACH STATEMENT").await;
    let _workers = world.start_all();
    world.deliver(&hold("case", json!({ "account_id": 3 }))).await;
    gate.reached().await;

    world.sql("SET LOCAL session_replication_role = replica; UPDATE users SET full_name = 'New' WHERE id = 3").await;
    gate.open().await;

    world.settle().await;
    assert_eq!(world.ids("users WHERE legal_hold").await, "3");
}

#[tokio::test]
async fn the_ledger_protects_a_row_with_no_flag_which_the_next_erase_job_flags() {
    let world = World::chat().await;
    let _workers = world.start_all();
    world.deliver(&hold("case", json!({ "account_id": 3 }))).await;
    world.settle().await;
    world.sql(&old_messages(1)).await;
    world.sql("SET LOCAL session_replication_role = replica; UPDATE chat_messages SET legal_hold = false").await;

    world.run_job("purge-chat-history").await;
    world.run_job("purge-deleted-accounts").await;

    world.settle().await;
    assert_eq!(world.ids("chat_messages WHERE legal_hold").await, "311 312 1001");
}

#[tokio::test]
async fn a_flag_of_lapses_keeps_nothing_after_the_release_and_leaves_no_record_behind() {
    let world = World::chat().await;
    let _workers = world.start_all();
    world.deliver(&hold("case", json!({ "account_id": 3 }))).await;
    world.deliver(&hold("other", rows("audit_logs", [41]))).await;
    world.settle().await;
    // A run for the flags that has yet to start, and that nothing wakes.
    let asleep = r#"(gen_random_uuid(), '{"work": "flag"}', 'timers')"#;
    world.sql(&format!("INSERT INTO lapse.runs (id, work, worker) VALUES {asleep}")).await;
    world.deliver(&release("case")).await;

    assert_eq!(world.run_job("purge-chat-history").await["deleted"], 6);
    assert_eq!(world.ids("chat_messages WHERE legal_hold").await, "312");
    world.sql("UPDATE lapse.runs SET wake_at = now() WHERE turn = 0").await;
    world.settle().await;
    assert_eq!(world.list("dataset || row_id FROM lapse.flags").await, "audit_logs41");
}

#[tokio::test]
async fn the_commands_show_each_hold_with_its_history() {
    let world = World::chat().await;
    let _holds = world.start("holds");
    world
        .deliver(&with(
            hold("ended", json!({ "account_id": 2 })),
            "data.reason",
            json!("a\u{1b}[2Jb"),
        ))
        .await;
    world.deliver(&hold("stands", rows("invoices", [11, 12]))).await;
    world.deliver(&with(release("ended"), "data.actor", staff("super_admin"))).await;
    world.deliver(&release("ended")).await;

    let listed = world.lapse(&["hold", "list"]).succeeds();
    let shown = world.lapse(&["hold", "show", "ended"]).succeeds();

    assert!(listed.contains("invoices 11, 12") && !listed.contains("ended"), "{listed}");
    assert_eq!(world.lapse_json(&["hold", "list", "--all"])[0]["in_force"], false);
    for part in
        ["released", "a\\u{1b}[2Jb", "super_admin staff-1  refused: a release by", "legal legal-1"]
    {
        assert_mentions(&shown, part);
    }
    world.lapse(&["hold", "show", "none"]).fails(1, "there is no hold `none`");
}

//! Holds from the terminal, and which one an erasure waits for.

use super::*;

const BY_LEGAL: &str = "--actor l1 --role legal";

fn apply(world: &World, hold: &str) -> Finished {
    world.call(&format!("hold apply {hold} --reason dispute {BY_LEGAL}"))
}

fn detail(world: &World, filter: &str) -> String {
    listed(
        &serde_json::from_str(&world.call(&format!("request list --json {filter}")).succeeds())
            .unwrap(),
        &["state", "detail"],
    )
}

#[tokio::test]
async fn a_hold_from_the_terminal_succeeds_only_if_it_took_effect() {
    let (world, _workers) = World::with_notes("").await;
    world
        .call("hold apply case-6 --account 1 --reason r --actor p --role platform_admin")
        .fails(1, "may not apply a hold");
    let said = apply(&world, "case-7 --account 1").succeeds();
    assert_mentions(
        Vec::from_iter(said.split_whitespace()).join(" "),
        "account 1, with all that is added later. DATASET ROWS NOW notes 1 users 1",
    );
    apply(&world, "case-7 --account 1").succeeds();
    apply(&world, "case-7 --account 2").fails(1, "has been used");
    apply(&world, "case-8 --account alder").fails(1, "no hold was applied");
    apply(&world, "case-8 --dataset nots --ids 1").fails(1, "no such `dataset`");
    apply(&world, "case-8 --dataset notes").fails(2, "--account");
    assert_mentions(
        apply(&world, "case-8 --dataset notes --ids 8,9").succeeds(),
        "Warning: 2 of 2 ids name no row",
    );
    let narrowed: Value = serde_json::from_str(
        &apply(&world, "case-9 --workspace 1 --dataset notes --json").succeeds(),
    )
    .unwrap();
    assert_eq!(narrowed["covered"], json!({ "notes": 1 }));
    world.call("blocker list").succeeds();

    world.publish(&erase(1)).await;
    world.expect("erasure.deferred", json!({})).await;
    world.erase_now(2).await;
    world.call(&format!("hold release case7 {BY_LEGAL}")).fails(1, "case-7");
    world.call("hold release case-7 --actor s1 --role super_admin").fails(1, "needs `approved_by`");
    assert_eq!(
        world.list("hold_id FROM lapse.holds WHERE released_at IS NULL").await,
        "case-7 case-8 case-9"
    );
    world.call("hold release case-7 --actor s1 --role SUPER_ADMIN --approved-by l1").succeeds();
    world.call(&format!("hold release case-7 {BY_LEGAL}")).fails(1, "released already");
    apply(&world, "case-7 --account 1").fails(1, "has been used");
    assert_eq!(world.ids("notes").await, "1");
    world.call(&format!("hold release case-9 {BY_LEGAL}")).succeeds();
    world.expect("account.erased", json!({ "account_id": "1" })).await;
}

#[tokio::test]
async fn with_no_worker_a_hold_is_no_success_and_still_waits_in_its_queue() {
    let (world, workers) = World::with_notes("").await;
    drop(workers);
    apply(&world, "case --account 1 --timeout 1").fails(1, "has not answered");
    world.publish(&timer("purge")).await;
    let _workers = world.start_all();
    world.expect("job.completed", json!({})).await;
    assert_eq!(world.ids("notes").await, "1");
}

#[tokio::test]
async fn a_deferred_erasure_or_request_names_just_what_keeps_it() {
    let (world, _workers) = World::with_notes("").await;
    for event in [
        hold("on-note", rows("notes", [1])),
        hold("on-org", json!({ "workspace_id": 1 })),
        hold("on-other", json!({ "account_id": 2, "dataset": "notes" })),
        order("running", "keep_at_least", "2 years", rows("notes", [1])),
        order("over", "keep_at_least", "1 year", rows("notes", [1])),
        erase(1),
        delete_data(user(2), rows("notes", [2])),
    ] {
        world.deliver(&event).await;
    }
    for _ in 0..2 {
        world.expect("erasure.deferred", json!({})).await;
    }

    let keepers = "the court order running, for 2 years, the hold on-note, the hold on-org";
    assert_eq!(detail(&world, "--account 1"), format!("deferred waits for the end of {keepers}"));
    assert_eq!(detail(&world, "--account 2"), "deferred waits for the end of the hold on-other");
    let kept_by =
        world.lapse_json(&["explain", "users", "1"])["kept_by"].to_string().replace("\",\"", ", ");
    assert_mentions(kept_by, &format!("a held row that refers to it, {keepers}"));
}

#[tokio::test]
async fn a_hold_that_keeps_only_files_is_named_too() {
    let (world, _workers) = World::with_notes("").await;
    world.toggle_store();
    world.publish(&erase(1)).await;
    world.until("NOT EXISTS (SELECT FROM users WHERE id = 1)").await;
    world.deliver(&hold("late", rows("notes", [1]))).await;
    world.toggle_store();
    world.run_job("accounts").await;
    world.expect("erasure.deferred", json!({})).await;
    assert_eq!(detail(&world, "--state deferred"), "deferred waits for the end of the hold late");
    assert_eq!(world.files(), "scans/1 scans/2");
}

#[tokio::test]
async fn requests_are_found_by_account_workspace_and_reference() {
    let (world, _workers) = World::with_notes("members.dataset = 'notes'").await;
    world.call("pause").succeeds();
    for event in [
        request(1),
        erase(3),
        delete_workspace(1),
        remove_member(2, 2),
        delete_data(user(2), rows("notes", [2])),
        request(11),
    ] {
        world.deliver(&event).await;
    }
    for (filter, types) in [
        ("--account 1", "account.deletion_requested"),
        ("--account 2", "data.deletion_requested, member.removed"),
        ("--workspace 1", "workspace.deleted"),
        ("--workspace 2 --account 2", "member.removed"),
        ("--reference art-17", "erasure.requested"),
        ("--reference art-17 --account 1", ""),
        ("--account nobody", ""),
    ] {
        let found =
            serde_json::from_str(&world.call(&format!("request list --json {filter}")).succeeds())
                .unwrap();
        assert_eq!(listed(&found, &["event_type"]), types, "{filter}");
    }
}

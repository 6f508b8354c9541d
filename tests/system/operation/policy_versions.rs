//! Changing the policy: the preview, the archive and acknowledgements.

use crate::support::*;

#[tokio::test]
async fn setup_shows_what_changes_and_how_many_rows_become_newly_due_before_it_asks() {
    let world = World::covis_with_files().await;
    let _holds = world.start("holds");
    world.deliver(&hold("case", json!({ "account_id": 3 }))).await;
    let shorter = COVIS_POLICY
        .replacen("delete_after = \"90 days\"", "delete_after = \"1 hour\"", 1)
        .replace("anonymize_after = \"12 months\"", "anonymize_after = \"1 week\"")
        .replace(
            "\"issued_at\"\nkeep_at_least = \"7 years\"",
            "\"issued_at\"\nkeep_at_least = \"18 months\"",
        );

    let asked = world.lapse(&["setup", "--policy", &world.file("new.toml", shorter)]);

    let told = asked.fails(2, "add --yes").output();
    assert_mentions(&told, "-delete_after = \"90 days\"\n+delete_after = \"1 hour\"");
    let counts: Vec<_> = told.lines().filter(|line| line.contains("row(s)")).collect();
    assert_eq!(
        counts,
        [
            "1 row(s) of `audit_logs` become due for anonymizing.",
            "1 row(s) of `invoices` become free of their floor.",
            "5 row(s) of `login_history` become due for deletion.",
        ]
    );
    assert_eq!(world.list("version FROM lapse.policies").await, "1");
    let longer = COVIS_POLICY.replace("delete_after = \"90 days\"", "delete_after = \"91 days\"");
    assert_mentions(world.set_up(&longer).succeeds(), "No row becomes newly due.");
}

#[tokio::test]
async fn every_version_is_archived() {
    let world = World::chat().await;
    let second = CHAT_POLICY.replace("24 months", "25 months");
    world
        .lapse(&[
            "setup",
            "--yes",
            "--summary",
            "Longer",
            "--policy",
            &world.file("2.toml", &second),
        ])
        .succeeds();
    world.set_up(&second.replace("25 months", "26 months")).succeeds();
    let change = |from| format!("-delete_after = \"{from} months\"\n+delete_after = \"26 months\"");

    let history = world.lapse_json(&["policy", "history"]);

    assert_eq!((&history[1]["summary"], &history[2]["version"]), (&json!("Longer"), &json!(3)));
    assert_eq!(world.lapse(&["policy", "show", "1"]).succeeds(), CHAT_POLICY);
    assert_mentions(world.lapse(&["policy", "show"]).succeeds(), "26 months");
    assert_mentions(world.lapse(&["policy", "diff"]).succeeds(), &change(25));
    assert_mentions(world.lapse(&["policy", "diff", "1"]).succeeds(), &change(24));
    world.lapse(&["policy", "show", "4"]).fails(1, "there is no policy version 4");
    world.lapse(&["policy", "pending", "2"]).fails(1, "no material change");
}

#[tokio::test]
async fn a_material_change_is_pending_for_each_admin_until_they_acknowledge_it() {
    let world = World::covis_with_files().await;
    let _workers = world.start_all();
    world.sql("UPDATE memberships SET role = 'company_admin' WHERE user_id = 1").await;
    let pending = || {
        let listed = world.lapse_json(&["policy", "pending"]);
        let pair =
            |row: &Value| format!("{}:{}", row["workspace_id"], row["account_id"]).replace('"', "");
        listed.as_array().unwrap().iter().map(pair).collect::<Vec<_>>().join(" ")
    };
    world.set_up(&format!("{COVIS_POLICY}# A comment\n")).succeeds();
    assert_eq!((world.unclaimed("notification.requested").await, pending()), (0, String::new()));

    let file = world.file("3.toml", COVIS_POLICY.replace("3 years", "4 years"));
    world.lapse(&["setup", "--yes", "--material", "--policy", &file]).succeeds();

    world.expect("policy.changed", json!({ "version": 3, "material": true })).await;
    for workspace in ["1", "2"] {
        let notice = json!({ "workspace_id": workspace, "kind": "policy_changed", "version": 3 });
        world.expect("notification.requested", notice).await;
    }
    world.deliver(&acknowledge(2, 2)).await;
    assert_mentions(world.refused(&acknowledge(2, 4)).await, "no such version");
    assert_eq!(pending(), "1:1 1:4 2:5");
    world.deliver(&acknowledge(1, 3)).await;
    assert_eq!(pending(), "1:1 2:5");
}

#[tokio::test]
async fn a_new_policy_cannot_cut_an_order_or_a_request_loose() {
    let world = World::covis().await;
    let _workers = [world.start("accounts"), world.start("holds")];
    world.deliver(&order("court", "keep_at_least", "9 years", rows("payment_methods", [11]))).await;
    world.deliver(&delete_data(user(2), rows("api_keys", [21]))).await;
    world.deliver(&choose(1, "inactive_users", "1 year")).await;
    let renamed = |name: &str| {
        world.set_up(&COVIS_POLICY.replace(
            &format!("[datasets.{name}]"),
            &format!("[datasets.other]\ntable = \"{name}\""),
        ))
    };

    renamed("payment_methods")
        .fails(1, "a court order in force names the dataset `payment_methods`");
    renamed("api_keys").fails(1, "an unfinished request names the dataset `api_keys`");
    world
        .set_up(&COVIS_POLICY.replace("inactive_users", "idle_users"))
        .fails(1, "have chosen a period for the setting `inactive_users`");
}

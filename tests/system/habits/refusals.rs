//! `refuse_if`: no deletion while a bill is open, or a ban lasts.

use super::*;

const OWING: &str =
    "ALTER TABLE users ADD banned bool DEFAULT false, ADD parts int DEFAULT 1, ADD locked bool;
    CREATE TABLE debts (id int PRIMARY KEY, user_id int REFERENCES users);";
const RULES: &str = "account.refuse_if = [
    { sql = 'exists (select from debts d where d.user_id = users.id)', reason = \"Settle what's open first.\" },
    { sql = 'banned or 1 / parts = 0', reason = 'Not while the ban lasts.' }]\naccount.disable.locked = true";

async fn world() -> (World, Process) {
    let datasets = [people(), dataset("debts", &["user_id users delete"], "")];
    World::small(&format!("{PEOPLE}{OWING}"), RULES, &datasets).await
}

#[tokio::test]
async fn a_request_is_refused_with_the_first_reason_and_a_regulatory_erasure_never_is() {
    let (world, _workers) = world().await;
    world.sql("INSERT INTO debts VALUES (1, 1); UPDATE users SET banned = true WHERE id < 3").await;

    world.publish_all([1, 2, 3].map(request), None).await;

    world
        .expect(
            "request.refused",
            json!({ "account_id": "1", "reason": "Settle what's open first." }),
        )
        .await;
    world
        .expect(
            "request.refused",
            json!({ "account_id": "2", "reason": "Not while the ban lasts." }),
        )
        .await;
    world.expect("account.deletion_scheduled", json!({ "account_id": "3" })).await;
    assert_eq!(world.ids("users WHERE locked").await, "3");
    world.run_job("accounts").await;
    world.erase_account("1").await;
    assert_eq!(world.ids("users").await, "2");
}

#[tokio::test]
async fn a_bill_that_comes_during_the_grace_makes_only_that_erasure_wait() {
    let (world, _workers) = world().await;
    for account in [1, 2, 3] {
        world.deliver(&request(account)).await;
    }
    world.sql("INSERT INTO debts VALUES (1, 1); UPDATE users SET parts = 0 WHERE id = 2").await;

    world.run_job("accounts").await;

    assert_eq!((world.ids("users").await, world.ids("debts").await), ("1 2".into(), "1".into()));
    let status = world.lapse(&["status"]).fails(1, "").output();
    assert_mentions(&status, "Settle what's open first.");
    assert_mentions(&status, "a condition fails");
    world.sql("DELETE FROM debts").await;
    world.deliver(&cancel(2)).await;
    world.run_job("accounts").await;
    assert_eq!((world.ids("users").await, world.count("lapse.stops").await), ("2".into(), 0));
}

#[tokio::test]
async fn a_workspace_can_be_refused_too() {
    let rule = "workspace.refuse_if = [{ sql = 'id = 1', reason = 'It pays for the others.' }]";
    let (world, _workers) =
        World::small(ORGS_AND_USERS, rule, &[plain("users"), plain("orgs")]).await;

    assert_eq!(world.refused(&delete_workspace(1)).await, "It pays for the others.");
    world.deliver(&delete_workspace(2)).await;
    world.run_job("workspaces").await;

    assert_eq!(world.ids("orgs").await, "1");
}

#[tokio::test]
async fn check_refuses_a_condition_that_is_wrong_or_that_disabling_would_make_true() {
    let world = World::before_setup(&format!("{PEOPLE}{OWING}")).await;
    for (sql, reason, cause) in [
        ("owes", "No.", "write an SQL condition"),
        ("users.locked", "No.", "`disable` writes `locked`"),
        ("exists (select from debts where user_id = id)", "No.", "may mean the column"),
        ("banned", " ", "the reason is empty"),
    ] {
        let rule = format!(
            "account.disable.locked = true\naccount.refuse_if = [{{ sql = '{sql}', reason = '{reason}' }}]"
        );
        let policy =
            small_policy(&rule, &[people(), dataset("debts", &["user_id users delete"], "")]);
        world.lapse(&["check", &world.file("policy.toml", policy)]).fails(1, cause);
    }
}

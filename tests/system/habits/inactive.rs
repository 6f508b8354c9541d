//! Inactive accounts are warned, and then erased unless they come back.

use super::*;

const SEEN: &str =
    "CREATE TABLE users (id int PRIMARY KEY, email text, seen timestamptz, locked bool, owes bool);
    INSERT INTO users SELECT n, n || '@example.org', '2020-01-01' FROM generate_series(1, 4) n;
    INSERT INTO users VALUES (5, '5@example.org', now()), (6, '6@example.org', NULL);
    CREATE TABLE tokens (user_id int REFERENCES users); INSERT INTO tokens SELECT id FROM users;";
const RULE: &str = "account.inactive = { clock = 'seen', after = '2 years' }\n";

fn policy(keys: &str) -> String {
    let datasets = [plain("users"), dataset("tokens", &["user_id users delete"], "revoke = true")];
    small_policy(&format!("account.disable.locked = true\n{keys}"), &datasets)
        .replace("'0d'", "'30d'")
}

impl World {
    /// Runs the job so many days from now, and gives how many accounts it has warned.
    async fn job_on_day(&self, day: u32) -> usize {
        self.move_clock(&format!("{day} days")).await;
        self.run_job("accounts").await;
        self.settle().await;
        self.claim_all("notification.requested").await
    }
}

#[tokio::test]
async fn the_inactive_are_warned_once_keep_their_access_and_go_unless_they_come_back() {
    let mail = "mail = { from = 'privacy@example.org', product = 'Forum', address = 'email' }\n";
    let owing = "account.refuse_if = [{ sql = 'owes', reason = 'Pay first.' }]";
    let (mut world, smtp) =
        (World::new(SEEN, &policy(&format!("{RULE}{mail}{owing}"))).await, Smtp::start());
    world.set("SMTP_URL", format!("smtp://127.0.0.1:{}", smtp.port));
    let _workers = world.start_all();
    world.sql("UPDATE users SET owes = true WHERE id = 4").await;

    assert_eq!((world.job_on_day(0).await, world.job_on_day(29).await), (3, 0));
    assert_mentions(&smtp.take(3).await[0].body, "To keep it, sign in to Forum");
    assert_eq!((world.count("tokens").await, world.count("users WHERE locked").await), (6, 0));
    world.sql("UPDATE users SET seen = now() WHERE id = 2").await;
    world.deliver(&cancel(3)).await;

    assert_eq!(world.job_on_day(31).await, 0);

    world.expect("account.erased", json!({ "account_id": "1" })).await;
    assert_eq!(
        (world.ids("users").await, world.count("lapse.warnings").await),
        ("2 3 4 5 6".into(), 0)
    );
    assert_eq!(world.receipt("account", "1")["deleted"]["users"], 1);
    assert_eq!(world.unclaimed("account.deletion_scheduled").await, 0);
    assert_eq!(world.job_on_day(800).await, 3);
}

#[tokio::test]
async fn the_brake_counts_them_and_those_who_wait_there_can_still_come_back_or_ask() {
    let world = World::new(SEEN, &policy(&format!("{RULE}brake.accounts_per_day = 0"))).await;
    let _workers = world.start_all();
    world.job_on_day(0).await;
    world.job_on_day(31).await;
    assert_eq!(
        listed(&world.lapse_json(&["brake", "list"]), &["id", "is_own"]),
        "1 false, 2 false, 3 false, 4 false"
    );
    assert_eq!(world.count("users WHERE locked").await, 0);

    world.sql("UPDATE users SET seen = now() WHERE id = 2").await;
    world.deliver(&request(3)).await;
    world.deliver(&hold("case", json!({ "account_id": 4 }))).await;
    world.lapse(&["brake", "release", "--reason", "checked", "--yes", "account"]).succeeds();

    world.expect("account.erased", json!({ "account_id": "1" })).await;
    world.settle().await;
    assert_eq!(
        (world.ids("users").await, world.ids("users WHERE locked").await),
        ("2 3 4 5 6".into(), "3".into())
    );
    assert_eq!(
        world.list("concat(id, state) FROM lapse.subjects").await,
        "1erased 2active 3scheduled 4scheduled"
    );
}

#[tokio::test]
async fn a_held_account_is_warned_like_any_other_and_can_come_back_until_the_release() {
    let world = World::new(SEEN, &policy(RULE)).await;
    let _workers = world.start_all();
    for (id, account) in [("a", 1), ("b", 2)] {
        world.deliver(&hold(id, json!({ "account_id": account }))).await;
    }
    assert_eq!(world.job_on_day(0).await, 4);
    world.job_on_day(31).await;
    assert_eq!((world.ids("users").await, world.count("tokens").await), ("1 2 5 6".into(), 4));

    world.sql("UPDATE users SET seen = now() WHERE id = 2").await;
    for id in ["a", "b"] {
        world.deliver(&release(id)).await;
    }
    world.job_on_day(32).await;

    assert_eq!(world.ids("users").await, "2 5 6");
}

#[tokio::test]
async fn a_new_rule_warns_nobody_for_a_day_and_removing_it_ends_the_warnings() {
    let world = World::new(SEEN, &policy("")).await;
    let _workers = world.start_all();
    world.lapse(&["setup", "--yes", "--policy", &world.file("new.toml", policy(RULE))]).succeeds();
    assert_eq!((world.job_on_day(0).await, world.job_on_day(2).await), (0, 4));

    world.set_up(&policy("")).succeeds();
    world.job_on_day(40).await;

    assert_eq!((world.count("users").await, world.count("lapse.warnings").await), (6, 0));
}

#[tokio::test]
async fn neither_a_ghost_nor_the_last_admin_goes_among_thousands_that_do() {
    let tables = "CREATE TABLE orgs (id int PRIMARY KEY); INSERT INTO orgs VALUES (1);
        CREATE TABLE users (id text PRIMARY KEY, seen bigint); INSERT INTO users VALUES ('ghost', 1500000000), ('new', 4000000000);
        INSERT INTO users SELECT 'u' || n, 1500000000 FROM generate_series(1, 2100) n;
        CREATE TABLE seats (org_id int REFERENCES orgs, user_id text REFERENCES users, is_admin bool, inviter text REFERENCES users);
        INSERT INTO seats VALUES (1, 'u1', true), (1, 'u2', true), (1, 'new', false);";
    let keys = format!(
        "{RULE}members = {{ dataset = 'seats', admin_if = 'is_admin', last_admin = 'refuse' }}"
    );
    let seats = dataset(
        "seats",
        &["org_id orgs delete", "user_id users delete", "inviter users detach ghost = 'ghost'"],
        "",
    );
    let policy = small_policy(
        &keys,
        &[dataset("users", &[], "clock_unit = 'seconds'"), plain("orgs"), seats],
    );
    let world = World::new(tables, &(policy + OPEN_BRAKE)).await;
    let _workers = world.start_all();

    for _ in 0..2 {
        world.run_job("accounts").await;
    }

    assert_eq!(world.ids("users").await, "ghost new u2");
}

#[tokio::test]
async fn a_new_owner_of_an_erased_id_gets_a_warning_and_a_grace_of_their_own() {
    let world = World::new(SEEN, &policy(RULE)).await;
    let _workers = world.start_all();
    world.job_on_day(0).await;
    world.job_on_day(31).await;
    world.sql("INSERT INTO users VALUES (1, 'new@example.org', now()); DELETE FROM tokens; DELETE FROM users WHERE id > 1").await;

    assert_eq!(
        (world.job_on_day(100).await, world.job_on_day(800).await, world.job_on_day(829).await),
        (0, 1, 0)
    );
    assert_eq!(world.ids("users").await, "1");
    world.job_on_day(831).await;
    assert_eq!(world.ids("users").await, "");
}

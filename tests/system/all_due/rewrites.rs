//! Live values that look as if Lapse had written them, and credentials that others link to by their secret.

use crate::support::*;

const KEYS: &str = "CREATE TABLE users (id int PRIMARY KEY); INSERT INTO users VALUES (1), (2);
    CREATE TABLE keys (id int PRIMARY KEY, user_id int NOT NULL REFERENCES users, token text UNIQUE, expires_at timestamptz, born date);
    INSERT INTO keys SELECT id, id, 'sk_' || md5(id::text), now() + interval '1 year', '1990-01-01' FROM users;";

async fn keys(calls: &str, link: &str, anonymize: &str) -> (World, Process) {
    let keys = dataset(
        "keys",
        &["user_id users delete"],
        &format!("revoke = true\nanonymize.{anonymize}"),
    );
    World::small(
        &format!("{KEYS}{calls}"),
        "",
        &[plain("users"), keys, dataset("calls", &[link], "")],
    )
    .await
}

const BY_ID: &str = "CREATE TABLE calls (id int PRIMARY KEY, key_id int REFERENCES keys); INSERT INTO calls VALUES (1, 1), (2, 2);";
const BY_TOKEN: &str = "CREATE TABLE calls (id int PRIMARY KEY, token text); INSERT INTO calls SELECT id, token FROM keys;";
const UNTOUCHED: &str =
    "keys WHERE token = 'sk_' || md5(id::text) AND expires_at > now() AND born = '1990-01-01'";

#[tokio::test]
async fn a_live_value_is_rewritten_though_it_looks_like_the_new_one_and_only_once() {
    for (rule, first) in [
        ("token.template = 'sk_{random}'", ""),
        ("token.template = '{random}'", "UPDATE keys SET token = md5('live') WHERE id = 1"),
        ("expires_at.value = 'now'", ""),
        ("born.value = 'now'", ""),
    ] {
        let (world, _workers) = keys(&format!("{BY_ID}{first}"), "key_id keys keep", rule).await;
        let before = world.all_rows().await;
        world.erase_now(1).await;
        let after = world.all_rows().await;

        assert_ne!(after, before, "{rule}");
        assert_eq!(world.ids(UNTOUCHED).await, "2", "{rule}");
        assert_eq!(
            (world.run_job("accounts").await["anonymized"].take(), world.all_rows().await),
            (json!(0), after)
        );

        world.sql("DELETE FROM calls").await;
        world.run_job("accounts").await;
        assert_eq!((&*world.ids("keys").await, world.count("lapse.rewrites").await), ("2", 0));
    }
}

#[tokio::test]
async fn a_trigger_that_puts_a_live_token_back_stops_the_erasure() {
    let undo = "CREATE FUNCTION undo() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN old; END';
        CREATE TRIGGER undo BEFORE UPDATE ON keys FOR EACH ROW EXECUTE FUNCTION undo()";
    let (world, _workers) =
        keys(&format!("{BY_ID}{undo}"), "key_id keys keep", "token.template = 'sk_{random}'").await;
    world.publish(&erase(1)).await;
    assert_mentions(
        world.dead_letter("accounts").await.reason(),
        "rows of `keys` stay as they are",
    );
    assert_eq!(world.unclaimed("account.erased").await, 0);
}

#[tokio::test]
async fn a_row_is_not_deleted_as_anonymized_because_it_looks_so() {
    let tables = "CREATE TABLE users (id int PRIMARY KEY);
        CREATE TABLE visits (token text, at timestamptz); INSERT INTO visits VALUES (md5('a'), now() - interval '2 years'), (md5('b'), now())";
    let keys = "clock = 'at'\nanonymize_after = '30d'\ndelete_after = '1y'\ndelete_only_anonymized = true\nanonymize.token.template = '{random}'";
    let (world, _workers) = World::small(
        tables,
        "jobs.only-delete = { schedule = 'daily', delete = ['visits'] }",
        &[plain("users"), dataset("visits", &[], keys)],
    )
    .await;

    assert_eq!(world.run_job("only-delete").await["deleted"], 0);
    let both = world.run_job("purge").await;

    assert_eq!((&both["anonymized"], &both["deleted"]), (&json!(1), &json!(1)));
    assert_eq!(world.list("token = md5('b') FROM visits").await, "true");
}

#[tokio::test]
async fn a_key_that_logs_name_by_its_token_is_revoked_and_they_are_still_found() {
    for rule in ["token = 'null'", "token.template = '{random}'"] {
        let (world, _workers) =
            keys(BY_TOKEN, "token keys delete references = 'token'", rule).await;
        world.deliver(&request(1)).await;
        assert_eq!([world.ids(UNTOUCHED).await, world.ids("calls").await], ["2", "1 2"]);
        assert_eq!(
            world.count("lapse.cut_links cut WHERE cut::text ~ md5('1')").await,
            0,
            "the ledger has the token"
        );

        world.deliver(&hold("case", json!({ "account_id": 1, "dataset": "calls" }))).await;
        world.run_job("accounts").await;
        assert_eq!(world.ids("calls").await, "1 2");

        world.publish(&release("case")).await;
        world.expect("account.erased", json!({})).await;
        assert_eq!([world.ids("keys").await, world.ids("calls").await], ["2", "2"]);
        assert_eq!(world.count("lapse.cut_links").await, 0);
    }
}

#[tokio::test]
async fn under_a_foreign_key_the_token_stays_with_a_warning_and_the_rest_is_rewritten() {
    let calls = BY_TOKEN.replace("token text", "token text REFERENCES keys (token)");
    let (world, _workers) =
        keys(&calls, "token keys delete", "token = 'null'\nanonymize.expires_at.value = 'now'")
            .await;
    assert_mentions(world.findings(), "revoking leaves `token` as it is");

    world.deliver(&request(1)).await;
    assert_eq!(world.ids(UNTOUCHED).await, "2");
    world.run_job("accounts").await;
    assert_eq!(world.ids("calls").await, "2");
}

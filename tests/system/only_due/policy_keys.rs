//! Keys that neither the COVIS AI policy nor the library's uses.

use crate::support::*;

async fn forum() -> World {
    let tables = "
        CREATE TABLE members (id integer PRIMARY KEY, handle text UNIQUE, bio text, off boolean,
                              seen timestamptz, joined timestamptz, staff boolean);
        CREATE TABLE api_keys (id integer PRIMARY KEY, member_id integer, secret text);
        CREATE TABLE api_calls (id integer, key_id integer REFERENCES api_keys);
        CREATE TABLE mentions (id integer, handle text);
        INSERT INTO members VALUES
            (1, 'idle', 'x', false, '2001-01-01', '2001-01-01', false),
            (2, 'active', 'x', false, now(), '2001-01-01', false),
            (3, 'never came', 'x', false, NULL, '2001-01-01', false),
            (4, 'just joined', 'x', false, NULL, now(), false),
            (5, 'idle staff', 'x', false, '2001-01-01', '2001-01-01', true);
        INSERT INTO api_keys SELECT id, id, 'secret' FROM members;
        INSERT INTO api_calls VALUES (1, 2);
        INSERT INTO mentions SELECT id * 10, handle FROM members";
    let policy = r#"
        format = 1
        account = { dataset = "members", grace = "0 days", disable = { off = true } }
        jobs.idle = { schedule = "daily", anonymize = ["members"] }
        jobs.erase = { schedule = "daily", erase = "accounts" }

        [datasets.members]
        clock = ["seen", "joined"]
        anonymize_after = "2 years"
        expire_if = "NOT staff -- they may come back"
        anonymize = { bio = "null" }

        [datasets.api_keys]
        links = [{ column = "member_id", to = "members", on_delete = "delete" }]
        revoke = true
        anonymize = { secret = "null" }

        [datasets.api_calls]
        links = [{ column = "key_id", to = "api_keys", on_delete = "keep" }]

        [datasets.mentions]
        links = [{ column = "handle", to = "members", references = "handle", on_delete = "delete" }]"#;
    World::new(tables, policy).await
}

#[tokio::test]
async fn anonymizing_an_idle_account_also_disables_it_and_revokes_its_credentials() {
    let world = forum().await;
    let _workers = world.start_all();

    world.run_job("idle").await;

    assert_eq!(world.ids("members WHERE bio IS NULL AND off").await, "1 3");
    assert_eq!(world.ids("members WHERE bio = 'x' AND NOT off").await, "2 4 5");
    assert_eq!(world.ids("api_keys").await, "2 4 5");
    assert_eq!(world.count("mentions").await, 5);
}

#[tokio::test]
async fn a_credential_that_a_kept_row_links_to_is_made_useless_instead() {
    let world = forum().await;
    let _accounts = world.start("accounts");

    world.deliver(&request(2)).await;

    assert_eq!(world.ids("api_keys WHERE secret IS NOT NULL").await, "1 3 4 5");
    assert_eq!(world.list("key_id FROM api_calls").await, "2");
}

#[tokio::test]
async fn erasures_and_holds_follow_a_link_to_a_column_that_is_not_the_key() {
    let world = forum().await;
    let _workers = world.start_all();
    world.deliver(&hold("case", json!({ "account_id": 3 }))).await;
    world.deliver(&request(1)).await;
    world.deliver(&request(3)).await;

    world.run_job("erase").await;

    assert_eq!(world.ids("members").await, "2 3 4 5");
    assert_eq!(world.ids("mentions").await, "20 30 40 50");
}

//! Ids, addresses, prefixes and times that are equal, or nearly so.

use crate::support::*;

const CASELESS: &str = "CREATE EXTENSION citext;
    CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false);";

async fn keyed(key: &str, link: &str, rows: &str) -> (World, Process) {
    let tables = format!(
        "{CASELESS} CREATE TABLE users (id {key} PRIMARY KEY);
         CREATE TABLE notes (id int PRIMARY KEY, user_id {link}, at timestamptz DEFAULT '2020-01-01'); {rows}"
    );
    let notes =
        dataset("notes", &["user_id users delete"], "clock = 'at'\ndelete_after = '90 days'");
    World::small(&tables, "account.prefix = 'users/{id}/'", &[plain("users"), notes]).await
}

const SAM_AND_KIM: &str = "INSERT INTO users VALUES ('Sam'), ('Kim'); INSERT INTO notes VALUES (1, 'Sam'), (2, 'SAM'), (3, 'Kim')";
const CASELESS_KEYS: [(&str, &str); 4] = [
    ("text COLLATE caseless", "text REFERENCES users"),
    ("text COLLATE caseless", "text COLLATE \"C\""),
    ("citext", "citext REFERENCES users"),
    ("citext", "text"),
];

#[tokio::test]
async fn a_hold_and_an_order_cover_every_spelling_that_the_key_takes_for_equal() {
    for (key, link) in CASELESS_KEYS {
        let (world, _workers) = keyed(key, link, SAM_AND_KIM).await;
        world.deliver(&hold("case", json!({ "account_id": "sam" }))).await;
        world.run_job("purge").await;
        world
            .deliver(&order("order", "keep_at_least", "99 years", json!({ "account_id": "sAm" })))
            .await;
        world.deliver(&release("case")).await;
        world.run_job("purge").await;
        assert_eq!(world.ids("notes").await, "1 2", "{key}, {link}");
    }
}

#[tokio::test]
async fn an_erasure_and_its_cancellation_may_spell_the_id_differently() {
    for (key, link) in CASELESS_KEYS {
        let (world, _workers) = keyed(key, link, SAM_AND_KIM).await;
        world.put_files(["users/Sam/cv", "users/Kim/cv"]);
        for event in [request("kim"), cancel("KIM"), request("sam")] {
            world.deliver(&event).await;
        }
        world.run_job("accounts").await;
        assert_eq!(
            [world.ids("notes").await, world.files()],
            ["3", "users/Kim/cv"],
            "{key}, {link}"
        );
        assert_eq!(world.receipt("account", "saM")["deleted"], json!({ "notes": 2, "users": 1 }));
    }
}

#[tokio::test]
async fn a_caseless_child_does_not_make_two_accounts_one() {
    let rows = "INSERT INTO users VALUES ('Sam'), ('sam'); INSERT INTO notes VALUES (1, 'Sam'), (2, 'sam')";
    let (world, _workers) = keyed("text", "text COLLATE caseless", rows).await;
    world.erase_account("sam").await;
    assert_eq!(world.ids("notes").await, "1");
}

#[tokio::test]
async fn a_uuid_column_finds_a_text_key_however_that_spells_it() {
    for id in ["A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11", "a0eebc999c0b4ef8bb6d6bb9bd380a11"] {
        let rows = format!(
            "INSERT INTO users VALUES ('{id}'), ('system'); INSERT INTO notes VALUES (1, '{id}'), (2, gen_random_uuid())"
        );
        let (world, _workers) = keyed("text", "uuid", &rows).await;
        world.deliver(&hold("case", json!({ "account_id": id }))).await;
        world.run_job("purge").await;
        assert_eq!(world.ids("notes").await, "1");

        world.deliver(&release("case")).await;
        world.sql("INSERT INTO notes VALUES (3, gen_random_uuid())").await;
        world.erase_account("system").await;
        world.erase_account(id).await;
        world.sql(&format!("INSERT INTO notes VALUES (4, '{id}')")).await;
        world.run_job("accounts").await;
        assert_eq!(world.ids("notes").await, "3");
    }
}

async fn mails(addresses: [&str; 2], link_keys: &str) -> (World, Process) {
    let [first, second] = addresses;
    let tables = format!(
        "CREATE TABLE users (id int PRIMARY KEY, email text); INSERT INTO users VALUES (1, '{first}'), (2, '{second}'), (3, 'kim@x.org');
         CREATE TABLE mails (id int PRIMARY KEY, email text);
         INSERT INTO mails VALUES (1, '{first}'), (2, '{second}'), (3, 'kim@x.org'), (4, 'SAM@x.org')"
    );
    let mails =
        dataset("mails", &[&format!("email users delete references = 'email'{link_keys}")], "");
    World::small(
        &tables,
        "accept.remains.mails.email = 'its link may heed letter case'",
        &[dataset("users", &[], "anonymize.email = 'null'"), mails],
    )
    .await
}

#[tokio::test]
async fn what_two_accounts_share_goes_with_the_last_of_them() {
    for (addresses, keys, after_first, after_both) in [
        (["sam@x.org", "Sam@x.org"], ", ignore_case = true", "2 3 4", "3"),
        (["sam@x.org", "sam@x.org"], "", "1 2 3 4", "3 4"),
    ] {
        let (world, _workers) = mails(addresses, keys).await;
        world.erase_now(1).await;
        assert_eq!([world.ids("users").await, world.ids("mails").await], ["2 3", after_first]);
        world.erase_now(2).await;
        assert_eq!(world.ids("mails").await, after_both);

        let (world, _workers) = mails(addresses, keys).await;
        world.deliver(&request(1)).await;
        world.deliver(&request(2)).await;
        world.run_job("accounts").await;
        assert_eq!(world.ids("mails").await, after_both, "when both go at once");
    }
}

fn prefixes(account: &str, workspace: &str) -> String {
    let keys = format!("account.prefix = '{account}'\nworkspace.prefix = '{workspace}'");
    small_policy(&keys, &[plain("orgs"), plain("users")])
}

#[tokio::test]
async fn prefixes_that_can_contain_one_another_are_an_error() {
    for (key, account, workspace, is_error) in [
        ("text", "files/{id}/", "files/orgs/{id}/", true),
        ("text", "files/{id}/", "files/org-{id}/", true),
        ("int", "files/1{id}/", "files/{id}/", true),
        ("int", "files/7/{id}/", "files/{id}/", true),
        ("int", "files/{id}/", "files/orgs/{id}/", false),
        ("text", "files/user-{id}/", "files/org-{id}/", false),
        ("text", "users/{id}/", "orgs/{id}/", false),
    ] {
        let world = World::before_setup(&format!(
            "CREATE TABLE orgs (id int PRIMARY KEY); CREATE TABLE users (id {key} PRIMARY KEY)"
        ))
        .await;
        let outcome = world.set_up(&prefixes(account, workspace));
        assert_eq!(
            outcome.errors().contains("which is another subject's"),
            is_error,
            "{account}, {workspace}"
        );
    }
}

#[tokio::test]
async fn under_such_a_policy_only_the_folder_that_could_swallow_another_stays() {
    let policy = prefixes("files/{id}/", "files/orgs/{id}/");
    let world = World::new(ORGS_AND_USERS, &policy).await;
    world.sql("ALTER TABLE users ALTER id TYPE text; INSERT INTO users VALUES ('orgs')").await;
    assert_mentions(world.set_up(&policy).errors(), "warning: with some id");
    let _workers = world.start_all();
    world.put_files(["files/orgs/1/contract", "files/1/cv"]);

    world.publish(&erase("orgs")).await;
    world.until("EXISTS (SELECT FROM lapse.objects WHERE last_error ~ 'can contain')").await;
    world.erase_now(1).await;

    assert_eq!(
        (&*world.files(), world.unclaimed("account.erased").await),
        ("files/orgs/1/contract", 0)
    );
}

#[tokio::test]
async fn times_that_differ_below_a_microsecond_are_a_tie_and_keep_the_data() {
    let (world, _workers) =
        World::small(ORGS_AND_USERS, "", &[plain("orgs"), plain("users")]).await;
    let at = |nanoseconds: &str, event| {
        with(event, "time", json!(format!("2026-01-01T00:00:00.123456{nanoseconds}Z")))
    };
    world
        .deliver(&at(
            "789",
            order("order", "keep_at_least", "10 years", json!({ "account_id": 1 })),
        ))
        .await;
    world.deliver(&at("789", hold("case", json!({ "account_id": 2 })))).await;

    for nanoseconds in ["789", "999"] {
        world.refused(&at(nanoseconds, withdraw("order"))).await;
        world.refused(&at(nanoseconds, release("case"))).await;
    }

    for account in 1..=3 {
        world.deliver(&request(account)).await;
    }
    world.run_job("accounts").await;
    assert_eq!(world.ids("users").await, "1 2");
}

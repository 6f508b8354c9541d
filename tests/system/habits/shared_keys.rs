//! One key with two fates, and addresses that are nobody's or several people's.

use super::*;

fn secrets(key: &str) -> (String, [String; 2]) {
    let tables = format!(
        "{PEOPLE} CREATE TABLE secrets (id int PRIMARY KEY, owner int {key}, kind text, CHECK (kind <> 'private' OR owner IS NOT NULL));
         INSERT INTO secrets VALUES (1, 1, 'private'), (2, 1, 'shared'), (3, 2, 'private'), (4, 3, 'shared');"
    );
    (
        tables,
        [
            people(),
            dataset(
                "secrets",
                &[
                    "owner users delete when.kind = 'private'",
                    "owner users detach when.kind = 'shared'",
                ],
                "",
            ),
        ],
    )
}

const SECRETS: &str = "concat(id, ':', owner) FROM secrets";

#[tokio::test]
async fn each_row_of_one_key_gets_its_own_fate() {
    for key in ["REFERENCES users", "REFERENCES users ON DELETE CASCADE", ""] {
        let (tables, datasets) = secrets(key);
        let (world, _workers) = World::small(&tables, "guard = true", &datasets).await;
        assert!(!world.findings().contains("`when`"));

        world.erase_as_planned("1").await;

        assert_eq!(
            (world.list(SECRETS).await, world.ids("users").await),
            ("2: 3:2 4:3".to_owned(), "2 3".to_owned())
        );
        world.sql("INSERT INTO secrets VALUES (5, 2, 'team'), (6, 3, NULL), (7, NULL, 'other'), (8, 3, 'Birch Marsh')").await;
        assert_mentions(
            world.findings(),
            "no `when` covers some rows of `secrets.owner`, like 5 (kind = team), 6 (kind = NULL), 8 (kind = ...)\n",
        );
    }
}

#[tokio::test]
async fn a_row_that_no_when_covers_stops_its_parent_and_no_cascade_takes_it() {
    let (tables, datasets) = secrets("REFERENCES users ON DELETE CASCADE");
    let tables = tables + "INSERT INTO secrets VALUES (5, 2, NULL)";
    assert_eq!(
        Trial::new(&tables, "", &datasets).await.findings(&["account", "2"]).await,
        "stopped secrets"
    );
    let (world, _workers) = World::small(&tables, "", &datasets).await;
    assert_mentions(world.lapse(&["plan", "account", "2"]).succeeds(), "no `when` covers them");
    for account in [1, 2] {
        world.deliver(&request(account)).await;
    }

    assert_mentions(
        world.fail_job("accounts").await,
        "no link's `when` covers some rows of `secrets.owner`",
    );

    assert_eq!(
        (world.list(SECRETS).await, world.claim_all("account.erased").await),
        ("2: 4:3 5:2".to_owned(), 1)
    );
    world.sql("UPDATE secrets SET kind = 'shared' WHERE id = 5").await;
    world.erase_account("2").await;
    assert_eq!(
        (world.list(SECRETS).await, world.ids("users").await),
        ("2: 4:3 5:".to_owned(), "3".to_owned())
    );
}

#[tokio::test]
async fn an_optional_link_takes_the_subjects_rows_and_calls_no_strangers_an_orphan() {
    let tables = format!(
        "{PEOPLE} CREATE TABLE invites (id int PRIMARY KEY, email text); INSERT INTO invites VALUES (1, 'alder@example.org'), (2, 'stranger@example.org')"
    );
    let datasets = [
        people(),
        dataset("invites", &["email users delete references = 'email', optional = true"], ""),
    ];
    let (world, _workers) = World::small(&tables, "", &datasets).await;

    world.erase_as_planned("1").await;

    assert_eq!(world.ids("invites").await, "2");
    world
        .set_up(&small_policy("", &datasets).replace("optional = true", "optional = false"))
        .succeeds();
    assert_mentions(world.lapse(&["audit"]).fails(1, "finding").output(), "orphan");
}

#[tokio::test]
async fn the_rows_of_a_new_account_with_the_same_address_survive() {
    let tables = "CREATE TABLE users (id int PRIMARY KEY, email text, closed timestamptz); CREATE UNIQUE INDEX ON users (email) WHERE closed IS NULL;
        CREATE TABLE letters (id int PRIMARY KEY, addressee text, copies text[]); INSERT INTO users VALUES (1, 'a@example.org')";
    for keys in ["references = 'email'", "references = 'email', ignore_case = true"] {
        let letters = dataset(
            "letters",
            &[&format!("addressee users delete {keys}"), &format!("copies users detach {keys}")],
            "",
        );
        let (world, _workers) =
            World::small(tables, "account.disable.closed = 'now'", &[plain("users"), letters])
                .await;
        world.deliver(&request(1)).await;
        world.sql("INSERT INTO users VALUES (2, 'a@example.org'); INSERT INTO letters VALUES (1, 'a@example.org', NULL), (2, NULL, '{a@example.org}')").await;
        let letters = "concat(id, copies) FROM letters";

        world.run_job("accounts").await;

        assert_eq!(
            (world.ids("users").await, world.list(letters).await),
            ("2".to_owned(), "1 2{a@example.org}".to_owned())
        );
        world.erase_account("2").await;
        assert_eq!(world.list(letters).await, "2{}");
    }
}

//! The application's migrations, after which the same names and ids mean something else.

use crate::support::*;

const NUMBERED: &str = "CREATE TABLE users (id int PRIMARY KEY, number int NOT NULL UNIQUE); INSERT INTO users VALUES (1, 2), (2, 1);
    CREATE TABLE notes (id int PRIMARY KEY, owner int NOT NULL CONSTRAINT link REFERENCES users (number));
    INSERT INTO notes VALUES (10, 2), (20, 1)";

fn numbered(user_keys: &str, link_keys: &str) -> [String; 2] {
    [
        dataset("users", &[], user_keys),
        dataset("notes", &[format!("owner users delete {link_keys}").trim()], ""),
    ]
}

#[tokio::test]
async fn what_setup_inferred_does_not_shift_until_the_policy_says_which_it_means() {
    for (migration, fix, chosen) in [
        (
            "ALTER TABLE notes DROP CONSTRAINT link",
            "`references = [\"number\"]`",
            numbered("", "references = 'number'"),
        ),
        (
            "ALTER TABLE users DROP CONSTRAINT users_pkey, ADD PRIMARY KEY (number)",
            "`key = [\"id\"]`",
            numbered("key = 'id'", ""),
        ),
    ] {
        let (world, _workers) = World::small(NUMBERED, "", &numbered("", "")).await;
        world.deliver(&request(1)).await;
        world.sql(migration).await;
        world.deliver(&hold("case", json!({ "account_id": 2 }))).await;

        assert_mentions(world.fail_job("accounts").await, fix);
        world.set_up(&small_policy("", &numbered("", ""))).fails(1, fix);
        assert_eq!(world.ids("notes").await, "10 20");

        world.set_up(&small_policy("", &chosen)).succeeds();
        world.run_job("accounts").await;
        assert_eq!([world.ids("users").await, world.ids("notes").await], ["2", "20"]);
        world.lapse(&["verify"]).succeeds();
    }
}

#[tokio::test]
async fn a_new_table_that_hides_the_one_of_the_same_name_is_drift() {
    let world = World::before_setup(&format!("CREATE SCHEMA front; {NUMBERED}")).await;
    world
        .sql(&format!(
            "ALTER ROLE lapse IN DATABASE {} SET search_path = front, public",
            world.name
        ))
        .await;
    world.set_up(&small_policy("", &numbered("", ""))).succeeds();
    let _workers = world.start_all();
    world.deliver(&request(1)).await;
    world.sql("CREATE TABLE front.notes (LIKE public.notes INCLUDING ALL); GRANT ALL ON front.notes TO lapse").await;

    assert_mentions(world.fail_job("accounts").await, "was set up as the table public.notes");
    assert_eq!(world.ids("users").await, "1 2");
}

#[tokio::test]
async fn waiting_objects_and_what_holds_them_survive_a_renamed_dataset() {
    let tables = "CREATE TABLE users (id int PRIMARY KEY, photo text); INSERT INTO users VALUES (1, 'a.jpg'), (2, 'b.jpg')";
    let datasets = [dataset("users", &[], "table = 'users'\nfiles = ['photo']")];
    let (world, _workers) = World::small(tables, "", &datasets).await;
    world.put_files(["a.jpg", "b.jpg"]);
    world.toggle_store();
    world.publish_all([erase(1), erase(2)], None).await;
    world.until("count(*) = 2 FROM lapse.objects WHERE attempts > 0").await;

    let renamed = small_policy("", &datasets)
        .replace("datasets.users", "datasets.people")
        .replace("dataset = 'users'", "dataset = 'people'");
    world.set_up(&renamed).succeeds();
    world.run_job("accounts").await;
    assert_eq!(world.unclaimed("account.erased").await, 0);

    world.deliver(&hold("case", json!({ "account_id": 2 }))).await;
    world.toggle_store();
    world.expect("account.erased", json!({ "account_id": "1" })).await;
    assert_eq!(world.files(), "b.jpg");
}

const LOGGED: &str =
    "CREATE TABLE users (id int PRIMARY KEY); INSERT INTO users VALUES (1), (2), (3);
    CREATE TABLE logs (id int PRIMARY KEY, user_id int); INSERT INTO logs VALUES (2, 2), (3, 3)";
const TO_UUID: &str = "ALTER TABLE users ALTER id TYPE uuid USING md5(id::text)::uuid;
    ALTER TABLE logs ALTER user_id TYPE uuid USING md5(user_id::text)::uuid";

fn logged() -> [String; 2] {
    [plain("users"), dataset("logs", &["user_id users delete"], "")]
}

#[tokio::test]
async fn an_erasure_carries_on_where_a_new_type_leaves_its_id_as_it_was() {
    for (new_type, is_drift) in [("bigint", false), ("text", true)] {
        let (world, _workers) = World::small(LOGGED, "", &logged()).await;
        world.deliver(&request(2)).await;
        world.sql(&format!("ALTER TABLE users ALTER id TYPE {new_type}; ALTER TABLE logs ALTER user_id TYPE {new_type}")).await;
        if is_drift {
            assert_mentions(world.fail_job("accounts").await, "were set up as numbers");
            world.set_up(&small_policy("", &logged())).succeeds();
        }
        world.run_job("accounts").await;
        assert_eq!([world.ids("users").await, world.ids("logs").await], ["1 3", "3"]);
    }
}

#[tokio::test]
async fn ids_that_a_new_key_has_lost_stop_nobody_else_and_are_never_called_erased() {
    let to_text = TO_UUID.replace("uuid", "text");
    for migration in [TO_UUID, &to_text] {
        let (world, _workers) = World::small(LOGGED, "", &logged()).await;
        world.erase_now(1).await;
        world.deliver(&request(2)).await;
        world.sql(migration).await;
        world.set_up(&small_policy("", &logged())).succeeds();

        assert_mentions(
            &world.expect("erasure.stopped", json!({ "account_id": "2" })).await["reason"],
            "since the key changed",
        );
        world.run_job("accounts").await;
        assert_eq!(
            (world.unclaimed("account.erased").await, &*world.ids("logs").await),
            (0, "2 3")
        );
        assert_eq!(world.receipt("account", "1")["status"], "erased");

        world.erase_account(&world.list("user_id FROM logs WHERE id = 2").await).await;
        world.lapse(&["erasure", "dismiss", "account", "2", "--reason", "asked again"]).succeeds();
        world.run_job("accounts").await;
        assert_eq!((world.unclaimed("account.erased").await, &*world.ids("logs").await), (0, "3"));
        for command in ["audit", "verify"] {
            world.lapse(&[command]).succeeds();
        }
    }
}

#[tokio::test]
async fn an_erasure_that_only_waits_for_a_participant_ends_under_a_new_key() {
    let (world, _workers) = World::small(LOGGED, SEARCH, &logged()).await;
    world.publish(&erase(1)).await;
    let asked = world.expect("participant.erasure_requested", json!({})).await;
    world.sql(TO_UUID).await;
    world.set_up(&small_policy(SEARCH, &logged())).succeeds();

    world.publish(&confirm(&asked)).await;

    world.expect("account.erased", json!({ "account_id": "1" })).await;
    assert_eq!(world.count("users").await, 2);
}

#[tokio::test]
async fn setup_refuses_a_key_under_which_an_order_or_a_setting_would_name_nothing() {
    let tables = format!(
        "{ORGS_AND_USERS} CREATE TABLE docs (id int PRIMARY KEY, org_id text, at timestamptz DEFAULT now() - interval '2 years')"
    );
    let datasets =
        [plain("orgs"), plain("users"), dataset("docs", &["org_id orgs delete"], BY_SETTING)];
    let (world, _workers) = World::small(&tables, SETTING, &datasets).await;
    world.deliver(&order("old", "keep_at_least", "7 years", json!({ "workspace_id": 1 }))).await;
    world.deliver(&choose(1, "s", "7 years")).await;
    world.sql("ALTER TABLE orgs ALTER id TYPE text USING id + 100; INSERT INTO docs VALUES (1, 101), (2, 102)").await;
    let file = world.file("policy.toml", small_policy(SETTING, &datasets));
    let set_up =
        |flags: &[&str]| world.lapse(&[&["setup", "--yes", "--policy", &file], flags].concat());

    world.fail_job("purge").await;
    set_up(&["--forget-lost-settings"]).fails(1, "1 id(s) of holds or orders");
    world.deliver(&withdraw("old")).await;
    set_up(&[]).fails(1, "the settings of 1 workspace(s)");
    world.deliver(&choose(101, "s", "7 years")).await;
    set_up(&["--forget-lost-settings"]).succeeds();

    world.run_job("purge").await;
    assert_eq!(world.ids("docs").await, "1");
    world.lapse(&["verify"]).succeeds();
}

/// PostgreSQL would fail the trigger in each session that has run it before.
#[tokio::test]
async fn a_trigger_still_works_for_running_workers_after_a_column_has_changed_its_type() {
    let tables = "CREATE TABLE users (id int PRIMARY KEY); INSERT INTO users SELECT generate_series(1, 13);
        CREATE TABLE notes (id int PRIMARY KEY, user_id int REFERENCES users); INSERT INTO notes SELECT id, id FROM users;
        CREATE FUNCTION look() RETURNS trigger LANGUAGE plpgsql AS $$
        BEGIN IF OLD.id < 0 THEN RAISE 'odd'; END IF; RETURN NULL; END $$;
        CREATE TRIGGER look AFTER DELETE ON notes FOR EACH ROW EXECUTE FUNCTION look()";
    let datasets = [plain("users"), dataset("notes", &["user_id users delete"], "")];
    let (world, _workers) = World::small(tables, "", &datasets).await;
    for (round, new_type) in [(0, "bigint"), (4, "numeric"), (8, "int")] {
        for account in round + 1..=round + 4 {
            world.erase_account(&account.to_string()).await;
        }
        world.sql(&format!("ALTER TABLE notes ALTER id TYPE {new_type}")).await;
    }
    assert_eq!(world.claim_all("erasure.stopped").await, 0);
    assert_eq!(world.ids("notes").await, "13");
}

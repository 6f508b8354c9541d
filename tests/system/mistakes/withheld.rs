//! Secrets, holds and confidential records stay out of an extract, and so do their copies.

use super::*;

const PAST: &str = "CREATE TABLE past (id serial PRIMARY KEY, kind text, row_id int, changed text[], earlier jsonb);
    CREATE FUNCTION remember() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN
        INSERT INTO past (kind, row_id, changed, earlier) VALUES (tg_table_name, old.id,
            ARRAY(SELECT key FROM jsonb_each(to_jsonb(new)) WHERE value IS DISTINCT FROM to_jsonb(old) -> key), to_jsonb(old));
        RETURN NULL; END $$;";

#[tokio::test]
async fn a_column_is_left_out_by_its_name_or_its_values_and_the_line_that_is_given_puts_it_in() {
    let names = "pw_hash remember_digest mfa_seed two_factor_key signing_key encryption_key stripe_key jwt reset_code sessionId security_answer cookie";
    let columns = String::from_iter(
        names.split(' ').map(|name| format!("ADD \"{name}\" text DEFAULT 'SECRET', ")),
    );
    let tables = format!(
        "{PEOPLE} ALTER TABLE users {columns} ADD pin int DEFAULT 77177, ADD token_count int DEFAULT 3, ADD postal_code text DEFAULT 'N1',
            ADD litigation_hold boolean, ADD x text DEFAULT '$2b$12$SECRETSECRETSECRET', ADD bio text DEFAULT 'see /r/Zk3u9XqLw7RtB2mN4ySECRET today';
        UPDATE users SET x = 'SECRET' WHERE id = 1; UPDATE users SET bio = 'a gardener' WHERE id > 1"
    );
    let world = World::new(&tables, &small_policy("", &[people()])).await;
    let copy = world.extract("1");
    let user = json!({ "id": 1, "email": "alder@example.org", "name": "Alder Quill", "token_count": 3, "postal_code": "N1", "bio": "see (left out) today" });
    assert_eq!(copy.rows("users"), json!([user]));

    let said =
        world.lapse_json(&["extract", "account", "1", "--output", &world.file("copy.zip", "")]);
    let lines = said["left_out"]
        .as_array()
        .unwrap()
        .iter()
        .map(|own| own["line"].as_str().unwrap().replace("datasets.users.", "") + "\n");
    world.set_up(&small_policy("", &[people() + &String::from_iter(lines)])).succeeds();
    let copy = world.extract("1");
    assert_eq!((copy.text().matches("SECRET").count(), &*copy.warnings), (14, ""));
}

#[tokio::test]
async fn history_is_out_unless_the_policy_puts_it_in_and_then_has_no_copy_of_what_is_withheld() {
    let tables = format!(
        r#"{PEOPLE}{PAST} ALTER TABLE users ADD encrypted_password text DEFAULT 'SECRET', ADD frozen boolean NOT NULL DEFAULT false;
        CREATE TABLE keys (id int PRIMARY KEY, user_id int REFERENCES users, value text); INSERT INTO keys VALUES (1, 1, 'SECRET');
        CREATE TABLE scores (LIKE keys INCLUDING ALL); INSERT INTO scores TABLE keys;
        CREATE TRIGGER remember AFTER UPDATE ON users FOR EACH ROW EXECUTE FUNCTION remember();
        CREATE TRIGGER remember AFTER UPDATE ON keys FOR EACH ROW EXECUTE FUNCTION remember();
        CREATE TRIGGER remember AFTER UPDATE ON scores FOR EACH ROW EXECUTE FUNCTION remember();
        UPDATE keys SET id = id; UPDATE scores SET id = id; UPDATE users SET name = 'Alder Ash' WHERE id = 1;
        CREATE TABLE versions (id serial PRIMARY KEY, kind text DEFAULT 'users', row_id int DEFAULT 1, object text);
        INSERT INTO versions (object) VALUES ('{{"name": "JSON", "encryptedPassword": "SECRET", "frozen": true}}'),
            (E'---\nencrypted_password: |\n  SECRET\nfrozen:\n- false\n- true\nname: YAML\n'), ('"{{\"api_token\": \"SECRET\"}}"'),
            (E'- name: encrypted_password\n  text: SECRET'), ('/reset?a=1&token=SECRET'), ('a:1:{{s:8:"password";s:6:"SECRET";}}'),
            ('{{"changes": [{{"field": "frozen", "new": true}}]}}'), ('<password>SECRET</password>')"#
    );
    let policy = |extract: &str| {
        let datasets = [
            people() + "hold_flag = 'frozen'\n",
            dataset("keys", &[OWN], "revoke = true\nanonymize.value = 'null'"),
            dataset("scores", &[OWN], "extract = false"),
            dataset(
                "past",
                &[&about("users", "delete"), &about("keys", "delete"), &about("scores", "delete")],
                extract,
            ),
            dataset("versions", &[&about("users", "delete")], extract),
        ];
        small_policy("", &datasets)
    };
    let world = World::new(&tables, &policy("")).await;
    let _workers = world.start_all();
    world.deliver(&hold("case", json!({ "account_id": 1 }))).await;
    world.until("frozen FROM users WHERE id = 1").await;
    let copy = world.extract("1");
    assert_eq!(copy.ids(), "users:1");
    assert_mentions(&copy.warnings, "datasets.past.extract = true");

    world.set_up(&policy("extract = true")).succeeds();
    let copy = world.extract("1");
    copy.lacks(&["SECRET", "frozen", "- true", "scores"]);
    assert_eq!(copy.ids(), "past:3 users:1 versions:1,2,3,4,5,6,7,8");
    for kept in [
        "Alder Quill",
        r#"{\"name\": \"JSON\"}"#,
        r"(left out)\nname: YAML",
        "/reset?a=1&(left out)",
    ] {
        assert_mentions(copy.text(), kept);
    }
}

#[tokio::test]
async fn no_link_mention_count_or_setting_gives_away_what_is_withheld() {
    let tables = format!(
        r"{PEOPLE} ALTER TABLE users ADD probes_count int DEFAULT 1, ADD feed_count int DEFAULT 2;
        CREATE TABLE sessions (key text PRIMARY KEY, user_id int REFERENCES users, ends timestamptz); INSERT INTO sessions VALUES ('SECRET-1', 1);
        CREATE TABLE visits (id int PRIMARY KEY, user_id int REFERENCES users, via text REFERENCES sessions, page text); INSERT INTO visits VALUES (1, 1, 'SECRET-1', 'to SECRET-1 now');
        CREATE TABLE probes (id int PRIMARY KEY, user_id int REFERENCES users); INSERT INTO probes VALUES (1, 1);
        CREATE TABLE fraud_cases (id int PRIMARY KEY, user_id int REFERENCES users); INSERT INTO fraud_cases VALUES (1, 1);
        CREATE TABLE feed (id int PRIMARY KEY, user_id int REFERENCES users, kind text, row_id int, scan text);
        INSERT INTO feed VALUES (1, 1, 'probes', 1, 'a'), (2, 1, 'App\Probe', 1, 'b'), (3, 1, 'legal_hold.applied', NULL, NULL), (4, 1, 'posts', 1, 'c');
        CREATE TABLE likes (id int PRIMARY KEY, feed_id int REFERENCES feed); INSERT INTO likes VALUES (1, 1), (4, 4);
        CREATE TABLE options (id int PRIMARY KEY, user_id int REFERENCES users, meta_key text, meta_value text);
        INSERT INTO options VALUES (1, 1, 'session_tokens', 'SECRET'), (2, 1, 'theme', 'dark')"
    );
    let datasets = [
        people(),
        dataset("sessions", &[OWN], "revoke = true\nanonymize.ends.value = 'now'"),
        dataset("visits", &[OWN, "via sessions detach"], ""),
        dataset("probes", &["user_id users keep"], "confidential = true"),
        dataset("fraud_cases", &[OWN], ""),
        dataset("feed", &[OWN, &about("probes", "detach")], "files = ['scan']"),
        dataset("likes", &["feed_id feed delete"], ""),
        dataset("options", &[OWN], ""),
    ];
    let world = World::new(&tables, &small_policy("", &datasets)).await;
    world.put_files(["a", "b", "c"]);
    let copy = world.extract("1");
    assert_eq!(
        [copy.ids(), copy.files()],
        ["feed:4 likes:4 options:2 users:1 visits:1", "files/c"]
    );
    copy.lacks(&["SECRET", "robe", "fraud", "legal"]);
    for kept in ["feed_count", "to (left out) now", "theme", "dark"] {
        assert_mentions(copy.text(), kept);
    }
    assert_mentions(&copy.warnings, "datasets.fraud_cases.confidential = false");
}

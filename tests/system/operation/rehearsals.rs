//! `lapse rehearse`: what it finds, and that its fixes work.

mod limits;
mod values;

use crate::support::*;

const FIRST: &[&str] = &["account", "1"];
const ROOMS: &str = "CREATE TABLE rooms (id int PRIMARY KEY, user_id int REFERENCES users); INSERT INTO rooms VALUES (1, 1), (2, 2);";

async fn trial(tables: &str, keys: &str, datasets: &[String]) -> Trial {
    Trial::new(&format!("{PEOPLE}{tables}"), keys, &[&[people()], datasets].concat()).await
}

async fn finds_and_fixes(mut trial: Trial, subject: &[&str], expected: &str) -> Value {
    let report = trial.rehearse(subject).await;
    assert_eq!(listed(&of_subjects(&report), &["kind", "place"]), expected, "{report:#}");
    trial.apply_fixes(&report);
    assert_eq!(trial.findings(subject).await, "", "{}", trial.policy);
    report
}

#[tokio::test]
async fn a_right_policy_has_no_finding_and_what_it_keeps_is_listed_apart() {
    let tables = format!(
        "{BILLS} ALTER TABLE bills ADD payer text; UPDATE bills SET payer = 'Alder Quill';
         CREATE TABLE posts (id int PRIMARY KEY, user_id int, editor int, approver int, body text);
         INSERT INTO posts VALUES (1, 1, 2, 2, 'I am Alder Quill'), (2, 2, 1, 1, 'calder@example.org')"
    );
    let posts = dataset(
        "posts",
        &["user_id users delete", "editor users detach", "approver users detach"],
        "",
    );
    let trial = trial(&tables, "", &[kept_bills(), posts]).await;

    let report = trial.rehearse(FIRST).await;

    assert_eq!(
        (&report["findings"], &report["searched_for"]),
        (&json!([]), &json!(["users.email", "users.name"]))
    );
    assert_eq!(listed(&report["kept"], &["place", "rows", "why"]), "bills.payer 1 a `keep` link");
    let planned = trial.world.lapse_json(&["plan", "account", "1", "--policy", &trial.file()]);
    assert_eq!(
        planned["datasets"]["posts"],
        json!({ "deleted": 1, "anonymized": 0, "detached": 1, "kept": {} })
    );
    assert_eq!(report["datasets"], planned["datasets"]);
}

#[tokio::test]
async fn a_warning_of_check_is_a_finding_though_no_value_is_left() {
    let tables =
        "CREATE TABLE positions (user_id int, x float); INSERT INTO positions VALUES (1, 51.5)";
    let mut trial = trial(tables, "", &[plain("positions")]).await;
    assert_eq!(
        listed(&trial.rehearse(FIRST).await["findings"], &["kind", "place"]),
        "unlinked positions.user_id"
    );

    trial.policy += "[accept]\nunlinked.positions.user_id = 'those of another system'";
    assert_eq!(trial.rehearse(FIRST).await["findings"], json!([]));
}

#[tokio::test]
async fn values_that_remain_are_found_and_each_fix_ends_its_finding() {
    let history = format!(
        "{BILLS} CREATE TABLE past (id serial PRIMARY KEY, was jsonb);
         CREATE FUNCTION remember() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
             AS $$ BEGIN INSERT INTO past (was) VALUES (to_jsonb(old)); RETURN NULL; END $$;"
    );
    let ignored = "ignore.queue = 'no personal data'";
    for (tables, keys, datasets, expected) in [
        (
            r#"CREATE TABLE queue (args jsonb); INSERT INTO queue VALUES ('["send", {"to": "Alder@Example.org"}]')"#,
            ignored,
            vec![],
            "remains queue.args",
        ),
        (
            "CREATE TABLE queue (user_id int, line text); INSERT INTO queue VALUES (1, 'Dear ALDER QUILL,')",
            ignored,
            vec![],
            "remains queue.line",
        ),
        (
            "CREATE TABLE invites (sent_to text); INSERT INTO invites VALUES ('alder@example.org')",
            "",
            vec![plain("invites")],
            "remains invites.sent_to",
        ),
        (
            &format!(
                "{BILLS} ALTER TABLE users ADD words tsvector NOT NULL DEFAULT ''; UPDATE users SET words = to_tsvector('english', name)"
            ),
            "",
            vec![kept_bills()],
            "remains users.words",
        ),
        (
            &format!("{BILLS} CREATE TABLE orders (id int PRIMARY KEY, buyer text, email text); CREATE TABLE items (order_id int);
             INSERT INTO orders VALUES (1, 'Alder Quill', 'alder@example.org'); INSERT INTO items VALUES (1)"),
            "",
            vec![kept_bills(), plain("orders"), dataset("items", &["order_id orders keep"], "")],
            "remains orders.buyer, remains orders.email",
        ),
        (
            "CREATE TABLE posts (user_id int, byline text NOT NULL); INSERT INTO posts VALUES (1, 'by Alder Quill')",
            "",
            vec![dataset("posts", &["user_id users detach"], "")],
            "remains posts.byline",
        ),
        (
            &format!(
                "{history} CREATE TRIGGER remember AFTER UPDATE ON users FOR EACH ROW EXECUTE FUNCTION remember()"
            ),
            "",
            vec![kept_bills(), plain("past")],
            "remains past.was",
        ),
        (
            &format!(
                "{history} CREATE CONSTRAINT TRIGGER remember AFTER UPDATE ON users INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION remember()"
            ),
            "",
            vec![kept_bills(), plain("past")],
            "remains past.was",
        ),
    ] {
        finds_and_fixes(trial(tables, keys, &datasets).await, FIRST, expected).await;
    }
}

#[tokio::test]
async fn an_address_that_the_account_points_at_is_found_unless_others_live_there_too() {
    let tables = format!(
        "{PEOPLE} CREATE TABLE homes (id int PRIMARY KEY, street text); INSERT INTO homes VALUES (1, '12 Larch Lane'), (2, '7 Elm Court');
         ALTER TABLE users ADD home_id int REFERENCES homes; UPDATE users SET home_id = least(id, 2)"
    );
    let trial =
        Trial::new(&tables, "", &[dataset("users", &["home_id homes detach"], ""), plain("homes")])
            .await;

    assert_eq!(trial.findings(&["account", "2"]).await, "");
    finds_and_fixes(trial, FIRST, "remains homes.street").await;
}

#[tokio::test]
async fn rows_that_are_also_somebody_elses_are_found_however_they_say_so() {
    let rooms = dataset("rooms", &["user_id users delete"], "");
    for (columns, rows, links) in [
        (
            "room_id int REFERENCES rooms, user_id int REFERENCES users",
            "(1, 2), (2, 1)",
            &["room_id rooms delete", "user_id users delete"][..],
        ),
        (
            "room_id int NOT NULL, author_id int",
            "(1, 2)",
            &["room_id rooms delete", "author_id users detach"],
        ),
        ("room_id int, user_id int", "(1, 2)", &["room_id rooms delete"]),
        (
            "room_id int, poster_id int",
            "(1, 2)",
            &["room_id rooms delete", "poster_id users detach"],
        ),
        (
            "user_id int, granter_id int NOT NULL",
            "(2, 1), (1, 2)",
            &["user_id users delete", "granter_id users delete"],
        ),
        (
            "user_id int, granter_id int",
            "(2, 1)",
            &["user_id users detach", "granter_id users delete"],
        ),
        (
            "room_id int, copied_from int",
            "(2, 1)",
            &["room_id rooms delete", "copied_from rooms delete"],
        ),
    ] {
        let tables =
            format!("{ROOMS} CREATE TABLE lines ({columns}); INSERT INTO lines VALUES {rows}");
        let trial = trial(&tables, "", &[rooms.clone(), dataset("lines", links, "")]).await;
        finds_and_fixes(trial, FIRST, "shared lines").await;
    }
}

#[tokio::test]
async fn the_subjects_own_rows_are_nobody_elses_for_what_they_mention() {
    let tables = format!(
        "{ROOMS} INSERT INTO users VALUES (0); CREATE TABLE lines (room_id int, user_id int, editor_id int);
         INSERT INTO lines VALUES (2, 1, 2), (1, 1, 3), (1, NULL, NULL), (1, 0, NULL)"
    );
    let lines = dataset(
        "lines",
        &["room_id rooms delete", "user_id users delete", "editor_id users detach ghost = 0"],
        "",
    );

    let trial = trial(&tables, "", &[dataset("rooms", &["user_id users delete"], ""), lines]).await;

    assert_eq!(trial.findings(FIRST).await, "");
}

#[tokio::test]
async fn what_would_stop_the_erasure_is_named_and_the_other_steps_are_still_tried() {
    let refusing = |action: &str, trigger: &str| {
        format!(
            "CREATE TABLE orders (user_id int); INSERT INTO orders VALUES (1);
             CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {action}; END $$;
             CREATE {trigger} FOR EACH ROW EXECUTE FUNCTION refuse()"
        )
    };
    let raise = "RAISE '%', (SELECT name FROM users WHERE id = 1)";
    for (orders, link, cause) in [
        (
            "CREATE TABLE orders (user_id int REFERENCES users, open bool, CONSTRAINT owned CHECK (user_id IS NOT NULL OR NOT open));
             INSERT INTO orders VALUES (1, true)",
            "user_id users detach", "\"owned\"",
        ),
        (
            "CREATE TABLE orders (user_id int, CONSTRAINT once UNIQUE (user_id) INITIALLY DEFERRED); INSERT INTO orders VALUES (1), (3)",
            "user_id users detach ghost = 3", "\"once\"",
        ),
        (&refusing(raise, "TRIGGER veto BEFORE DELETE ON orders"), "user_id users delete", "trigger veto"),
        (&refusing(raise, "CONSTRAINT TRIGGER late AFTER DELETE ON orders INITIALLY DEFERRED"), "user_id users delete", "trigger late"),
        (&refusing("RETURN NULL", "TRIGGER soft BEFORE DELETE ON orders"), "user_id users delete", "trigger soft"),
        (&refusing("INSERT INTO rooms VALUES (9); RETURN old", "TRIGGER log BEFORE DELETE ON orders"), "user_id users delete", "trigger log"),
    ] {
        let datasets = [dataset("orders", &[link], ""), dataset("rooms", &["user_id users delete"], "")];
        let report = finds_and_fixes(trial(&format!("{ROOMS}{orders}"), "", &datasets).await, FIRST, "stopped orders").await;
        assert!(report["findings"][0]["message"].as_str().unwrap().contains(cause), "{report:#}");
        assert_eq!(report["datasets"]["rooms"]["deleted"], 1);
    }
}

#[tokio::test]
async fn triggers_that_write_rows_for_each_other_end_in_a_finding() {
    let table = |name: &str| {
        format!("CREATE TABLE {name} (user_id int); INSERT INTO {name} VALUES (1), (2);")
    };
    let feeds = |name: &str, other: &str| {
        format!(
            "CREATE FUNCTION feed_{other}() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
             AS $$ BEGIN INSERT INTO {other} VALUES (old.user_id); RETURN old; END $$;
             CREATE TRIGGER feed AFTER DELETE ON {name} FOR EACH ROW EXECUTE FUNCTION feed_{other}();"
        )
    };
    let tables = [
        ROOMS.to_owned(),
        table("ping"),
        table("pong"),
        feeds("ping", "pong"),
        feeds("pong", "ping"),
    ];
    let datasets =
        ["ping", "pong", "rooms"].map(|name| dataset(name, &["user_id users delete"], ""));

    let report = trial(&tables.concat(), "", &datasets).await.rehearse(FIRST).await;

    assert_eq!(listed(&of_subjects(&report), &["kind"]), "stopped");
    assert_mentions(&report["findings"][0]["message"], "stay as they are");
    assert_eq!(report["datasets"]["rooms"]["deleted"], 1);
}

#[tokio::test]
async fn a_workspace_is_rehearsed_with_the_accounts_that_go_with_it() {
    let tables = format!(
        "{PEOPLE} CREATE TABLE orgs (id int PRIMARY KEY, name text); INSERT INTO orgs VALUES (1, 'Inkworks'), (2, 'Reedworks');
         ALTER TABLE users ADD org_id int REFERENCES orgs; UPDATE users SET org_id = least(id, 2);
         CREATE TABLE notes (org_id int, user_id int); INSERT INTO notes VALUES (1, 2);
         CREATE TABLE guests (org_id int, user_id int); INSERT INTO guests VALUES (2, 1);
         CREATE TABLE leads (company text, contact text); INSERT INTO leads VALUES ('INKWORKS Ltd', 'alder@example.org'), ('Reedworks', 'birch@example.org')"
    );
    let both = ["org_id orgs delete", "user_id users delete"];
    let datasets = [
        plain("orgs"),
        dataset("users", &both[..1], ""),
        dataset("notes", &both, ""),
        dataset("guests", &both, ""),
        plain("leads"),
    ];

    let report = Trial::new(&tables, "", &datasets).await.rehearse(&["workspace", "1"]).await;

    assert_eq!(
        listed(&report["findings"], &["kind", "place", "rows", "values_of"]),
        "shared users 1 [], remains leads.company 1 [orgs.name], remains leads.contact 1 [users.email], \
         remains orgs.name 1 [orgs.name], remains users.email 1 [users.email], remains users.name 1 [users.name]"
    );
}

#[tokio::test]
async fn the_policy_can_accept_a_finding_with_a_reason() {
    let tables = "CREATE MATERIALIZED VIEW cards AS SELECT name, email FROM users";
    let mut trial = trial(tables, "", &[]).await;
    let report = trial.rehearse(FIRST).await;
    assert_mentions(&report["findings"][0]["fix"][0], "REFRESH MATERIALIZED VIEW cards");

    trial.policy += &format!("[accept]\n{}\n", report["findings"][0]["accept"].as_str().unwrap());
    assert_eq!(trial.findings(FIRST).await, "remains cards.name");
    trial.policy += "remains.cards.name = 'refreshed each night'\n";
    let report = trial.rehearse(FIRST).await;
    assert_eq!(
        listed(&report["accepted"], &["place", "reason"]),
        "cards.email WHY, cards.name refreshed each night"
    );

    let check = |line: &str| {
        trial
            .world
            .lapse(&["check", &trial.world.file("other.toml", format!("{}{line}", trial.policy))])
    };
    assert_mentions(
        check("remain.cards = 'x'").fails(1, "error").errors(),
        "unknown value `remain`",
    );
    assert_mentions(check("shared.cards = ' '").fails(1, "error").errors(), "expected the reason");
}

#[tokio::test]
async fn a_sample_has_rows_in_the_most_tables_and_one_erasure_hides_nothing_from_the_next() {
    let tables = "INSERT INTO users SELECT generate_series(10, 600);
        CREATE TABLE visits (user_id int); INSERT INTO visits SELECT generate_series(10, 600) UNION ALL VALUES (999), (1);
        CREATE TABLE notes (user_id int, body text); INSERT INTO notes VALUES (2, 'ask Alder Quill'), (999, '');
        CREATE TABLE carts (user_id int); INSERT INTO carts VALUES (1), (999);
        CREATE TABLE likes (user_id int); INSERT INTO likes VALUES (1), (3)";
    let datasets = ["visits", "notes", "carts", "likes"]
        .map(|name| dataset(name, &["user_id users delete"], ""));

    let report = trial(tables, "", &datasets).await.rehearse(&["account", "--sample", "2"]).await;

    assert_eq!(report["subjects"], json!(["1", "2"]));
    assert_eq!(listed(&report["findings"], &["place", "subjects"]), "notes.body [1]");
}

#[tokio::test]
async fn after_setup_it_passes_the_guard_heeds_holds_and_leaves_the_ledger_and_the_files_alone() {
    let world = World::covis_with_files().await;
    let _workers = world.start_all();
    world.deliver(&hold("h", json!({ "account_id": 3 }))).await;
    world.settle().await;
    let ledger = "ARRAY[(SELECT count(*) FROM lapse.objects), (SELECT count(*) FROM lapse.rewrites), (SELECT count(*) FROM lapse.subject_counts)]::text";
    let before = (world.all_rows().await, world.list(ledger).await);
    let trial = Trial { world, policy: COVIS_POLICY.to_owned() };

    let [free, held] = [trial.rehearse(FIRST).await, trial.rehearse(&["account", "3"]).await];

    assert_eq!(
        [&free, &held].map(|report| listed(&report["findings"], &["kind", "place"])),
        ["", "skipped users"]
    );
    assert!(free["datasets"]["chat_messages"]["deleted"].as_i64() > Some(0));
    assert_eq!(held["datasets"]["chat_messages"]["deleted"], 0);
    assert_eq!((trial.world.all_rows().await, trial.world.list(ledger).await), before);
}

#[tokio::test]
async fn before_setup_it_does_what_the_workers_then_do() {
    let lending =
        (include_str!("../../fixtures/lending.sql"), include_str!("../../fixtures/lending.toml"));
    for (tables, policy) in [(COVIS_TABLES, COVIS_POLICY), lending] {
        let world = World::before_setup(tables).await;
        let file = world.file("trial.toml", policy);
        let report: Value = serde_json::from_str(
            &world
                .lapse(&["rehearse", "account", "--sample", "1", "--policy", &file, "--json"])
                .output(),
        )
        .unwrap();
        let id = report["subjects"][0].as_str().unwrap();
        assert!(!listed(&report["findings"], &["kind"]).contains("stopped"), "{report:#}");
        for job in lapse_policy::Source::new(policy).parse().unwrap().jobs.keys() {
            world.lapse(&["plan", "job", job, "--policy", &file]).succeeds();
        }
        world.set_up(policy).succeeds();
        let _workers = world.start_all();

        world.publish(&erase(id)).await;

        world.until(&format!("handed_over FROM lapse.subjects WHERE id = '{id}'")).await;
        let datasets = report["datasets"]
            .as_object()
            .unwrap()
            .iter()
            .filter(|(_, counts)| counts["deleted"] != 0);
        let mut rehearsed =
            Vec::from_iter(datasets.map(|(name, counts)| format!("{name}:{}", counts["deleted"])));
        rehearsed.sort();
        assert!(rehearsed.len() > 2);
        assert_eq!(world.list("(dataset || ':' || deleted) COLLATE \"C\" FROM lapse.subject_counts WHERE deleted > 0").await, rehearsed.join(" "));
    }
}

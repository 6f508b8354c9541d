//! Rows that stay because others point at them, and rows that only point at each other.

use crate::support::*;

const ADDRESSES: &str = "CREATE TABLE addresses (id int PRIMARY KEY, street text DEFAULT 'street', scan text);
    CREATE TABLE users (id int PRIMARY KEY, name text DEFAULT 'Name', home int REFERENCES addresses, work int REFERENCES addresses);
    CREATE TABLE bills (id int PRIMARY KEY, user_id int REFERENCES users);
    INSERT INTO addresses (id, scan) SELECT n, 'scans/' || n FROM generate_series(1, 5) n;
    INSERT INTO users (id, home, work) VALUES (1, 1, 2), (2, 3, 3), (3, 4, NULL), (4, 4, 5);";

async fn addresses(how: &str, more_rows: &str) -> (World, Process) {
    let up = ["home", "work"].map(|column| format!("{column} addresses {how}"));
    let down = ["home", "work"].map(|column| format!("id users delete references = '{column}'"));
    let datasets = [
        dataset("users", &[&up[0], &up[1]], "anonymize.name = 'null'"),
        dataset("addresses", &[&down[0], &down[1]], "files = ['scan']"),
        dataset("bills", &["user_id users keep"], ""),
    ];
    let (world, workers) =
        World::small(&format!("{ADDRESSES}{more_rows}"), "guard = true", &datasets).await;
    world.put_files(["scans/1", "scans/2", "scans/3", "scans/4"]);
    (world, workers)
}

#[tokio::test]
async fn an_address_goes_with_the_account_that_points_at_it_unless_another_does_too() {
    for how in ["keep", "detach", "anonymize"] {
        let (world, _workers) = addresses(how, "").await;
        for account in 1..=3 {
            world.deliver(&request(account)).await;
        }
        world.run_job("accounts").await;

        let left = [world.ids("users").await, world.ids("addresses").await, world.files()];
        assert_eq!(left, ["4", "4 5", "scans/4"], "{how}");
        assert_eq!(world.list("home || name FROM users").await, "4Name");
        assert_eq!(world.receipt("account", "1")["deleted"], json!({ "addresses": 2, "users": 1 }));
    }
}

#[tokio::test]
async fn a_shell_loses_its_address_by_a_detach_link_and_the_receipt_owns_up_to_a_keep_link() {
    for (how, left, kept) in [
        ("detach", "3 4 5", "bills:policy users:shell"),
        ("keep", "1 2 3 4 5", "addresses:referenced bills:policy users:shell"),
    ] {
        let (world, _workers) = addresses(how, "INSERT INTO bills VALUES (1, 1)").await;
        world.erase_now(1).await;
        assert_eq!([world.ids("addresses").await, world.kept("1")], [left, kept]);
    }
}

#[tokio::test]
async fn a_hold_on_one_row_of_a_circle_keeps_it_until_the_release() {
    for how in ["keep", "detach"] {
        let (world, _workers) = addresses(how, "").await;
        world.deliver(&hold("case", rows("addresses", [3]))).await;
        world.publish(&erase(2)).await;
        world.expect("erasure.deferred", json!({})).await;
        assert_eq!(world.list("home || name FROM users WHERE id = 2").await, "3Name");

        world.publish(&release("case")).await;
        world.expect("account.erased", json!({})).await;
        assert_eq!(world.ids("addresses").await, "1 2 4 5");
    }
}

#[tokio::test]
async fn a_workspace_goes_with_the_account_that_it_names_as_its_owner() {
    let tables = "CREATE TABLE orgs (id int PRIMARY KEY, owner int NOT NULL);
        CREATE TABLE users (id int PRIMARY KEY, org_id int NOT NULL REFERENCES orgs ON DELETE RESTRICT);
        CREATE TABLE notes (id int PRIMARY KEY, user_id int NOT NULL REFERENCES users);
        INSERT INTO orgs VALUES (1, 1), (2, 3); INSERT INTO users VALUES (1, 1), (2, 1), (3, 2); INSERT INTO notes VALUES (1, 1), (3, 3);
        ALTER TABLE orgs ADD FOREIGN KEY (owner) REFERENCES users ON DELETE RESTRICT";
    let datasets = [
        dataset("orgs", &["owner users keep"], ""),
        dataset("users", &["org_id orgs delete"], ""),
        dataset("notes", &["user_id users delete"], ""),
    ];
    let (world, _workers) = World::small(tables, "", &datasets).await;

    world.erase_workspace(1).await;

    assert_eq!(
        [world.ids("orgs").await, world.ids("users").await, world.ids("notes").await],
        ["2", "3", "3"]
    );
    assert_eq!(world.claim_all("account.erased").await, 2);
}

#[tokio::test]
async fn a_circle_expires_and_goes_on_request_and_waits_for_a_lock() {
    let tables = "CREATE TABLE users (id int PRIMARY KEY); CREATE TABLE posts (id int PRIMARY KEY, cover int, at timestamptz);
        CREATE TABLE images (id int PRIMARY KEY, post_id int NOT NULL REFERENCES posts);
        INSERT INTO posts VALUES (1, 1, '2001-01-01'), (2, 2, now()), (3, 4, now()), (4, 4, '2001-01-01');
        INSERT INTO images VALUES (1, 1), (9, 1), (2, 2), (4, 4); ALTER TABLE posts ADD FOREIGN KEY (cover) REFERENCES images";
    let posts = dataset(
        "posts",
        &["cover images keep"],
        "clock = 'at'\ndelete_after = '1 year'\ndeletable_by = ['super_admin']",
    );
    let (world, _workers) = World::small(
        tables,
        "",
        &[plain("users"), posts, dataset("images", &["post_id posts delete"], "")],
    )
    .await;
    let mut application = world.database.begin().await.unwrap();
    sqlx::query("SELECT FROM images WHERE id = 1 FOR KEY SHARE")
        .execute(&mut *application)
        .await
        .unwrap();

    world.publish(&timer("purge")).await;
    world.until("EXISTS (SELECT FROM lapse.runs WHERE detail ~ 'lock')").await;
    application.commit().await.unwrap();
    assert_eq!(world.expect("job.completed", json!({})).await["deleted"], 3);
    world.carry_out(&delete_data(staff("super_admin"), rows("posts", [2]))).await;

    assert_eq!(
        [world.ids("posts").await, world.ids("images").await],
        ["3 4", "4"],
        "post 3 has image 4 as its cover"
    );
}

#[tokio::test]
async fn a_shell_is_called_anonymized_only_if_its_text_and_its_file_have_gone() {
    for (column, keys, left, files, reason) in [
        ("text", "anonymize.body = 'null'", "", "2.pdf", "shell"),
        ("text NOT NULL", "anonymize.body = 'null'", "1.pdf", "1.pdf 2.pdf", "referenced"),
        ("text", "", "body1.pdf", "1.pdf 2.pdf", "referenced"),
    ] {
        let tables = format!(
            "CREATE TABLE users (id int PRIMARY KEY, name text); INSERT INTO users VALUES (1, 'a'), (2, 'b');
             CREATE TABLE posts (id int PRIMARY KEY, user_id int NOT NULL REFERENCES users, body text, file {column});
             CREATE TABLE reports (id int PRIMARY KEY, post_id int NOT NULL REFERENCES posts);
             INSERT INTO posts SELECT id, id, 'body', id || '.pdf' FROM users; INSERT INTO reports VALUES (1, 1), (2, 2)"
        );
        let datasets = [
            dataset("users", &[], "anonymize.name = 'null'"),
            dataset("posts", &["user_id users delete"], &format!("files = ['file']\n{keys}")),
            dataset("reports", &["post_id posts keep"], ""),
        ];
        let (world, _workers) = World::small(&tables, "", &datasets).await;
        world.put_files(["1.pdf", "2.pdf"]);
        world.erase_now(1).await;

        assert_eq!(
            [world.list("concat(body, file) FROM posts WHERE id = 1").await, world.files()],
            [left, files]
        );
        assert_eq!(world.kept("1"), format!("posts:{reason} reports:policy users:shell"));
    }
}

#[tokio::test]
async fn a_shell_keeps_of_its_json_only_the_link() {
    for (rule, left) in [
        ("payload.value = '{}'", r#"{"user": {"id": 1}}"#),
        ("payload = 'null'", r#"{"user": {"id": 1}}"#),
        ("payload.paths = { user = 'null' }", r#"{"kind": "k", "user": {"id": 1}}"#),
        (
            "payload.paths = { 'user.*' = 'null' }",
            r#"{"kind": "k", "user": {"id": 1, "email": null}}"#,
        ),
    ] {
        let tables = "CREATE TABLE users (id int PRIMARY KEY); INSERT INTO users VALUES (1), (2);
            CREATE TABLE events (id int PRIMARY KEY, payload jsonb); CREATE TABLE reports (id int PRIMARY KEY, event_id int REFERENCES events);
            INSERT INTO events SELECT id, json_build_object('kind', 'k', 'user', json_build_object('id', id, 'email', 'a@x.org')) FROM users;
            INSERT INTO reports VALUES (1, 1), (2, 2)";
        let events = dataset(
            "events",
            &["payload users delete path = 'user.id'"],
            &format!("anonymize.{rule}"),
        );
        let (world, _workers) = World::small(
            tables,
            "",
            &[plain("users"), events, dataset("reports", &["event_id events keep"], "")],
        )
        .await;
        world.erase_now(1).await;
        assert_eq!(world.list("payload FROM events WHERE id = 1").await, left, "{rule}");

        world.sql("DELETE FROM reports").await;
        world.run_job("accounts").await;
        assert_eq!(world.list("payload #>> '{user,email}' FROM events").await, "a@x.org");
    }
}

//! The page of somebody under a confidential inquiry reads like anybody's.

use super::*;

/// The words and the signed figures, less those that name the account or a moment.
fn told(world: &World, account: &str) -> (String, Value) {
    let page = world.call(&format!("receipt account {account} --html")).succeeds();
    let (html, json) = page.rsplit_once("<!-- receipt ").unwrap();
    let mut receipt = serde_json::from_str::<Value>(json.trim_end().trim_end_matches("-->"))
        .unwrap()["receipt"]
        .take();
    let is_figure = |name: &String, _: &mut Value| {
        !(name.ends_with("_at")
            || ["account_id", "page_sha256", "evidence"].contains(&name.as_str()))
    };
    receipt.as_object_mut().unwrap().retain(is_figure);
    (html.split_once("</dl>").unwrap().1.to_owned(), receipt)
}

#[tokio::test]
async fn two_pages_differ_by_nothing_that_a_confidential_record_has_caused() {
    let tables = "CREATE TABLE users (id int PRIMARY KEY, email text); INSERT INTO users SELECT id, id || '@example.org' FROM generate_series(1, 4) id;
        CREATE TABLE posts (id int PRIMARY KEY, user_id int REFERENCES users); INSERT INTO posts SELECT id, id FROM users;
        CREATE TABLE notes (id int PRIMARY KEY, user_id int REFERENCES users); INSERT INTO notes SELECT id, id FROM users;
        CREATE TABLE bills (id int PRIMARY KEY, user_id int REFERENCES users); INSERT INTO bills VALUES (3, 3), (4, 4);
        CREATE TABLE probes (id int PRIMARY KEY, user_id int REFERENCES users, post_id int REFERENCES posts); INSERT INTO probes VALUES (1, 1, 1), (3, 3, 3);
        CREATE TABLE tips (id int PRIMARY KEY, user_id int REFERENCES users, scan text); INSERT INTO tips VALUES (1, 1, 'a');
        CREATE TABLE scores (id int PRIMARY KEY, user_id int REFERENCES users); INSERT INTO scores VALUES (1, 1);
        CREATE TABLE attachments (kind text, row_id int); INSERT INTO attachments VALUES ('probes', 1), ('probes', 3), ('tips', 1)";
    let datasets = [
        dataset("users", &[], "anonymize.email = 'null'"),
        dataset("posts", &[OWN], ""),
        dataset("notes", &[OWN], ""),
        kept_bills(),
        dataset("probes", &["user_id users keep", "post_id posts keep"], "confidential = true"),
        dataset("tips", &[OWN], "confidential = true\nfiles = ['scan']"),
        dataset("scores", &[OWN], "extract = false"),
        dataset(
            "attachments",
            &[&about("users", "delete"), &about("probes", "delete"), &about("tips", "delete")],
            "",
        ),
    ];
    let (world, _workers) = World::small(tables, "", &datasets).await;
    world.put_files(["a"]);
    for account in 1..=4 {
        world.erase_now(account).await;
    }
    let pages = ["1", "2", "3", "4"].map(|account| told(&world, account));
    assert_eq!([&pages[0], &pages[2]], [&pages[1], &pages[3]]);
    assert_eq!(pages[0].1["deleted"], json!({ "notes": 1 }));
    assert_eq!(listed(&pages[2].1["kept"], &["dataset", "reason"]), "bills policy, users shell");
    assert_mentions(
        world.kept("1"),
        "attachments:policy posts:referenced probes:policy users:shell",
    );
}

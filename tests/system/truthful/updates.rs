//! `lapse init --update`.

use super::*;

const POLICY: &str = r#"# Ours, reviewed in May.
format = 1
awaits = ["notes.editor_id", "notes.later"]
account = { dataset = "people", grace = "1 day" }  # a short grace
jobs.erase = { schedule = "daily", erase = "accounts" }

[datasets.people]
table = "users"
anonymize = { email = "null", name = "null" }

[datasets.bills]
links = [{ column = "user_id", to = "people", on_delete = "keep" }]

# Only the author's.
[datasets.notes]
links = [
  { column = "user_id", to = "people", on_delete = "delete" },  # the author
]
"#;

#[tokio::test]
async fn it_adds_tables_links_and_columns_and_keeps_every_line_however_the_file_was_saved() {
    let world = World::before_setup(&format!(
        "{PEOPLE}{BILLS} CREATE TABLE notes (id int PRIMARY KEY, user_id int REFERENCES users, editor_id int REFERENCES users);
         CREATE TABLE diaries (id int PRIMARY KEY, user_id int NOT NULL REFERENCES users); INSERT INTO diaries VALUES (1, 1), (2, 2);
         CREATE TABLE schema_migrations (version text PRIMARY KEY);
         ALTER TABLE users ADD phone text DEFAULT '0100'"
    ))
    .await;
    let update = |saved: &str| {
        let file = world.file("own.toml", saved);
        (world.lapse(&["init", "--update", &file]), std::fs::read_to_string(file).unwrap())
    };

    let (done, new) = update(POLICY);

    assert_mentions(done.succeeds(), "+[datasets.diaries]");
    let changed =
        Vec::from_iter(POLICY.lines().filter(|line| !new.lines().any(|own| own == *line)));
    assert!(
        matches!(changed[..], [awaits, columns] if awaits.starts_with("awaits") && columns.starts_with("anonymize")),
        "{new}"
    );
    assert_mentions(&new, r#"awaits = ["notes.later"]"#);
    let (again, same) = update(&new);
    assert_mentions(again.succeeds(), "lacks nothing");
    assert_eq!(same, new);
    let windows = |text: &str| format!("\u{feff}{}", text.replace('\n', "\r\n"));
    assert_eq!(
        update(&windows(POLICY)).1.trim_start_matches('\u{feff}'),
        new.replace('\n', "\r\n")
    );
    assert_eq!(update(POLICY.trim_end()).1, new);
    let (broken, kept) = update("format = 1\naccount = ");
    broken.fails(1, "error");
    assert_eq!(kept, "format = 1\naccount = ");

    world.set_up_as_written(&new).succeeds();
    let _workers = world.start_all();
    world.erase_account("1").await;
    assert_eq!(
        [world.ids("diaries").await, world.list("phone FROM users").await],
        ["2", "0100 0100 -"]
    );
}

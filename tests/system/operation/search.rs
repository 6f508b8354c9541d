//! `lapse search`.

use crate::support::*;

const NOTES: &str = "CREATE TABLE notes (id int PRIMARY KEY, user_id int, body text);
    INSERT INTO notes VALUES (7, 1, 'I am ALDER QUILL'), (8, 2, 'not calder@example.org')";

fn found(done: &Finished) -> String {
    let answer: Value = serde_json::from_str(&done.output()).unwrap();
    listed(&answer["found"], &["table", "column", "rows", "lines", "keys", "accounts"])
}

#[tokio::test]
async fn it_finds_the_account_for_an_address_and_after_the_erasure_nothing() {
    let datasets = [people(), dataset("notes", &["user_id users delete"], "")];
    let (world, _workers) = World::small(&format!("{PEOPLE}{NOTES}"), "", &datasets).await;
    let search = |more: &[&str]| {
        world.lapse_reading("Alder@Example.org\n\nalder quill\nAl\n", &[&["search"], more].concat())
    };

    let before = search(&["--json"]);

    assert_eq!(
        found(before.fails(1, "3 column(s)")),
        "notes body 1 [3] [7] [1], users email 1 [1] [1] [1], users name 1 [3] [1] [1]"
    );
    assert!(!search(&[]).output().to_lowercase().contains("alder"));
    world.erase_account("1").await;
    assert_eq!(
        search(&[]).fails(1, "1 line(s) were not searched for").output(),
        "Found nothing in 2 table(s).\nSkipped line(s) 4: too short to identify anyone.\n"
    );
    assert_eq!(world.ids("notes").await, "8");
}

#[tokio::test]
async fn it_needs_no_setup_and_no_right_but_to_read_and_takes_values_as_people_paste_them() {
    let trial = Trial::new(
        &format!("{PEOPLE}{NOTES}"),
        "",
        &[people(), dataset("notes", &["user_id users delete"], "")],
    )
    .await;
    let world = &trial.world;
    world.sql("REVOKE UPDATE, DELETE ON users, notes FROM lapse; ALTER ROLE lapse IN DATABASE {name} SET default_transaction_read_only = on".replace("{name}", &world.name).as_str()).await;
    let utf16 =
        Vec::from_iter("\u{feff}birch@example.org\r\n".encode_utf16().flat_map(u16::to_le_bytes));

    for input in [&b"birch@example.org"[..], b"\xef\xbb\xbf \"<BIRCH@example.org>\",\r", &utf16] {
        assert_eq!(
            found(&world.lapse_reading(input, &["search", "--json"])),
            "users email 1 [1] [2] []"
        );
    }
    let with_policy =
        world.lapse_reading("Alder Quill", &["search", "--json", "--policy", &trial.file()]);
    assert_mentions(found(&with_policy), "notes body 1 [1] [7] [1]");
    world.lapse_reading("Al\n", &["search"]).fails(2, "no value of at least");
    world.lapse_reading(b"caf\xe9 au lait", &["search"]).fails(2, "not valid UTF-8");

    world.sql("REVOKE SELECT ON notes FROM lapse").await;
    assert_mentions(
        world.lapse_reading("nobody@example.org", &["search"]).fails(1, "not searched").output(),
        "notes didn't finish",
    );
}

#[tokio::test]
async fn it_finds_a_number_or_an_address_in_running_text() {
    let tables = "CREATE TABLE log (a text, b text, c text, d text, miss text); INSERT INTO log VALUES
        ('2026-01-05 07700 900123 called', 'exports/ann@example.org.zip', 'mailto:ann@example.org.', 'ann_lee_cv.pdf', 'joann@example.org 900123')";
    let world = World::before_setup(tables).await;
    let search = |values| world.lapse_reading(values, &["search", "--json"]);

    let answer: Value =
        serde_json::from_str(&search("+44 7700 900123\nann@example.org\nAnn Lee").output())
            .unwrap();

    assert_eq!(listed(&answer["found"], &["column"]), "a, b, c, d");
    search("nobody@example.org").succeeds();
}

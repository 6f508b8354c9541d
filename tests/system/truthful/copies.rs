//! The copies that triggers make are deleted, scrubbed or on the receipt.

use super::*;

async fn world(note: &str, about: &str, keys: &str) -> (World, Process) {
    let tables = format!(
        "{PEOPLE} CREATE TABLE notes (id int PRIMARY KEY, user_id int REFERENCES users, body text);
         INSERT INTO notes VALUES (1, 1, 'first'), (2, 1, 'second'), (3, 2, 'theirs');
         CREATE TABLE past (id serial PRIMARY KEY, row_id int, was text); {}",
        trigger(
            "remember",
            "AFTER UPDATE OR DELETE ON notes",
            "INSERT INTO past (row_id, was) VALUES (OLD.id, OLD.body)"
        )
    );
    let notes = dataset("notes", &[&format!("user_id users {note}")], "anonymize.body = 'null'");
    World::small(
        &tables,
        "",
        &[people(), notes, dataset("past", &[&format!("row_id notes {about}")], keys)],
    )
    .await
}

#[tokio::test]
async fn the_history_of_a_row_that_the_person_had_deleted_goes_with_them() {
    let (world, _workers) = world("delete", "delete", "").await;
    world.as_application("DELETE FROM notes WHERE id IN (1, 3)").await.unwrap();

    world.erase_account("1").await;

    assert_eq!(world.list("was FROM past").await, "theirs");
}

#[tokio::test]
async fn the_history_of_a_deleted_row_that_would_have_been_kept_is_on_the_receipt() {
    let (world, _workers) = world("keep", "delete", "").await;
    world.as_application("DELETE FROM notes").await.unwrap();

    world.erase_account("1").await;

    assert_eq!(world.list("was FROM past").await, "first second theirs");
    assert_eq!(listed(&world.receipt("account", "1")["kept"], &["dataset", "rows"]), "past 2");
}

#[tokio::test]
async fn each_fate_of_the_link_leaves_only_copies_that_the_receipt_counts() {
    for (note, about, keys, copies) in [
        ("delete", "delete", "immutable = true", 2),
        ("delete", "keep", "", 2),
        ("delete", "anonymize", "anonymize.was = 'null'", 0),
        ("anonymize", "anonymize", "anonymize.was = 'null'", 0),
        ("anonymize", "keep", "", 2),
    ] {
        let (world, _workers) = world(note, about, keys).await;

        world.erase_account("1").await;

        let receipt = world.receipt("account", "1");
        let kept =
            receipt["kept"].as_array().unwrap().iter().filter(|kept| kept["dataset"] == "past");
        let counted: i64 = kept.map(|kept| kept["rows"].as_i64().unwrap()).sum();
        assert_eq!(
            [world.count("past WHERE was IS NOT NULL").await, counted],
            [copies; 2],
            "{note}, {about}"
        );
        assert_eq!(world.list("body FROM notes WHERE body IS NOT NULL").await, "theirs");
    }
}

#[tokio::test]
async fn the_page_does_not_call_an_account_kept_that_was_a_shell_only_for_a_while() {
    let tables = format!(
        "{PEOPLE} CREATE TABLE notes (user_id int REFERENCES users); INSERT INTO notes VALUES (1), (2);
         CREATE TABLE activity (user_id int); {}",
        trigger("tell", "AFTER DELETE ON notes", "INSERT INTO activity VALUES (OLD.user_id)")
    );
    let (world, _workers) = World::small(
        &tables,
        "",
        &[people(), dataset("activity", &OWN, ""), dataset("notes", &OWN, "")],
    )
    .await;

    world.erase_account("1").await;

    assert_eq!((&*world.ids("users").await, world.count("activity").await), ("2 3", 0));
    assert!(!world.page("1").contains("Kept without"));
}

//! A write can hide what was due.

use super::*;

const BY_ADDRESS: [&str; 1] = ["email users delete references = 'email'"];
const LETTERS: &str = "CREATE TABLE letters (id int PRIMARY KEY, email text);
    INSERT INTO letters VALUES (1, 'alder@example.org'), (2, 'birch@example.org'), (3, ''), (4, 'cedar@example.org');";

#[tokio::test]
async fn an_expired_parent_goes_though_the_deletion_of_its_children_touches_its_clock() {
    let tables = format!(
        "{PEOPLE} CREATE TABLE threads (id int PRIMARY KEY, user_id int REFERENCES users, n int, at timestamptz);
         CREATE TABLE messages (id serial PRIMARY KEY, thread_id int REFERENCES threads);
         INSERT INTO threads VALUES (1, 1, 0, '2020-01-01'), (2, 1, 0, now()), (3, 2, 0, '2020-01-01');
         INSERT INTO messages (thread_id) SELECT id FROM threads, generate_series(1, 5); {}{}",
        trigger("touch", "BEFORE UPDATE ON threads", "NEW.at = now()"),
        trigger("recount", "AFTER DELETE ON messages", "UPDATE threads SET n = n - 1 WHERE id = OLD.thread_id")
    );
    let threads = dataset("threads", &OWN, "clock = 'at'\ndelete_after = '1 year'");
    let policy = small_policy(
        "",
        &[people(), threads, dataset("messages", &["thread_id threads delete"], "")],
    );
    let mut world = World::new(&tables, &policy).await;
    world.set("LAPSE_BATCH_ROWS", 2);
    world.sabotage("BEFORE DELETE ON threads FOR EACH STATEMENT", u32::MAX).await;
    let _workers = world.start_all();
    world.fail_job("purge").await;
    // The person writes to one of them after Lapse has emptied it, so that is no longer due.
    world.sql("DROP TRIGGER sabotage ON threads; UPDATE threads SET n = 1 WHERE id = 3").await;

    world.run_job("purge").await;

    assert_eq!(
        [world.ids("threads").await, world.list("DISTINCT thread_id FROM messages").await],
        ["2 3", "2"]
    );
    world.run_job("purge").await;
    assert_eq!(world.count("lapse.moved_clocks").await, 0);
}

#[tokio::test]
async fn the_files_of_a_row_that_a_trigger_tidies_away_go_too() {
    let tables = format!(
        "{PEOPLE} CREATE TABLE blobs (id int PRIMARY KEY, key text); INSERT INTO blobs VALUES (1, 'own'), (2, 'shared');
         CREATE TABLE clips (id int PRIMARY KEY, user_id int REFERENCES users, blob_id int NOT NULL REFERENCES blobs);
         INSERT INTO clips VALUES (1, 1, 1), (2, 1, 2), (3, 2, 2);
         CREATE TABLE thumbs (id int PRIMARY KEY, user_id int, key text); INSERT INTO thumbs VALUES (1, 1, 'small'), (3, 2, 'theirs');
         CREATE TABLE albums (id int PRIMARY KEY, user_id int, key text); INSERT INTO albums VALUES (1, 1, 'cover'); {}",
        trigger(
            "tidy",
            "AFTER DELETE ON clips",
            "DELETE FROM blobs WHERE id = OLD.blob_id AND id NOT IN (SELECT blob_id FROM clips);
             DELETE FROM thumbs WHERE id = OLD.id; DELETE FROM albums WHERE id = OLD.id"
        )
    );
    let clips =
        dataset("clips", &["user_id users delete", "blob_id blobs keep owns_parent = true"], "");
    let with_files = |name, links: &[&str]| dataset(name, links, "files = ['key']");
    let datasets = [
        people(),
        with_files("blobs", &[]),
        clips,
        with_files("thumbs", &OWN),
        with_files("albums", &OWN),
    ];
    let (world, _workers) = World::small(&tables, "", &datasets).await;
    world.put_files(["own", "shared", "small", "theirs", "cover"]);

    world.erase_account("1").await;

    assert_eq!([world.ids("blobs").await, world.files()], ["2", "shared theirs"]);
    assert_eq!(world.receipt("account", "1")["files"]["removed"], 3);
}

#[tokio::test]
async fn the_parent_that_a_row_owned_goes_though_a_trigger_has_deleted_that_row() {
    let tables = format!(
        "{PEOPLE} CREATE TABLE blobs (id int PRIMARY KEY); INSERT INTO blobs VALUES (1), (2);
         CREATE TABLE clips (user_id int, blob_id int REFERENCES blobs); INSERT INTO clips VALUES (1, 1), (1, 2), (2, 2); {}",
        trigger("tidy", "AFTER UPDATE ON users", "DELETE FROM clips WHERE user_id = OLD.id")
    );
    let clips =
        dataset("clips", &["user_id users delete", "blob_id blobs keep owns_parent = true"], "");
    let (world, _workers) =
        World::small(&tables, "account.disable.name = ''", &[people(), plain("blobs"), clips])
            .await;

    world.erase_account("1").await;

    assert_eq!(world.ids("blobs").await, "2");
}

#[tokio::test]
async fn what_disabling_overwrites_still_leads_to_the_subjects_rows_and_files() {
    let tables = format!(
        "{PEOPLE}{LETTERS} ALTER TABLE users ADD photo text; UPDATE users SET photo = id || '.jpg'"
    );
    let datasets =
        [dataset("users", &[], "files = ['photo']"), dataset("letters", &BY_ADDRESS, "")];
    let world = World::before_setup(&tables).await;
    world.put_files(["1.jpg", "2.jpg", "3.jpg"]);
    world
        .set_up(&small_policy("account.disable = { email = '', photo = '' }", &datasets))
        .succeeds();
    let _workers = world.start_all();
    for event in [request(2), request(3), cancel(3)] {
        world.deliver(&event).await;
    }

    world.erase_account("1").await;
    assert_eq!([world.ids("letters").await, world.files()], ["2 3 4", "2.jpg 3.jpg"]);

    world.run_job("accounts").await;
    assert_eq!([world.ids("letters").await, world.files()], ["3 4", "3.jpg"]);
    assert!(!world.whole_ledger().await.contains("@example.org"));
}

#[tokio::test]
async fn what_only_the_subjects_row_led_to_goes_though_the_application_deletes_or_changes_that() {
    let tables = format!(
        "{PEOPLE}{LETTERS} CREATE TABLE homes (id int PRIMARY KEY); INSERT INTO homes VALUES (1), (2), (3);
         ALTER TABLE users ADD home_id int REFERENCES homes, ADD photo text; UPDATE users SET home_id = id, photo = id || '.jpg'"
    );
    let users = dataset("users", &["home_id homes keep owns_parent = true"], "files = ['photo']");
    let (world, _workers) =
        World::small(&tables, "", &[plain("homes"), users, dataset("letters", &BY_ADDRESS, "")])
            .await;
    world.put_files(["1.jpg", "2.jpg", "3.jpg"]);
    world.deliver(&request(1)).await;
    world.deliver(&request(2)).await;
    // The third takes over the second's address and home.
    world
        .sql(
            "DELETE FROM users WHERE id = 1; UPDATE users SET email = NULL, home_id = NULL, photo = NULL WHERE id = 2;
             UPDATE users SET email = 'birch@example.org', home_id = 2 WHERE id = 3",
        )
        .await;

    world.run_job("accounts").await;

    assert_eq!(world.claim_all("account.erased").await, 2);
    assert_eq!(
        [world.ids("letters").await, world.ids("homes").await, world.files()],
        ["2 3 4", "2 3", "3.jpg"]
    );
    assert_eq!(world.count("lapse.subject_notes").await, 0);
}

#[tokio::test]
async fn a_link_by_address_compares_as_its_type_does_wherever_that_is_installed() {
    let tables = "CREATE SCHEMA extensions; CREATE EXTENSION citext SCHEMA extensions;
        CREATE TABLE users (id int PRIMARY KEY, email extensions.citext UNIQUE); INSERT INTO users VALUES (1, 'alder@example.org');
        CREATE TABLE letters (id int PRIMARY KEY, email extensions.citext); INSERT INTO letters VALUES (1, 'Alder@Example.org'), (2, 'calder@example.org')";
    let (world, _workers) =
        World::strict(tables, "", &[plain("users"), dataset("letters", &BY_ADDRESS, "")]).await;

    world.erase_account("1").await;

    assert_eq!(world.ids("letters").await, "2");
}

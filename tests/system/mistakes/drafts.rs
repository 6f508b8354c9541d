//! A draft that nobody has read harms nobody.

use super::*;

/// Without the warnings that any draft has, and with the right to erase.
fn runnable(draft: &str) -> String {
    draft.replace("regulatory_erasure = []", "regulatory_erasure = ['super_admin']")
        + "\n[jobs.accounts]\nschedule = 'daily'\nerase = 'accounts'\n"
}

#[tokio::test]
async fn an_open_decision_stops_setup_and_a_cascade_into_other_peoples_text_is_one() {
    let world = World::before_setup(&format!(
        "{PEOPLE} CREATE TABLE projects (id int PRIMARY KEY, user_id int NOT NULL REFERENCES users ON DELETE CASCADE);
        CREATE TABLE comments (id int PRIMARY KEY, project_id int NOT NULL REFERENCES projects ON DELETE CASCADE, user_id int NOT NULL REFERENCES users ON DELETE CASCADE, body text);
        CREATE INDEX ON projects (user_id); CREATE INDEX ON comments (user_id); CREATE INDEX ON comments (project_id)"
    ))
    .await;
    let draft = world.call("init --account users").succeeds();
    world
        .set_up_as_written(&runnable(&draft))
        .fails(1, "an erasure deletes what other people wrote: comments.project_id");
    let settled = runnable(draft.split("[[decide]]").next().unwrap());
    world.set_up_as_written(&settled).succeeds();

    world.sql("CREATE TABLE visits (user_id int NOT NULL); CREATE INDEX ON visits (user_id); GRANT ALL ON visits TO lapse").await;
    let file = world.file(
        "updated.toml",
        format!("decide = [{{ question = 'q', at = ['p'], options = 'o' }}]\n{settled}"),
    );
    world.call(&format!("init --update {file}")).succeeds();
    let refused = world.call(&format!("setup --yes --policy {file}"));
    refused.fails(1, "have no foreign key: visits.user_id").fails(1, "q: p");
}

#[tokio::test]
async fn a_draft_heeds_hold_flags_files_and_inquiries_by_their_names() {
    let world = World::before_setup(&format!(
        "{PEOPLE} ALTER TABLE users ADD \"legalHold\" boolean;
        CREATE TABLE notes (id int PRIMARY KEY, user_id int NOT NULL REFERENCES users, legal_hold boolean NOT NULL DEFAULT false, file_key text);
        INSERT INTO notes VALUES (1, 1, true, 'a'), (2, 1, false, 'b');
        CREATE TABLE parcels (id int PRIMARY KEY, on_hold boolean, photo_url text);
        CREATE TABLE fraud_investigations (id int PRIMARY KEY, user_id int NOT NULL REFERENCES users)"
    ))
    .await;
    world.put_files(["a", "b"]);
    let draft = world.call("init --account users").succeeds();
    let read: toml::Table = draft.parse().unwrap();
    let key =
        |dataset: &str, key: &str| read["datasets"][dataset].get(key).map(ToString::to_string);
    assert_eq!(key("users", "hold_flag").unwrap(), "\"legalHold\"");
    assert_eq!(key("fraud_investigations", "confidential").unwrap(), "true");
    assert_eq!([key("parcels", "hold_flag"), key("parcels", "files")], [None, None]);
    assert_mentions(read["decide"].to_string(), "parcels.on_hold");

    let unflagged = runnable(&draft).replace("hold_flag = \"legal_hold\"", "");
    world.set_up_as_written(&unflagged).fails(1, "`legal_hold` looks like a legal hold");
    world.set_up(&runnable(&draft)).succeeds();
    let _workers = world.start_all();
    world.deliver(&erase(1)).await;
    world.expect("erasure.deferred", json!({})).await;
    world.until("NOT EXISTS (TABLE lapse.objects)").await;
    assert_eq!([world.ids("notes").await, world.files()], ["1", "a"]);
}

#[tokio::test]
async fn a_legal_hold_column_that_a_migration_brings_keeps_its_rows() {
    let tables = format!(
        "{PEOPLE} CREATE TABLE notes (id int PRIMARY KEY, user_id int REFERENCES users, at timestamptz DEFAULT '2020-01-01');
        INSERT INTO notes VALUES (1, 1), (2, 2)"
    );
    let datasets = [people(), dataset("notes", &[OWN], "clock = 'at'\ndelete_after = '1 year'")];
    let (world, _workers) = World::small(&tables, "", &datasets).await;
    world.sql("ALTER TABLE users ADD on_legal_hold boolean; UPDATE users SET on_legal_hold = true WHERE id = 1").await;
    world.run_job("purge").await;
    world.deliver(&erase(1)).await;
    world.expect("erasure.deferred", json!({})).await;
    assert_eq!([world.ids("notes").await, world.ids("users").await], ["1", "1 2 3"]);

    world
        .set_up(&small_policy("# changed", &datasets))
        .fails(1, "1 row(s) of `users` are protected now");
    world.sql("UPDATE users SET on_legal_hold = false").await;
    world.run_job("accounts").await;
    world.expect("account.erased", json!({ "account_id": "1" })).await;
}

#[tokio::test]
async fn lines_that_would_go_before_their_kept_invoice_stop_setup() {
    let world = World::before_setup(&format!(
        "{PEOPLE}{BILLS} ALTER TABLE bills ADD at timestamptz DEFAULT now();
        CREATE TABLE fees (id int PRIMARY KEY, user_id int REFERENCES users, bill_id int REFERENCES bills)"
    ))
    .await;
    let bills =
        dataset("bills", &["user_id users keep"], "clock = 'at'\nkeep_at_least = '7 years'");
    let fees = dataset("fees", &[OWN, "bill_id bills delete"], "");
    world.set_up_as_written(&small_policy("", &[people(), bills, fees])).fails(1, "lines.fees");
}

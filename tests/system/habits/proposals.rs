//! `lapse init` proposes each habit where the schema shows it.

use super::*;

const TABLES: &str = "
    CREATE TABLE addresses (id int PRIMARY KEY, street text); CREATE TABLE themes (id int PRIMARY KEY); CREATE TABLE orgs (id int PRIMARY KEY);
    CREATE TABLE users (id int PRIMARY KEY, email text, avatar_url text, address_id int REFERENCES addresses, theme_id int REFERENCES themes);
    CREATE TABLE deliveries (id int PRIMARY KEY, address_id int NOT NULL REFERENCES addresses);
    CREATE TABLE active_storage_blobs (id int PRIMARY KEY, key text);
    CREATE TABLE active_storage_variant_records (id int PRIMARY KEY, blob_id int NOT NULL REFERENCES active_storage_blobs);
    CREATE TABLE active_storage_attachments (id int PRIMARY KEY, record_type text NOT NULL, record_id int NOT NULL, blob_id int NOT NULL REFERENCES active_storage_blobs);
    CREATE TABLE boards (id int PRIMARY KEY, editor_ids int[] NOT NULL, user_ids int[], theme_ids int[]);
    CREATE TABLE memberships (org_id int NOT NULL REFERENCES orgs, user_id int NOT NULL REFERENCES users, role text);
    CREATE TABLE filters (id int PRIMARY KEY, user_id int REFERENCES users, private boolean);
    CREATE TABLE password_resets (email text, token text); CREATE TABLE invoices (id int PRIMARY KEY, user_id int REFERENCES users, issued date);
    CREATE TABLE scans (id int PRIMARY KEY, user_id int NOT NULL REFERENCES users, body oid);
    CREATE TABLE row_history (table_name text, row_id int);
    INSERT INTO addresses VALUES (1, 'a'), (2, 'b'), (3, 'c'); INSERT INTO themes VALUES (1); INSERT INTO deliveries VALUES (1, 2);
    INSERT INTO users VALUES (1, 'a@example.org', NULL, 1, 1), (2, 'b@example.org', NULL, 2, NULL), (3, NULL, NULL, NULL, NULL);
    INSERT INTO active_storage_blobs VALUES (1), (2), (3); INSERT INTO active_storage_variant_records VALUES (1, 1);
    INSERT INTO active_storage_attachments VALUES (1, 'User', 1, 1), (2, 'ActiveStorage::VariantRecord', 1, 2), (3, 'User', 3, 3);
    INSERT INTO boards VALUES (1, '{1,3}', '{1,700,701}', '{1}'); INSERT INTO password_resets VALUES ('nobody@example.org');
    INSERT INTO row_history VALUES ('users', 1), ('users', 3);
    INSERT INTO scans VALUES (1, 1, lo_create(101)); ALTER LARGE OBJECT 101 OWNER TO lapse";

#[tokio::test]
async fn the_draft_states_what_is_plain_and_suggests_the_rest() {
    let world = World::before_setup(TABLES).await;
    let draft = world.lapse(&["init", "--account", "users", "--workspace", "orgs"]).succeeds();
    let hints = [
        "# object_urls = [",
        "# [members]",
        "# dataset = \"memberships\"",
        "# admin_if",
        "# last_admin",
        "# files = [\"avatar_url\"]",
        "# folders = [\"variants/{key}/\"]",
    ];
    for hint in hints.iter().chain(&[
        "\nfiles = [\"key\"]",
        "# counts_from = \"year_end\"",
        "when = { private = true } with \"delete\"",
    ]) {
        assert_mentions(&draft, hint);
    }
    let taken_up = hints.iter().fold(draft.clone(), |text, hint| text.replace(hint, &hint[2..]));
    world.lapse(&["check", &world.file("more.toml", taken_up)]).succeeds();
    world
        .set_up(&draft.replace("regulatory_erasure = []", "regulatory_erasure = ['super_admin']"))
        .succeeds();
    let _workers = world.start_all();

    for account in ["1", "2"] {
        world.erase_account(account).await;
    }

    for (query, left) in [
        ("id FROM addresses WHERE street IS NOT NULL", "2 3"),
        ("id FROM themes UNION ALL SELECT id FROM deliveries", "1 1"),
        ("id FROM active_storage_blobs", "3"),
        ("concat(editor_ids, user_ids, theme_ids) FROM boards", "{3}{1,700,701}{1}"),
        ("row_id FROM row_history", "3"),
        ("oid FROM pg_largeobject_metadata", ""),
    ] {
        assert_eq!(world.list(query).await, left, "{query} under\n{draft}");
    }
    world.lapse(&["audit"]).succeeds();
}

//! Any claim by somebody else keeps a thing, wherever the deletion came from.

use crate::support::*;

const EXPIRES: &str = "clock = 'at'\ndelete_after = '30 days'";

/// Workspace 1 uses its own medium, and one of workspace 2's.
async fn library() -> (World, Process) {
    let tables = format!(
        "{ORGS_AND_USERS} CREATE TABLE media (id int PRIMARY KEY, org_id int NOT NULL REFERENCES orgs, key text);
         CREATE TABLE uses (id int PRIMARY KEY, org_id int NOT NULL REFERENCES orgs, media_id int NOT NULL REFERENCES media,
                            at timestamptz DEFAULT '2020-01-01');
         INSERT INTO media VALUES (1, 1, 'ours'), (2, 2, 'theirs'); INSERT INTO uses VALUES (1, 1, 1), (2, 1, 2)"
    );
    let keys = format!("deletable_by = ['company_admin']\n{EXPIRES}");
    let datasets = [
        plain("orgs"),
        plain("users"),
        dataset("media", &["org_id orgs delete"], "files = ['key']"),
        dataset("uses", &["org_id orgs delete", "media_id media keep owns_parent = true"], &keys),
    ];
    let (world, workers) = World::small(&tables, "", &datasets).await;
    world.put_files(["ours", "theirs"]);
    (world, workers)
}

#[tokio::test]
async fn another_workspaces_owned_parent_outlives_a_request_an_erasure_and_a_purge() {
    for cause in ["request", "erasure", "purge"] {
        let (world, _workers) = library().await;

        match cause {
            "request" => drop(world.carry_out(&delete_data(admin(1), rows("uses", [1, 2]))).await),
            "erasure" => world.erase_workspace(1).await,
            _ => drop(world.run_job("purge").await),
        }
        world.run_job("accounts").await;

        assert_eq!(
            [world.ids("uses").await, world.ids("media").await, world.files()],
            ["", "2", "theirs"],
            "{cause}"
        );
    }
}

#[tokio::test]
async fn whoever_forwards_an_upload_does_not_take_it_from_its_owner() {
    let tables = "CREATE TABLE users (id int PRIMARY KEY); INSERT INTO users VALUES (1), (2);
        CREATE TABLE uploads (id int PRIMARY KEY, user_id int REFERENCES users, key text);
        CREATE TABLE posts (id int PRIMARY KEY, user_id int NOT NULL REFERENCES users, upload_id int REFERENCES uploads);
        INSERT INTO uploads VALUES (2, 2, 'birchs'), (3, NULL, 'nobodys'); INSERT INTO posts VALUES (1, 1, 2), (2, 1, 3)";
    let datasets = [
        plain("users"),
        dataset("uploads", &["user_id users delete"], "files = ['key']"),
        dataset(
            "posts",
            &["user_id users delete", "upload_id uploads detach owns_parent = true"],
            "",
        ),
    ];
    let (world, _workers) = World::small(tables, "", &datasets).await;
    world.put_files(["birchs", "nobodys"]);

    world.erase_now(1).await;

    assert_eq!([world.ids("uploads").await, world.files()], ["2", "birchs"]);
}

#[tokio::test]
async fn the_expiry_of_a_pointer_waits_for_the_parents_children_to_be_due() {
    let tables = "CREATE TABLE users (id int PRIMARY KEY); CREATE TABLE docs (id int PRIMARY KEY); INSERT INTO docs VALUES (1), (2);
        CREATE TABLE shares (id int PRIMARY KEY, doc_id int NOT NULL REFERENCES docs, at timestamptz DEFAULT '2010-01-01');
        CREATE TABLE signatures (LIKE shares INCLUDING ALL, FOREIGN KEY (doc_id) REFERENCES docs);
        INSERT INTO shares VALUES (1, 1), (2, 2); INSERT INTO signatures VALUES (1, 1, now()), (2, 2, DEFAULT)";
    let datasets = [
        plain("users"),
        plain("docs"),
        dataset("shares", &["doc_id docs keep owns_parent = true"], EXPIRES),
        dataset("signatures", &["doc_id docs delete"], "clock = 'at'\ndelete_after = '7 years'"),
    ];
    let (world, _workers) = World::small(tables, "", &datasets).await;

    world.run_job("purge").await;
    assert_eq!(
        [world.ids("shares").await, world.ids("docs").await, world.ids("signatures").await],
        ["", "1", "1"]
    );

    world.move_clock("8 years").await;
    world.run_job("purge").await;
    assert_eq!(world.count("docs").await, 0);
}

#[tokio::test]
async fn a_record_that_is_kept_for_an_account_goes_by_no_second_link() {
    let tables = "CREATE TABLE orgs (id int PRIMARY KEY); INSERT INTO orgs VALUES (1), (2);
        CREATE TABLE users (id int PRIMARY KEY, org_id int NOT NULL REFERENCES orgs, name text DEFAULT 'Alder');
        CREATE TABLE plans (id int PRIMARY KEY, user_id int NOT NULL REFERENCES users);
        CREATE TABLE invoices (id int PRIMARY KEY, user_id int NOT NULL REFERENCES users, plan_id int NOT NULL REFERENCES plans);
        INSERT INTO users VALUES (1, 1), (2, 2); INSERT INTO plans VALUES (1, 1), (2, 2), (3, 1), (4, 2);
        INSERT INTO invoices VALUES (1, 1, 1), (2, 2, 2)";
    let datasets = [
        plain("orgs"),
        dataset("users", &["org_id orgs delete"], "anonymize.name = 'null'"),
        dataset("plans", &["user_id users delete"], ""),
        dataset("invoices", &["user_id users keep", "plan_id plans delete"], ""),
    ];
    let (world, _workers) = World::small(tables, "", &datasets).await;

    world.erase_now(1).await;
    world.erase_workspace(2).await;
    world.run_job("accounts").await;

    assert_eq!([world.ids("invoices").await, world.ids("plans").await], ["1 2", "1 2"]);
    assert_eq!(world.list("name FROM users").await, "- -");
    assert_mentions(world.kept("1"), "invoices:");
}

#[tokio::test]
async fn an_object_in_the_folder_of_a_held_or_living_row_stays_whoever_else_named_it() {
    let tables = "CREATE TABLE users (id int PRIMARY KEY); INSERT INTO users VALUES (1), (2), (3);
        CREATE TABLE pics (id int PRIMARY KEY, user_id int REFERENCES users); INSERT INTO pics VALUES (5, 2), (6, 3);
        CREATE TABLE messages (id serial PRIMARY KEY, user_id int DEFAULT 1 REFERENCES users, image text);
        INSERT INTO messages (image) VALUES ('pics/5/a'), ('pics/6/a'), ('pics/7/a'), ('u/2/cv'), ('u/3/cv'), ('u/1/cv')";
    let datasets = [
        plain("users"),
        dataset("pics", &["user_id users delete"], "folders = ['pics/{id}/']"),
        dataset("messages", &["user_id users delete"], "files = ['image']"),
    ];
    let (world, _workers) = World::small(tables, "account.prefix = 'u/{id}/'", &datasets).await;
    world.put_files(world.list("image FROM messages").await.split(' '));
    world.deliver(&hold("case", json!({ "account_id": 2 }))).await;

    world.erase_now(1).await;

    assert_eq!(world.files(), "pics/5/a pics/6/a u/2/cv u/3/cv");
}

#[tokio::test]
async fn a_living_row_that_looks_like_a_shell_keeps_its_folder() {
    let tables = "CREATE TABLE users (id int PRIMARY KEY); INSERT INTO users VALUES (1);
        CREATE TABLE docs (id int PRIMARY KEY, user_id int REFERENCES users, title text); INSERT INTO docs VALUES (1, 1, NULL), (2, 1, 'Plan');
        CREATE TABLE previews (id int PRIMARY KEY, doc_id int REFERENCES docs, at timestamptz DEFAULT '2020-01-01');
        INSERT INTO previews VALUES (1, 1), (2, 2)";
    let datasets = [
        plain("users"),
        dataset(
            "docs",
            &["user_id users delete"],
            "folders = ['docs/{id}/renders/']\nanonymize.title = 'null'",
        ),
        dataset(
            "previews",
            &["doc_id docs delete"],
            &format!("folders = ['docs/{{doc_id}}/']\n{EXPIRES}"),
        ),
    ];
    let (world, _workers) = World::small(tables, "", &datasets).await;
    world.put_files(["docs/1/renders/final", "docs/1/small", "docs/2/renders/final"]);

    world.run_job("purge").await;

    assert_eq!(world.files(), "docs/1/renders/final docs/2/renders/final");
}

#[tokio::test]
async fn a_columns_default_is_nobodys_object() {
    let tables = "CREATE DOMAIN picture AS varchar(40) DEFAULT 'banner.png';
        CREATE TABLE users (id int PRIMARY KEY, photo text NOT NULL DEFAULT 'default.png', banner picture,
                            gallery text[] DEFAULT '{first.png}', scan text DEFAULT md5(random()::text));
        INSERT INTO users (id, scan) VALUES (1, 'scan.png')";
    let datasets = [dataset("users", &[], "files = ['photo', 'banner', 'gallery', 'scan']")];
    let (world, _workers) = World::small(tables, "", &datasets).await;
    world.put_files(["banner.png", "default.png", "first.png", "scan.png"]);

    world.erase_now(1).await;

    assert_eq!(world.files(), "banner.png default.png first.png");
}

#[tokio::test]
async fn the_erasure_of_an_editor_takes_nothing_that_a_purge_has_left_of_somebody_elses_row() {
    let tables = format!(
        "{ORGS_AND_USERS} CREATE TABLE seals (id int PRIMARY KEY); INSERT INTO seals VALUES (1);
         CREATE TABLE docs (id int PRIMARY KEY, user_id int, editor_id int, seal_id int REFERENCES seals, at timestamptz);
         CREATE TABLE signatures (id int PRIMARY KEY, seal_id int REFERENCES seals, at timestamptz);
         INSERT INTO docs VALUES (1, 2, 1, 1, '2020-01-01'); INSERT INTO signatures VALUES (1, 1, now())"
    );
    let yearly = "clock = 'at'\ndelete_after = '1 year'";
    let links =
        ["user_id users delete", "editor_id users detach", "seal_id seals keep owns_parent = true"];
    let datasets = [
        plain("orgs"),
        plain("users"),
        plain("seals"),
        dataset("docs", &links, yearly),
        dataset("signatures", &["seal_id seals delete"], yearly),
    ];
    let (world, _workers) = World::small(&tables, "", &datasets).await;
    world.run_job("purge").await;

    world.erase_account("1").await;
    assert_eq!([world.count("docs").await, world.count("signatures").await], [0, 1]);

    world.erase_account("2").await;
    assert_eq!([world.count("seals").await, world.count("signatures").await], [0, 0]);
}

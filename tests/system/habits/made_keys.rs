//! Object keys that are made from columns.

use super::*;

const AVATARS: &str = "CREATE TABLE users (id int PRIMARY KEY, avatar text DEFAULT 'blank');
    INSERT INTO users VALUES (1, 'abc'), (2, 'def'), (3, 'def'), (4, DEFAULT), (5, ''), (6, NULL), (7, '../abc');";

#[tokio::test]
async fn a_made_key_goes_with_the_last_row_that_makes_it_and_a_default_never_does() {
    let users = dataset("users", &[], "files = ['avatars/{avatar}']");
    let (world, _workers) = World::small(AVATARS, "", &[users]).await;
    world.put_files(["abc", "avatars/abc", "avatars/abcd", "avatars/blank", "avatars/def"]);
    assert_eq!(world.extract("1").files(), "files/avatars/abc");

    for account in ["1", "2", "4", "5", "6"] {
        world.erase_account(account).await;
    }
    assert_eq!(world.files(), "abc avatars/abcd avatars/blank avatars/def");
    world.erase_account("3").await;
    world.publish(&erase(7)).await;
    world.until("EXISTS (SELECT FROM lapse.objects WHERE last_error IS NOT NULL)").await;

    assert_eq!(world.files(), "abc avatars/abcd avatars/blank");
    assert_eq!(world.receipt("account", "1")["files"]["removed"], 1);
}

#[tokio::test]
async fn sharded_keys_go_in_a_purge_unless_they_are_held_and_the_advised_index_serves_them() {
    let tables = format!(
        "{PEOPLE} CREATE TABLE uploads (id int PRIMARY KEY, user_id int REFERENCES users, uuid uuid, oid text, at timestamptz);
         INSERT INTO uploads SELECT n, n, ('6a000000-0000-0000-0000-00000000000' || n)::uuid, 'abcdef' || n,
             CASE n WHEN 3 THEN now() ELSE {OLD} END FROM generate_series(1, 3) n"
    );
    let files =
        "files = ['attachments/{uuid[0]}/{uuid[1]}/{uuid}', 'lfs/{oid[:2]}/{oid[2:4]}/{oid[4:]}']";
    let uploads = dataset("uploads", &["user_id users delete"], &format!("{YEARLY}{files}"));
    let (world, _workers) = World::small(&tables, "", &[people(), uploads]).await;
    let keys = |n| {
        [
            format!("attachments/6/a/6a000000-0000-0000-0000-00000000000{n}"),
            format!("lfs/ab/cd/ef{n}"),
        ]
    };
    let all = [keys(1), keys(2), keys(3)].concat();
    world.put_files(all.iter().map(String::as_str));
    let file = world.file(
        "again.toml",
        small_policy(
            "",
            &[people(), dataset("uploads", &["user_id users delete"], &format!("{YEARLY}{files}"))],
        ),
    );
    let indexes = || world.lapse(&["check", "--indexes", &file]).output();
    assert_eq!(indexes().matches("nullif(").count(), 6);
    world.sql(&indexes().replace("CONCURRENTLY", "")).await;
    assert_eq!(indexes().trim(), "");
    world.deliver(&hold("case", json!({ "account_id": 2 }))).await;

    world.run_as_planned("purge").await;

    assert_eq!(world.files(), [&*all[2], &all[4], &all[3], &all[5]].join(" "));
}

#[tokio::test]
async fn a_shell_gives_up_its_made_keys_even_those_that_its_id_makes() {
    let tables =
        format!("{PEOPLE}{BILLS} ALTER TABLE users ADD cv text; UPDATE users SET cv = 'cv' || id");
    let users = people() + "files = ['faces/{id}.png', 'papers/{cv}.pdf']\n";
    let (world, _workers) = World::small(&tables, "", &[users, kept_bills()]).await;
    world.put_files([
        "faces/1.png",
        "faces/2.png",
        "faces/11.png",
        "papers/cv1.pdf",
        "papers/cv2.pdf",
    ]);

    world.erase_as_planned("1").await;

    assert_eq!(world.files(), "faces/11.png faces/2.png papers/cv2.pdf");
    assert_eq!(world.list("concat(id, ':', cv) FROM users WHERE id < 3").await, "1: 2:cv2");
    assert_mentions(world.kept("1"), "users:shell");
}

#[tokio::test]
async fn a_key_that_the_application_changes_during_the_grace_still_goes() {
    let users = dataset("users", &[], "files = ['avatars/{avatar}']");
    let (world, _workers) = World::small(AVATARS, "", &[users]).await;
    world.put_files(["avatars/abc", "avatars/def", "avatars/new"]);
    world.deliver(&request(1)).await;
    world.sql("UPDATE users SET avatar = 'new' WHERE id = 1").await;

    world.run_job("accounts").await;

    world.expect("account.erased", json!({ "account_id": "1" })).await;
    assert_eq!(world.files(), "avatars/def");
}

#[tokio::test]
async fn a_pattern_that_is_wrong_or_fits_no_object_is_named() {
    let world = World::before_setup(AVATARS).await;
    world.put_files(["avatars/abc"]);
    for (pattern, cause) in [
        ("avatars/{avatr}", "has no column `avatr`"),
        ("avatars/{avatar[3:1]}", "has no column `avatar[3:1]`"),
        ("avatars/{avatar", "in braces"),
        ("/avatars/{avatar}", "relative path"),
        ("avatars/{avatar}/", "list it in `folders`"),
        ("pictures/{avatar}", "has none of the keys that rows have in `users.avatar`"),
    ] {
        let policy = small_policy("", &[dataset("users", &[], &format!("files = ['{pattern}']"))]);
        world.lapse(&["check", "--strict", &world.file("policy.toml", policy)]).fails(1, cause);
    }
}

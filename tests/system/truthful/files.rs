//! An object that is missing is not taken to have been removed.

use super::*;

const PHOTOS: &str = "CREATE TABLE users (id int PRIMARY KEY, photo text); INSERT INTO users VALUES (1, 'a'), (2, 'b'), (3, 'never-uploaded')";

#[tokio::test]
async fn a_store_with_none_of_the_living_keys_stops_setup_and_later_the_erasure() {
    let (world, policy) = (
        World::before_setup(PHOTOS).await,
        small_policy("", &[dataset("users", &[], "files = ['photo']")]),
    );
    world.put_files(["avatars/a", "avatars/b"]);
    world.set_up_as_written(&policy).fails(1, "has none of the keys");
    world.put_files(["a", "b"]);
    world.set_up_as_written(&policy).succeeds();
    let _workers = world.start_all();

    // The volume is not mounted, and its mount point is empty.
    world.toggle_store();
    std::fs::create_dir(world.objects()).unwrap();
    world.publish(&erase(1)).await;
    world.until("EXISTS (SELECT FROM lapse.objects WHERE attempts > 0)").await;
    assert_mentions(world.call("object list").output(), "it is missing, but");
    assert_eq!(world.unclaimed("account.erased").await, 0);

    std::fs::rename(world.objects().with_extension("away"), world.objects()).unwrap();
    world.expect("account.erased", json!({ "account_id": "1" })).await;
    world.erase_account("3").await;

    assert_eq!(world.files(), "avatars/a avatars/b b");
    let counts = |account| {
        listed(&json!([world.receipt("account", account)["files"]]), &["removed", "missing"])
    };
    assert_eq!(["1", "3"].map(counts), ["1 0", "0 1"]);
    let page = world.page("3");
    assert!(page.contains("no trace of 1") && !page.contains("also deleted"), "{page}");
}

#[tokio::test]
async fn a_shell_with_nothing_to_rewrite_loses_its_folder() {
    let tables = format!(
        "{PEOPLE} CREATE TABLE pics (id int PRIMARY KEY, user_id int REFERENCES users, caption text); INSERT INTO pics VALUES (5, 1, NULL), (6, 1, 'me'), (7, 2, NULL);
         CREATE TABLE reports (pic_id int REFERENCES pics); INSERT INTO reports VALUES (5), (6)"
    );
    let pics = dataset("pics", &OWN, "folders = ['pics/{id}/']\nanonymize.caption = 'null'");
    let (world, _workers) = World::strict(
        &tables,
        "",
        &[people(), pics, dataset("reports", &["pic_id pics keep"], "")],
    )
    .await;
    world.put_files(["pics/5/full", "pics/6/full", "pics/7/full"]);

    world.erase_account("1").await;

    assert_eq!(world.files(), "pics/7/full");
}

#[tokio::test]
async fn an_object_in_the_subjects_folder_that_another_row_uses_is_on_the_receipt() {
    let tables = "CREATE TABLE users (id int PRIMARY KEY, photo text); INSERT INTO users VALUES (1, NULL), (2, 'u/1/lent')";
    let users = dataset("users", &[], "files = ['photo']");
    let (world, _workers) = World::small(tables, "account.prefix = 'u/{id}/'", &[users]).await;
    world.put_files(["u/1/lent", "u/1/own"]);

    world.erase_account("1").await;

    assert_eq!(world.files(), "u/1/lent");
    assert_mentions(world.page("1"), "We kept 1 stored file");
}

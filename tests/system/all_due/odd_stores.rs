//! S3-compatible stores that differ from Amazon's, or use all that its documentation allows.

use crate::support::*;

const KEYS: [&str; 5] = ["u/1/a", "u/1/b", "u/1/c", "u/10/a", "u/2/a"];

async fn erase_from(habit: Habit) -> (World, OddStore, Process) {
    let tables = "CREATE TABLE users (id integer PRIMARY KEY, photo text); INSERT INTO users VALUES (1, 'gone'), (2, NULL)";
    let policy = "format = 1\naccount = { dataset = 'users', grace = '1 day', prefix = 'u/{id}/' }\ndatasets.users.files = ['photo']";
    let (mut world, store) = (World::new(tables, policy).await, OddStore::start(habit, &KEYS));
    world.use_s3(&store.url);
    let workers = world.start_all();
    world.publish(&erase(1)).await;
    (world, store, workers)
}

#[tokio::test]
async fn every_object_goes_however_the_store_lists_and_deletes() {
    use Habit::*;
    for habit in [
        EmptyPages,
        EmptyPagesOfVersions,
        IgnoresStartAfter,
        NeedsMd5,
        NoBulkDelete,
        IgnoresBulkDelete,
    ] {
        let (world, store, _workers) = erase_from(habit).await;
        world.expect("account.erased", json!({})).await;
        assert_eq!(store.keys(), "u/10/a u/2/a", "{habit:?}");
        assert_eq!(
            store.single_deletes() > 0,
            matches!(habit, NoBulkDelete | IgnoresBulkDelete),
            "{habit:?}"
        );
    }
}

#[tokio::test]
async fn a_listing_that_may_be_partial_or_wrong_keeps_the_erasure_open_and_says_why() {
    for (habit, cause) in [
        (Habit::TruncatesWithNoToken, "may be partial"),
        (Habit::OmitsIsTruncated, "may be partial"),
        (Habit::IgnoresPrefix, "not asked for"),
    ] {
        let (world, store, _workers) = erase_from(habit).await;
        world.until("EXISTS (SELECT FROM lapse.objects WHERE attempts > 0)").await;
        assert_mentions(world.lapse(&["object", "list"]).output(), cause);
        assert_eq!(world.unclaimed("account.erased").await, 0);
        assert_mentions(store.keys(), "u/10/a u/2/a");
    }
}

#[tokio::test]
async fn an_empty_prefix_is_listed_once_and_another_again_after_it_has_been_emptied() {
    let tables =
        "CREATE TABLE users (id integer PRIMARY KEY); INSERT INTO users VALUES (1), (2), (3)";
    let policy = "format = 1\naccount = { dataset = 'users', grace = '1 day', prefix = 'u/{id}/' }\ndatasets.users = {}\n\
                  jobs.erase = { schedule = 'daily', erase = 'accounts' }";
    let (mut world, store) =
        (World::new(tables, policy).await, OddStore::start(Habit::NeedsMd5, &KEYS));
    world.use_s3(&store.url);
    let _workers = world.start_all();
    world.deliver(&request(1)).await;
    world.deliver(&request(3)).await;
    world.move_clock("2 days").await;

    world.run_job("erase").await;

    assert_eq!((store.keys().as_str(), store.listings_from_the_start()), ("u/10/a u/2/a", 3));
}

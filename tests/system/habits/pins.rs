//! `pins = false`: one follow by a held person doesn't defer another's erasure.

use super::*;

const FOLLOWS: &str = "
    CREATE TABLE users (id int PRIMARY KEY, name text); INSERT INTO users VALUES (1, 'Alder'), (2, 'Birch'), (3, 'Cedar');
    CREATE TABLE follows (id int PRIMARY KEY, user_id int REFERENCES users, followed_id int REFERENCES users ON DELETE CASCADE);
    INSERT INTO follows VALUES (1, 2, 1), (2, 3, 1), (3, 1, 3), (4, 3, 2);";

fn policy(keys: &str, followed: &str) -> String {
    let follows =
        dataset("follows", &["user_id users delete", followed], "account_via = 'user_id'");
    small_policy(keys, &[dataset("users", &[], "anonymize.name = 'null'"), follows])
}

async fn held_follower(followed: &str) -> (World, Process) {
    let world = World::new(FOLLOWS, &policy("", followed)).await;
    let workers = world.start_all();
    world.deliver(&hold("case", json!({ "account_id": 2 }))).await;
    (world, workers)
}

#[tokio::test]
async fn the_held_row_stays_as_it_is_and_its_parent_is_a_shell_until_the_release() {
    for (fate, before, after) in [
        ("delete", "(1,2,1) (4,3,2)", "(4,3,2)"),
        ("detach", "(1,2,1) (2,3,) (4,3,2)", "(1,2,) (2,3,) (4,3,2)"),
    ] {
        let (world, _workers) =
            held_follower(&format!("followed_id users {fate} pins = false")).await;

        world.erase_as_planned("1").await;

        assert_eq!(world.list("follows::text FROM follows").await, before);
        assert_eq!(world.list("users::text FROM users").await, "(1,) (2,Birch) (3,Cedar)");
        assert_eq!(world.kept("1"), "follows:pending users:shell");
        assert!(!world.call("receipt account 1 --html").succeeds().contains("dispute"));
        assert!(world.as_application("DELETE FROM users WHERE id = 1").await.is_err());
        world.deliver(&release("case")).await;
        world.run_job("accounts").await;
        assert_eq!(
            (world.list("follows::text FROM follows").await, world.ids("users").await),
            (after.into(), "2 3".into())
        );
    }
}

#[tokio::test]
async fn a_hold_on_the_account_itself_and_a_link_that_pins_still_defer() {
    let (world, _workers) = held_follower("followed_id users delete pins = false").await;

    // Account 3 is the owner of a follow that the hold covers.
    for account in [2, 3] {
        world.defer(account).await;
    }

    assert_eq!(world.list("name FROM users").await, "Alder Birch Cedar");
    assert_eq!(world.unclaimed("account.erased").await, 0);
}

#[tokio::test]
async fn hold_apply_counts_the_other_accounts_that_it_pins() {
    for (keys, pinned) in [("pins = true", 2), ("pins = false", 1)] {
        let (world, _workers) = held_follower(&format!("followed_id users delete {keys}")).await;
        let apply = |id| format!("hold apply {id} --account 2 --reason r --actor l1 --role legal");

        let answer: Value =
            serde_json::from_str(&world.call(&(apply("a") + " --json")).succeeds()).unwrap();

        assert_eq!(answer["pinned_accounts"], pinned);
        assert_mentions(
            world.call(&apply("b")).succeeds(),
            &format!("pins {pinned} other account(s)"),
        );
    }
}

#[tokio::test]
async fn a_link_that_stops_pinning_waits_a_day() {
    let (world, _workers) = held_follower("followed_id users delete").await;
    let file = world.file("new.toml", policy("", "followed_id users delete pins = false"));
    world.lapse(&["setup", "--yes", "--policy", &file]).succeeds();

    world.defer(1).await;
    assert_eq!(world.list("name FROM users").await, "Alder Birch Cedar");
    world.move_clock("25 hours").await;
    world.run_job("accounts").await;

    assert_eq!(world.list("users::text FROM users").await, "(1,) (2,Birch) (3,Cedar)");
}

#[tokio::test]
async fn check_refuses_it_where_the_held_row_would_not_be_safe() {
    let world = World::before_setup(&format!("{FOLLOWS} ALTER TABLE follows ADD alias text")).await;
    for (keys, link, cause) in [
        ("", "alias users delete references = 'name', pins = false", "it goes by no id"),
        (
            "participants.app = { erases = ['accounts'], first = true }",
            "followed_id users delete pins = false",
            "a `first` participant",
        ),
    ] {
        world.lapse(&["check", &world.file("policy.toml", policy(keys, link))]).fails(1, cause);
    }
}

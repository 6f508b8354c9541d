//! Restoring a backup, and applying an export again.

use std::process::Command;

use crate::support::*;

/// Runs one of PostgreSQL's own programs on the test's database, and gives what it prints.
pub fn postgres_tool(world: &World, program: &str, arguments: &[&str]) -> String {
    let url = world.servers.database_url("postgres", world.servers.postgres_port, &world.name);
    let done = Command::new(program).args(["--dbname", &url]).args(arguments).output().unwrap();
    assert!(done.status.success(), "{}", String::from_utf8_lossy(&done.stderr));
    String::from_utf8(done.stdout).unwrap()
}

async fn restore(world: &World, dump: &str) {
    world.sql("DROP SCHEMA lapse, public CASCADE; CREATE SCHEMA public").await;
    postgres_tool(
        world,
        "psql",
        &["--no-psqlrc", "--set", "ON_ERROR_STOP=1", "--file", &world.file("dump.sql", dump)],
    );
}

#[tokio::test]
async fn after_a_restore_and_a_reapply_the_erased_are_gone_again_and_the_held_are_not() {
    let world = World::covis().await;
    let workers = world.start_all();
    world.deliver(&request(2)).await;
    world.deliver(&hold("ends", rows("files", [11]))).await;
    world.settle().await;
    let dump = postgres_tool(&world, "pg_dump", &[]);
    world.sql("INSERT INTO users (email, full_name) VALUES ('brief@example.com', 'Not in the backup')").await;
    for event in [
        cancel(2),
        release("ends"),
        hold("case", rows("chat_messages", [311])),
        choose(2, "chat", "7 years"),
        order("court", "keep_at_least", "9 years", rows("chat_messages", [411])),
        erase(1),
        erase(3),
        erase(1001),
        request(5),
        delete_data(user(4), rows("files", [41])),
    ] {
        world.deliver(&event).await;
    }
    world.settle().await;
    let export = world.file("export.jsonl", world.lapse(&["export"]).succeeds());
    drop(workers);

    restore(&world, &dump).await;
    world.sql("INSERT INTO users (email, full_name) VALUES ('user-new@example.com', 'Gets the same id')").await;
    assert_eq!(world.ids("users WHERE email LIKE 'user%'").await, "1 2 3 4 5 1001");
    let told = world.lapse(&["reapply", &export]).succeeds();
    let _workers = world.start_all();

    assert_mentions(
        told,
        "2 erasures begin again, 1 are scheduled, 1 are called off, and 1 requests",
    );
    world.settle().await;
    world.run_job("purge-chat-history").await;
    assert_eq!(world.ids("users WHERE email LIKE 'user%'").await, "2 3 4 5 1001");
    assert_eq!(world.ids("users WHERE login_disabled").await, "1 3 5");
    assert_eq!(world.ids("chat_messages").await, "212 311 411 412 421 422 521 522");
    assert_eq!(world.ids("files").await, "21 42 52");
    assert_eq!(world.ids("sessions").await, "41 42");
    let before = world.all_rows().await;
    assert_mentions(
        world.lapse(&["reapply", &export]).succeeds(),
        "0 erasures begin again, 0 are scheduled",
    );
    world.settle().await;
    assert_eq!(world.all_rows().await, before);
    world.lapse(&["verify"]).succeeds();
    world.lapse(&["check", &world.file("policy.toml", COVIS_POLICY)]).succeeds();
}

#[tokio::test]
async fn an_export_that_is_damaged_or_does_not_fit_applies_nothing() {
    let (source, world) = (World::chat().await, World::chat().await);
    let _workers = source.start_all();
    source.deliver(&hold("case", json!({ "account_id": 3 }))).await;
    source.publish(&with(hold("faulty", json!({ "account_id": 2 })), "data.actor", json!(0))).await;
    source.dead_letter("holds").await;
    source.deliver(&request(1)).await;
    let export = source.lapse(&["export"]).succeeds();
    let reapply = |text: String| world.lapse(&["reapply", &world.file("export.jsonl", text)]);
    let without = |part: &str| {
        export.lines().filter(|line| !line.contains(part)).collect::<Vec<_>>().join("\n")
    };

    reapply(without("\"end\"")).fails(1, "has lost some of its lines");
    reapply(without("\"case\"")).fails(1, "has lost some of its lines");
    reapply(without("\"start\"")).fails(1, "line 1: the record is out of place");
    reapply(export[..export.len() - 40].to_owned()).fails(1, "no record of an export");
    reapply(export.replace("[\"3\"]", "[\"three\"]")).fails(1, "doesn't fit the key of `users`");
    reapply(export.replace("\"format\":1", "\"format\":2")).fails(1, "a newer Lapse");

    assert_eq!(
        world.count("lapse.hold_targets").await + world.count("users WHERE login_disabled").await,
        0
    );
    reapply(format!("\u{feff}{}", export.replace('\n', "\r\n"))).succeeds();
    assert_eq!(world.list("row_id FROM lapse.hold_targets").await, "2 3");
    assert_eq!(world.ids("users WHERE login_disabled").await, "1");
}

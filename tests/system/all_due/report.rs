//! `lapse report`, as a browser sees it.

use std::process::Command;

use crate::support::*;

fn in_chromium(world: &World, page: &str, action: &str) -> String {
    let as_root = Command::new("id").arg("-u").output().unwrap().stdout == b"0\n";
    let done = Command::new("chromium")
        .args(["--headless", "--disable-gpu", "--no-first-run", "--disable-background-networking"])
        .args(["--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND"])
        .args(as_root.then_some("--no-sandbox"))
        .arg(format!("--user-data-dir={}/{}/chromium", world.servers.scratch, world.name))
        .args([action, &format!("file://{page}")])
        .output()
        .expect("`make test` installs Chromium");
    assert!(done.status.success(), "{done:?}");
    String::from_utf8(done.stdout).unwrap()
}

#[tokio::test]
async fn the_report_shows_how_things_stand_and_users_text_stays_text() {
    let world = World::chat().await;
    let _workers = world.start_all();
    let markup = "</td><img src=x><script>document.body.remove()</script>";
    world
        .deliver(&with(hold(markup, json!({ "account_id": 3 })), "data.reason", json!(markup)))
        .await;
    world.deliver(&request(2)).await;
    world.run_job("purge-chat-history").await;
    world
        .sql("INSERT INTO chat_messages VALUES (9, 11, 'user', 'private', false, '2001-02-03')")
        .await;
    let page = world.file("report.html", "");
    world.lapse(&["report", "--output", &page]).succeeds();

    let dom = in_chromium(&world, &page, "--dump-dom");
    let after =
        |heading: &str| dom.split_once(heading).expect(heading).1.split("<h2>").next().unwrap();
    assert_mentions(after("Oldest row against its limit"), "2001-02-03");
    assert_mentions(after("Oldest row against its limit"), "1 overdue");
    assert_mentions(after("Deletions over time"), "5 deleted");
    assert_mentions(after("<h2>Open requests"), "account.deletion_requested");
    assert_mentions(after("Holds and court orders</h2>"), "&lt;/td&gt;&lt;img src=x&gt;");
    assert_mentions(after("Retention schedule"), "7 years");
    assert_mentions(after("Latest job runs"), "purge-chat-history");
    assert_mentions(after("Data map"), "chat_threads");
    for unwanted in ["<script", "<img", "<link", "://", "private", "example.com"] {
        assert!(!dom.contains(unwanted), "{unwanted}");
    }
    in_chromium(&world, &page, &format!("--print-to-pdf={page}.pdf"));
    assert!(std::fs::read(format!("{page}.pdf")).unwrap().starts_with(b"%PDF"));
}

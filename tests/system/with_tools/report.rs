//! `lapse report`, as a browser sees it.

use crate::support::*;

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

    let dom = world.dom(&page);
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
    assert!(world.printed_sheets(&page) > 0 && world.fits_a_phone(&page));
}

#[tokio::test]
async fn the_report_has_each_erasure_against_its_deadline_and_the_jobs_in_trouble() {
    let world = World::chat().await;
    let _workers = world.start_all();
    world.deliver(&hold("case", json!({ "account_id": 3 }))).await;
    world.deliver(&request(2)).await;
    world.publish(&erase(3)).await;
    world.expect("erasure.deferred", json!({})).await;
    world.move_clock("65 days 1 hour").await;
    world.erase_now(1).await;
    world.run_job("purge-deleted-accounts").await;
    world.publish(&release("case")).await;
    world.expect("account.erased", json!({ "account_id": "3" })).await;
    world.sabotage("BEFORE DELETE ON chat_messages", u32::MAX).await;
    world.fail_job("purge-chat-history").await;

    let page = world.file("report.html", "");
    world.lapse(&["report", "--output", &page]).succeeds();
    let dom = world.dom(&page);
    let row = |section: &str, start: &str| {
        let section = dom
            .split_once(&format!("id=\"{section}\""))
            .unwrap()
            .1
            .split("</section>")
            .next()
            .unwrap();
        section.lines().find(|line| line.contains(&format!(">{start}<"))).unwrap_or_default()
    };
    assert_mentions(row("erasures", "account 1"), "in time");
    assert_mentions(row("erasures", "account 2"), "5 days late");
    assert_mentions(row("erasures", "account 3"), "35 days over, after a hold");
    assert_mentions(&dom, "<b>3</b>erasures in a year, 1 late");
    assert_mentions(row("jobs", "purge-chat-history"), "failed: ");
    assert_mentions(row("jobs", "purge-deleted-workspaces"), "days late");
    assert_eq!(row("jobs", "purge-deleted-accounts"), "");
    assert!(world.fits_a_phone(&page));
}

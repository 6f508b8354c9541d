//! What users and admins are told, in the application and by mail.

use crate::support::*;

async fn world_with_mail() -> (World, Smtp) {
    let (mut world, smtp) = (World::covis_with_files().await, Smtp::start());
    world.set("SMTP_URL", format!("smtp://127.0.0.1:{}", smtp.port));
    (world, smtp)
}

fn change_materially(world: &World) {
    let file = world.file("new.toml", COVIS_POLICY.replace("3 years", "4 years"));
    world
        .lapse(&[
            "setup",
            "--yes",
            "--material",
            "--summary",
            "Tickets stay longer.",
            "--policy",
            &file,
        ])
        .succeeds();
}

fn recipients(mails: &[Mail]) -> String {
    mails
        .iter()
        .map(|mail| mail.recipients.replace("@example.com", ""))
        .collect::<Vec<_>>()
        .join(" ")
}

#[tokio::test]
async fn a_scheduled_deletion_is_mailed_to_the_user_or_to_the_workspaces_admins() {
    let (world, smtp) = world_with_mail().await;
    let _workers = (world.start_each(), world.start("notifier"));
    world.stop_clock_at("2099-01-31 12:00Z").await;

    world.publish(&request(2)).await;
    world.publish(&delete_workspace(2)).await;

    let mails = smtp.take(2).await;
    assert_eq!(recipients(&mails), "user2 user5");
    assert_mentions(&mails[0].body, "Hello User 2,");
    assert_mentions(&mails[0].body, "2 March 2099, 12:00 UTC");
    assert_eq!(mails[1].subject, "COVIS AI: the deletion of your workspace \"Workspace 2\"");
    let notice = json!({ "account_id": "2", "kind": "deletion_scheduled", "erase_after": "2099-03-02T12:00:00Z" });
    world.expect("notification.requested", notice).await;
}

#[tokio::test]
async fn a_hold_is_announced_only_where_that_is_permitted_and_never_with_its_reason() {
    let (world, smtp) = world_with_mail().await;
    let _workers = world.start_all();
    world.deliver(&hold("secret", json!({ "account_id": 1 }))).await;
    world.deliver(&release("secret")).await;
    assert_eq!(world.unclaimed("notification.requested").await, 0);

    for (id, scope) in [("a", rows("files", [21, 31])), ("b", rows("call_logs", [52]))] {
        world.deliver(&with(hold(id, scope), "data.notify", json!(true))).await;
    }

    let mails = smtp.take(3).await;
    assert_eq!(recipients(&mails), "user2 user3 user5");
    assert!(
        mails
            .iter()
            .all(|mail| mail.subject.contains("a legal hold") && !mail.body.contains("dispute"))
    );
    let notice = world.expect("notification.requested", json!({ "workspace_id": "2" })).await;
    assert_eq!(notice, json!({ "workspace_id": "2", "kind": "hold_applied" }));
    world.deliver(&release("b")).await;
    assert_mentions(&smtp.take(1).await[0].body, "has been lifted");
}

#[tokio::test]
async fn a_material_change_is_mailed_once_to_each_admin_through_refusals_and_an_outage() {
    let (mut world, smtp) = (World::covis_with_files().await, Smtp::start());
    let proxy = Proxy::to(smtp.port);
    world.set("SMTP_URL", format!("smtp://127.0.0.1:{}", proxy.port));
    world.sql("UPDATE memberships SET role = 'company_admin' WHERE user_id IN (1, 2)").await;
    smtp.refuse_once("user1@example.com", 451);
    smtp.refuse_once("user5@example.com", 550);
    proxy.cut();
    let notifier = world.start("notifier");

    change_materially(&world);

    notifier.logged("waiting out an outage", 4).await;
    proxy.mend();
    let letter = world.dead_letter("notifier").await;
    assert_mentions(letter.reason(), "answered 550 to the mail for account 5");
    world.replay("notifier", letter).await;
    notifier.logged("mailed", 4).await;
    let mails = smtp.take(4).await;
    assert_eq!(recipients(&mails), "user1 user2 user4 user5");
    assert!(mails.iter().all(
        |mail| mail.body.contains("Tickets stay longer.") && mail.body.contains("acknowledge")
    ));
    assert!(!notifier.output().contains("example.com") && !notifier.output().contains("User "));
}

#[tokio::test]
async fn users_text_stays_text_in_headers_and_bodies() {
    let (world, smtp) = world_with_mail().await;
    world
        .sql(
            r#"UPDATE users SET full_name = E'Zoë "<b>" <evil@example.com>,\r\nBcc: evil@example.com\r\n.\r\nQUIT' WHERE id = 4;
               UPDATE workspaces SET name = E'=?utf-8?q?=0D=0A?= \r\nX-Evil: 1' || repeat('x', 5000) WHERE id = 1;
               UPDATE users SET email = E'user5@example.com>\r\nRCPT TO:<evil@example.com' WHERE id = 5"#,
        )
        .await;
    let _notifier = world.start("notifier");

    change_materially(&world);

    assert_mentions(
        world.dead_letter("notifier").await.reason(),
        "account 5: its address is not valid",
    );
    let [mail] = &smtp.take(1).await[..] else { panic!("more than one mail") };
    let name = r#"Zoë "<b>" <evil@example.com>, Bcc: evil@example.com . QUIT"#;
    assert_eq!((&*mail.recipients, &*mail.to_name), ("user4@example.com", name));
    assert!(
        mail.header_names.iter().all(|header| !["Bcc", "X-Evil"].contains(&&**header)),
        "{mail:?}"
    );
    assert!(
        mail.subject.contains("utf-8?q?=0D=0A?= X-Evil: 1x") && mail.subject.len() < 200,
        "{mail:?}"
    );
    assert!(
        mail.body.starts_with(&format!("Hello {name},")) && mail.body.contains("Questions:"),
        "{mail:?}"
    );
}

#[tokio::test]
async fn with_no_smtp_url_mail_waits_in_plain_sight_unless_none_is_wanted() {
    let (mut world, smtp) = world_with_mail().await;
    world.set("LAPSE_HTTP_ADDR", "127.0.0.1:0");
    world.set("SMTP_URL", "");
    world.run("lapse-notifier", &[]).fails(2, "SMTP_URL: not set, and the policy has `[mail]`");
    let workers = world.start_all();

    world.publish(&request(2)).await;

    world.expect("notification.requested", json!({ "account_id": "2" })).await;
    workers.logged("waiting out an outage", 1).await;
    let (status, cause) = workers.get("/readyz").await;
    assert!(status == 503 && cause.contains("SMTP_URL"), "{cause}");
    drop(workers);
    world.undo_set();
    let notifier = world.start("notifier");
    notifier.logged("mailed", 1).await;
    drop((notifier, smtp));

    world.set("SMTP_URL", "none");
    let workers = world.start_all();
    world.publish(&request(3)).await;
    let handled = "lapse_deliveries_total{queue=\"notifier\",outcome=\"handled\"} ";
    eventually("the notice", async || {
        let metrics = workers.get("/metrics").await.1;
        (metrics.contains(handled) && !metrics.contains(&format!("{handled}0"))).then_some(())
    })
    .await;
    assert!(world.dead_letter_now("notifier").await.is_none());
    for url in ["http://lapse:hunter2@127.0.0.1", "smtp://lapse:hunter2@127.0.0.1?tsl=required"] {
        world.set("SMTP_URL", url);
        assert!(
            !world.run("lapse-notifier", &[]).fails(2, "SMTP_URL").errors().contains("hunter2")
        );
    }
    world
        .set_up(&COVIS_POLICY.replace("<privacy@covis.ai>", "privacy"))
        .fails(1, "not a mail address");
}

#[tokio::test]
async fn a_notice_waits_while_the_server_refuses_the_login() {
    let mut world = World::covis().await;
    let smtp = Smtp::start_with_tls(&world.servers, true);
    world.set("SSL_CERT_FILE", world.servers.ca_file.clone());
    world.set("SMTP_URL", format!("smtp://lapse:rotated@127.0.0.1:{}", smtp.port));
    world.set("LAPSE_RETRIES", 0);
    let (_accounts, notifier) = (world.start("accounts"), world.start("notifier"));
    for (account, (command, code)) in
        (1..).zip([("AUTH", 535), ("AUTH", 550), ("EHLO", 554), ("MAIL", 530)])
    {
        smtp.bar(Some((command, code)));
        world.publish(&request(account)).await;
        let cause = format!("answered {code}");
        eventually(&cause, async || notifier.output().contains(&cause).then_some(())).await;
        smtp.bar(None);
        assert_eq!(recipients(&smtp.take(1).await), format!("user{account}"));
    }
    assert_eq!(world.depth("notifier.dlq").await, 0);
    assert!(!notifier.output().contains("rotated"));
}

#[tokio::test]
async fn mail_goes_over_tls_and_only_to_a_server_with_a_trusted_certificate() {
    for (scheme, query) in [("smtps", ""), ("smtp", "?tls=required")] {
        let mut world = World::covis().await;
        let smtp = Smtp::start_with_tls(&world.servers, scheme == "smtp");
        world.set("SMTP_URL", format!("{scheme}://lapse:secret@127.0.0.1:{}{query}", smtp.port));
        let (_accounts, doubting) = (world.start("accounts"), world.start("notifier"));
        world.publish(&request(2)).await;
        doubting.logged("waiting out an outage", 1).await;
        assert_mentions(doubting.output(), "its TLS failed");
        drop(doubting);

        world.set("SSL_CERT_FILE", world.servers.ca_file.clone());
        let _notifier = world.start("notifier");
        assert_eq!(recipients(&smtp.take(1).await), "user2");
    }
}

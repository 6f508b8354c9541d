//! What Lapse writes to files, to the network and to its log.

use std::os::unix::fs::PermissionsExt;

use super::*;

#[tokio::test]
async fn every_file_is_for_its_owner_alone_even_one_that_was_there() {
    let (world, _workers) = World::small(PEOPLE, "", &[people()]).await;
    world.erase_now(1).await;
    let lapse = program_path("lapse");
    let commands = [
        "report --output",
        "receipt account 1 --output",
        "extract account 2 --output",
        "report >",
        "receipt account 1 >",
        "export >",
        "keygen",
    ];
    for (place, command) in commands.into_iter().enumerate() {
        let old = world.file(&place.to_string(), "");
        std::fs::set_permissions(&old, PermissionsExt::from_mode(0o644)).unwrap();
        for file in [old.clone() + ".new"].into_iter().chain((command != "keygen").then_some(old)) {
            world
                .run(
                    "/bin/sh",
                    &["-c", &format!("umask 022; {} {command} {file}", lapse.display())],
                )
                .succeeds();
            let written = std::fs::metadata(&file).unwrap();
            assert_eq!(
                (written.permissions().mode() & 0o777, written.len() > 0),
                (0o600, true),
                "{command}"
            );
        }
    }
}

#[tokio::test]
async fn a_mail_password_is_sent_only_in_tls_whatever_the_url_says() {
    let mail = "mail = { from = 'p@example.org', product = 'P', address = 'email' }";
    for query in ["", "?tls=opportunistic"] {
        let (mut world, smtp) =
            (World::new(PEOPLE, &small_policy(mail, &[people()])).await, Smtp::start());
        // It would take the password and the mail in the clear, as one that stands in between does.
        smtp.bar(Some(("STARTTLS", 454)));
        world.set("SMTP_URL", format!("smtp://lapse:secret@127.0.0.1:{}{query}", smtp.port));
        let workers = world.start_all();
        world.deliver(&request(1)).await;
        eventually("the outage", async || workers.output().contains("answered 454").then_some(()))
            .await;
        assert_eq!(workers.times_logged("mailed"), 0);
    }
}

#[tokio::test]
async fn the_log_escapes_what_could_reorder_or_redraw_a_terminal() {
    let id = "a\u{202e}b\u{2066}c";
    let tables = format!(
        "CREATE TABLE users (id text PRIMARY KEY); INSERT INTO users VALUES ('{id}'), ('ab')"
    );
    let (world, workers) = World::small(&tables, "", &[plain("users")]).await;
    world.erase_account(id).await;
    eventually("its line", async || workers.output().contains(r"a\u202eb\u2066c").then_some(()))
        .await;
    assert!(!workers.output().contains(['\u{202e}', '\u{2066}']));
    assert!(workers.log_lines().iter().any(|line| line.to_string().contains(id)));
    assert_eq!(world.ids("users").await, "ab");
}

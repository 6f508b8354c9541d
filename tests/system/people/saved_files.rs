//! The files that commands read, as editors and PowerShell save them.

use super::*;

fn as_saved(text: &str) -> [Vec<u8>; 4] {
    let marked = format!("\u{feff}{}\r\n", text.replace('\n', "\r\n"));
    let utf16 = |unit: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(unit).collect();
    [
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
        marked.clone().into(),
        text.replace('\n', " \r\r").into(),
    ]
}

#[tokio::test]
async fn an_export_is_applied_however_it_was_saved_and_one_that_is_cut_short_is_not() {
    let (world, _workers) = World::with_notes("").await;
    // In UTF-16, the first two have the bytes of a line feed.
    let name = "\u{a0a}\u{100}Müller😀";
    world.deliver(&hold(name, json!({ "account_id": 1 }))).await;
    let export = world.call("export").succeeds();
    assert!(export.is_ascii());
    let unescaped = String::from_iter(
        export.lines().map(|line| format!("{}\n", serde_json::from_str::<Value>(line).unwrap())),
    );
    let reapply = |bytes: &[u8]| world.lapse(&["reapply", &world.file("export", bytes)]);

    for saved in as_saved(&export).into_iter().chain(as_saved(&unescaped)) {
        world.sql("DELETE FROM lapse.hold_targets; DELETE FROM lapse.holds").await;
        reapply(&saved[..saved.len() - 25]).fails(1, "nothing was applied");
        assert_eq!(world.count("lapse.holds").await, 0);
        reapply(&saved).succeeds();
        assert_eq!(world.list("hold_id FROM lapse.hold_targets").await, name);
    }
}

#[tokio::test]
async fn keys_receipts_and_events_are_read_however_they_were_saved() {
    let (mut world, _workers) = World::with_notes("").await;
    let key = world.sign_receipts();
    let [private, public] =
        [key.clone(), format!("{key}.pub")].map(|path| std::fs::read_to_string(path).unwrap());
    world.erase_now(3).await;
    for form in 0..4 {
        let saved = |name: &str, text: &str| world.file(name, &as_saved(text)[form]);
        std::fs::write(&key, &as_saved(&private)[form]).unwrap();
        for command in ["receipt account 3", "receipt account 3 --html"] {
            let receipt = saved("receipt", &world.call(command).succeeds());
            world.lapse(&["verify", &receipt, "--key", &saved("public", &public)]).succeeds();
        }
        let event = cancel(1);
        world
            .lapse_reading(
                &as_saved(&event["data"].to_string())[form],
                &["send", "account.deletion_cancelled", "-", "--dry-run"],
            )
            .succeeds();
        world.publish(&with(event.clone(), "data.actor", json!(1))).await;
        world.dead_letters("holds", 1).await;
        world
            .lapse(&[
                "dlq",
                "replay",
                "--id",
                event["id"].as_str().unwrap(),
                "--body",
                &saved("body", &format!("{event:#}")),
            ])
            .succeeds();
        world.expect("event.accepted", json!({ "event_id": event["id"] })).await;
    }
}

#[tokio::test]
async fn an_authoritys_certificate_is_read_with_a_byte_order_mark() {
    let (mut world, _workers) = World::with_notes("").await;
    let servers = world.servers.clone();
    for saved in &as_saved(&std::fs::read_to_string(&servers.ca_file).unwrap())[1..3] {
        let (file, url) = (
            world.file("ca.pem", saved),
            servers.database_url("lapse", servers.postgres_port, &world.name),
        );
        world.set("DATABASE_URL", format!("{url}?sslmode=verify-full&sslrootcert={file}"));
        world.set("AMQP_URL", servers.amqp_url("amqps", servers.amqps_port));
        world.set("LAPSE_AMQP_CA_FILE", &file);
        world.call("hold apply case --account 1 --reason r --actor l1 --role legal").succeeds();
    }
}

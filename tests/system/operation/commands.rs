//! The `lapse` command, and the settings of every program.

use crate::support::*;

#[tokio::test]
async fn setup_is_safe_to_repeat_and_replaces_a_policy_only_when_told_to() {
    let world = World::chat().await;
    world.publish(&request(1)).await;
    let changed = world.file("changed.toml", CHAT_POLICY.replace("24 months", "25 months"));

    assert_mentions(world.set_up(CHAT_POLICY).succeeds(), "version 1 is already in force");
    world.lapse(&["setup", "--policy", &changed]).fails(2, "add --yes");
    assert_eq!(world.list("version FROM lapse.policies").await, "1");
    assert_mentions(world.lapse(&["setup", "--policy", &changed, "--yes"]).succeeds(), "version 2");

    let _accounts = world.start("accounts");
    world.expect("account.deletion_scheduled", json!({ "account_id": "1" })).await;
}

#[tokio::test]
async fn a_bad_policy_is_refused_with_its_line_and_what_to_change() {
    let world = World::chat_before_setup().await;
    let thread_link =
        r#"links = [{ column = "thread_id", to = "chat_threads", on_delete = "delete" }]"#;
    for (good, bad, complaint) in [
        ("keep_at_least", "keep_at_lest", "`keep_at_least`"),
        ("\"24 months\"", "\"24m\"", "months"),
        ("\"issued_at\"", "\"isued_at\"", "`issued_at`"),
        ("password_hash = \"null\"", "created_at = \"null\"", "NOT NULL"),
        ("{ access_disabled = true }", "{ access_disabled = \"perhaps\" }", "boolean"),
        ("immutable = true", "expire_if = \"acton = 'x'\"", "acton"),
    ] {
        let line = 1 + CHAT_POLICY.lines().position(|line| line.contains(good)).unwrap();
        let refused = world.set_up(&CHAT_POLICY.replace(good, bad));
        refused.fails(1, &format!("policy.toml:{line}:")).fails(1, complaint);
    }
    world.set_up(&CHAT_POLICY.replace(thread_link, "")).fails(1, "chat_messages_thread_id_fkey");

    assert_eq!(world.count("pg_tables WHERE schemaname = 'lapse'").await, 0);
}

#[tokio::test]
async fn check_reads_the_live_schema_only_when_it_has_a_database() {
    let mut world = World::chat_before_setup().await;
    let policy = world.file("policy.toml", CHAT_POLICY);
    let clean = world.lapse(&["check", &policy]);
    assert_mentions(clean.succeeds(), "fits the database");
    assert_eq!(clean.errors(), "");

    world.sql("CREATE TABLE uploads (); REVOKE DELETE ON sessions FROM lapse").await;

    world.lapse(&["check", &policy]).fails(1, "public.uploads").fails(1, "GRANT DELETE");
    world.set("DATABASE_URL", "");
    assert_mentions(world.lapse(&["check", &policy]).succeeds(), "valid as a file");
    world.lapse(&["check", "missing.toml"]).fails(2, "can't read missing.toml");
}

#[tokio::test]
async fn a_new_policy_cannot_cut_a_hold_loose() {
    let world = World::chat().await;
    let _workers = world.start_all();
    world.deliver(&hold("case", json!({ "dataset": "invoices", "ids": [11] }))).await;
    let renamed =
        CHAT_POLICY.replace("[datasets.invoices]", "[datasets.bills]\ntable = \"invoices\"");

    world.set_up(&renamed).fails(1, "a hold in force names the dataset `invoices`");

    world.deliver(&release("case")).await;
    world.set_up(&renamed).succeeds();
}

#[tokio::test]
async fn send_publishes_a_readable_event_and_nothing_else() {
    let world = World::chat().await;
    let _accounts = world.start("accounts");
    let data = |account| request(account)["data"].to_string();
    let send =
        |rest: &[&str]| world.lapse(&[&["send", "account.deletion_requested"], rest].concat());

    send(&["{\"account_id\": 1}"]).fails(2, "missing field `actor`");
    send(&["{"]).fails(2, "not JSON");
    world.lapse(&["send", "account.deleted", "{}"]).fails(2, "account.deletion_requested");
    assert_mentions(send(&[&data(2), "--dry-run"]).succeeds(), "\"specversion\":\"1.0\"");
    assert_eq!(send(&[&data(3), "--id", "ticket-9"]).succeeds(), "ticket-9\n");

    world.expect("account.deletion_scheduled", json!({ "account_id": "3" })).await;
    assert_eq!(world.list("event_id FROM lapse.inbox").await, "ticket-9");
    assert!(world.dead_letter_now("accounts").await.is_none());
}

#[tokio::test]
async fn before_setup_every_program_says_to_run_it() {
    let mut world = World::chat_before_setup().await;
    world.lapse(&["run"]).fails(1, "run `lapse setup");
    world.lapse(&["send", "timer.fired", "{\"job\": \"a\"}"]).fails(1, "run `lapse setup");

    world.set_up(CHAT_POLICY).succeeds();
    world.set("LAPSE_NAMESPACE", format!("{}-other", world.name));
    world.run("lapse-holds", &[]).fails(1, "run `lapse setup` with this LAPSE_NAMESPACE");
}

#[tokio::test]
async fn a_bad_setting_stops_a_worker_and_is_named_but_not_quoted() {
    let mut world = World::chat().await;
    let (postgres, amqp) = (world.servers.postgres_port, world.servers.amqp_port);
    let database = format!("postgres://lapse:hunter2@127.0.0.1:{postgres}/{}", world.name);
    for (variable, value, code) in [
        ("DATABASE_URL", "", 2),
        ("DATABASE_URL", "mysql://lapse:hunter2@127.0.0.1/app", 2),
        ("DATABASE_URL", &format!("{database}?sslmod=verify-full"), 2),
        ("DATABASE_URL", &database, 1),
        ("AMQP_URL", "", 2),
        ("AMQP_URL", "amqp://lapse:hunter2@127.0.0.1:port", 2),
        ("AMQP_URL", &format!("amqp://lapse:hunter2@127.0.0.1:{amqp}"), 1),
        ("LAPSE_AMQP_CA_FILE", "missing.pem", 2),
        ("LAPSE_NAMESPACE", &"n".repeat(300), 2),
        ("LAPSE_EXCHANGE", "two words", 2),
        ("LAPSE_PREFETCH", "0", 2),
        ("LAPSE_BATCH_ROWS", "many", 2),
        ("LAPSE_RETRIES", "-1", 2),
        ("LAPSE_RETRY_DELAY_MS", "1s", 2),
        ("RUST_LOG", "lapse=loud", 2),
        ("OTEL_EXPORTER_OTLP_ENDPOINT", "127.0.0.1:4318", 2),
    ] {
        world.set(variable, value);
        let stopped = world.run("lapse-accounts", &[]);
        assert!(!stopped.fails(code, variable).errors().contains("hunter2"));
        world.undo_set();
    }
}

//! `lapse audit`.

use crate::support::*;

/// Each as `kind:place:count`.
fn findings(world: &World, flags: &[&str]) -> String {
    let audited = world.lapse(&[&["audit", "--json"], flags].concat());
    let listed: Value =
        serde_json::from_str(&audited.output()).unwrap_or_else(|_| panic!("{}", audited.errors()));
    let listed = listed.as_array().unwrap();
    if listed.is_empty() {
        drop(audited.succeeds())
    } else {
        _ = audited.fails(1, "finding(s)")
    }
    let brief =
        |one: &Value| format!("{}:{}:{}", one["kind"], one["place"], one["count"]).replace('"', "");
    listed.iter().map(brief).collect::<Vec<_>>().join(" ")
}

#[tokio::test]
async fn rows_past_their_period_are_found_unless_held_and_the_audit_changes_nothing() {
    let world = World::chat().await;
    let _workers = world.start_all();
    world.sql("UPDATE audit_logs SET created_at = created_at - interval '3 months'").await;
    world.deliver(&hold("case", json!({ "account_id": 3 }))).await;
    world.settle().await;
    let before = world.all_rows().await;

    assert_eq!(findings(&world, &[]), "past_period:audit_logs:2 past_period:chat_messages:5");
    assert_eq!(world.all_rows().await, before);

    for job in ["anonymize-audit-logs", "purge-old-audit-logs", "purge-chat-history"] {
        world.run_job(job).await;
    }
    assert_eq!(world.lapse(&["audit"]).succeeds(), "No findings.\n");
    // Due since the last slot of its hourly job.
    world.set_clock("date_trunc('hour', now()) + interval '30 minutes'").await;
    world
        .sql("UPDATE sessions SET expires_at = lapse.now() - interval '1 minute' WHERE id = 11")
        .await;
    assert_eq!(
        (findings(&world, &[]), findings(&world, &["--strict"])),
        (String::new(), "past_period:sessions:1".into())
    );
}

#[tokio::test]
async fn late_rows_orphans_and_overdue_requests_are_found_and_the_erase_jobs_sweep_up() {
    let tables = "
        CREATE TABLE teams (id integer PRIMARY KEY);
        CREATE TABLE people (id integer PRIMARY KEY);
        CREATE TABLE notes (id integer PRIMARY KEY, person integer, team integer, editor integer);
        CREATE TABLE tags (id integer, note integer REFERENCES notes);
        INSERT INTO people VALUES (1), (2), (3); INSERT INTO teams VALUES (1), (2)";
    let policy = r#"
        format = 1
        account = { dataset = "people", grace = "1 day", deadline = "5 days" }
        workspace = { dataset = "teams", grace = "1 day" }
        jobs.people = { schedule = "daily", erase = "accounts" }
        jobs.teams = { schedule = "daily", erase = "workspaces" }
        [datasets]
        teams = {}
        people = {}
        tags.links = [{ column = "note", to = "notes", on_delete = "delete" }]
        notes.links = [
          { column = "person", to = "people", on_delete = "delete" },
          { column = "team", to = "teams", on_delete = "delete" },
          { column = "editor", to = "people", on_delete = "detach" },
        ]"#;
    let world = World::new(tables, policy).await;
    let _workers = world.start_all();
    for event in [erase(1), emergency(json!({ "workspace_id": 1 })), request(3)] {
        world.deliver(&event).await;
    }
    world.settle().await;
    world.move_clock("5 days").await;
    assert_eq!(findings(&world, &[]), "");

    world.move_clock("7 days").await;
    world
        .sql(
            "INSERT INTO notes VALUES (1, 1, 2, NULL), (2, 2, 1, NULL), (3, 2, 2, 1), (4, 77, 2, NULL);
             INSERT INTO tags SELECT id, id FROM notes",
        )
        .await;

    assert_eq!(
        findings(&world, &[]),
        "erased_subject:notes:1 erased_subject:tags:1 overdue:account 3:1 erased_subject:tags:1 \
         orphan:notes.person:2 orphan:notes.team:1 orphan:notes.editor:1"
    );
    world.run_job("people").await;
    world.run_job("teams").await;
    assert_eq!(world.list("(id, editor) FROM notes").await, "(3,) (4,)");
    assert_eq!(findings(&world, &[]), "orphan:notes.person:1");
    assert_mentions(world.lapse(&["receipt", "account", "1"]).succeeds(), "\"notes\": 1");
    world.lapse(&["verify"]).succeeds();
}

#[tokio::test]
async fn card_numbers_are_reported_by_place_and_never_by_value() {
    let world = World::covis().await;
    assert!(!findings(&world, &[]).contains("card_number"));
    world
        .sql(
            r#"UPDATE chat_messages SET body = 'Use 4242 4242 4242 4242 please' WHERE id IN (112, 212);
               UPDATE chat_messages SET body = 'Order 4242 4242 4242 4241' WHERE id = 312;
               UPDATE error_logs SET report = '{"card": "5555555555554444"}' WHERE id = 11"#,
        )
        .await;

    let found = findings(&world, &[]);

    assert!(
        found.ends_with(
            "card_number:public.chat_messages.body:2 card_number:public.error_logs.report:1"
        ),
        "{found}"
    );
    let audited = world.lapse(&["audit"]);
    assert!(!(audited.output() + &audited.errors()).contains("4242"));
}

#[tokio::test]
async fn card_numbers_are_found_under_a_nondeterministic_collation() {
    let tables = "CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
        CREATE TABLE users (id int PRIMARY KEY, note text COLLATE caseless);
        INSERT INTO users VALUES (1, 'Use 4242 4242 4242 4242'), (2, 'Order 4242 4242 4242 4241')";
    let world = World::new(tables, &small_policy("", &[plain("users")])).await;

    assert_eq!(findings(&world, &[]), "card_number:public.users.note:1");
}

//! What only PostgreSQL 18 and RabbitMQ 4.3 have. `make test` leaves these out by name.

use crate::held::guard::{assert_allowed, assert_forbidden};
use crate::held::queue_order::{
    AT_THE_HOLD, assert_only_account_3_was_spared, queue_a_marker, witnessed,
};
use crate::only_due::quirks::{USERS, findings, policy, the_guard_sees_through_generated_columns};
use crate::support::*;

#[tokio::test]
async fn a_policy_that_delays_a_returned_hold_stops_deletion_and_is_named() {
    for kind in ["all", "failed", "returned"] {
        let world = witnessed().await;
        world.set_broker_policy(
            "holds",
            json!({ "delayed-retry-type": kind, "delayed-retry-min": 3_600_000 }),
        );
        let gate = world.close_gate(AT_THE_HOLD).await;
        let first = world.start("holds");
        world.publish(&hold("case", json!({ "account_id": 3 }))).await;
        gate.reached().await;
        drop(first);
        gate.open().await;

        let (_timers, holds) = (queue_a_marker(&world).await, world.start("holds"));

        world.until("EXISTS (SELECT FROM lapse.runs WHERE state = 'completed' OR detail LIKE '%holds worker%')").await;
        assert_eq!(world.count("chat_messages").await, 12, "{kind}");
        eventually("the cause", async || {
            holds.output().contains("remove `delayed-retry-type`").then_some(())
        })
        .await;
        // A crash is a failure, so only with this kind has the hold come back.
        if kind == "returned" {
            world.servers.control(&["rabbitmqctl", "clear_policy", &world.name]);
            assert_only_account_3_was_spared(&world, 1).await;
        }
    }
}

#[tokio::test]
async fn a_user_who_may_not_look_at_a_queue_is_told_which_right_that_takes() {
    let mut world = World::chat().await;
    world.log_in_to_broker_with(["^$", "^$", "^$"]);
    world.run("lapse-accounts", &[]).fails(1, "4.2.6 and 4.3.0 want the configure right");
}

#[tokio::test]
async fn the_guard_sees_through_virtual_columns() {
    the_guard_sees_through_generated_columns("VIRTUAL").await;
}

#[tokio::test]
async fn the_index_advised_for_a_virtual_column_can_be_made_and_ends_the_advice() {
    let world = World::before_setup(USERS).await;
    let policy = policy("", "delete", "");
    let advised = || {
        let said =
            world.lapse(&["check", "--indexes", &world.file("policy.toml", &policy)]).succeeds();
        said.lines().find(|line| line.contains("public.notes")).map(str::to_owned)
    };
    for expression in ["author", "author + 1", "(body ->> 'by')::integer", "coalesce(author, 0)"] {
        world
            .sql(&format!(
                "DROP TABLE IF EXISTS notes;
                 CREATE TABLE notes (co_author integer UNIQUE, author integer, body jsonb,
                                     owner integer GENERATED ALWAYS AS ({expression}) VIRTUAL);
                 GRANT ALL ON notes TO lapse"
            ))
            .await;
        world.sql(&advised().expect(expression)).await;
        assert_eq!(advised(), None, "{expression}");
    }
}

#[tokio::test]
async fn a_link_column_that_partitions_generate_differently_is_guarded_only_if_it_is_stored() {
    let tables = |kind| {
        format!(
        "{USERS} CREATE TABLE notes (id integer, owner integer GENERATED ALWAYS AS (id) {kind}) PARTITION BY LIST (id);
         CREATE TABLE odd PARTITION OF notes (owner GENERATED ALWAYS AS (id + 1) {kind}) DEFAULT; INSERT INTO notes VALUES (0), (1)"
    )
    };
    let policy = policy("", "delete", "");
    let world = World::before_setup(&tables("VIRTUAL")).await;
    world.set_up(&policy).fails(1, "the guard can't work out `owner`");

    let world = World::new(&tables("STORED"), &policy).await;
    let _holds = world.start("holds");
    world.deliver(&hold("case", json!({ "account_id": 1 }))).await;
    assert_forbidden(&world, &["DELETE FROM notes WHERE id = 0"]).await;
    assert_allowed(&world, &["DELETE FROM notes WHERE id = 1"]).await;
}

#[tokio::test]
async fn nulls_that_are_not_distinct_are_named_wherever_lapse_would_write_them() {
    let world = World::before_setup(&format!(
        "{USERS} CREATE TABLE notes (id integer PRIMARY KEY, owner integer, tag text, n integer)"
    ))
    .await;
    let (nulled, random) = ("anonymize.tag = 'null'", "anonymize.tag = { template = '{random}' }");
    for (index, how, notes, severity) in [
        ("(tag) NULLS NOT DISTINCT", "anonymize", nulled, "error"),
        ("(lower(tag)) INCLUDE (n) NULLS NOT DISTINCT", "anonymize", nulled, "error"),
        ("(tag) NULLS NOT DISTINCT WHERE n > 0", "anonymize", nulled, "warning"),
        ("(tag, n) NULLS NOT DISTINCT", "anonymize", nulled, "warning"),
        ("(owner) NULLS NOT DISTINCT", "detach", "", "error"),
        (
            "(tag) NULLS NOT DISTINCT",
            "delete",
            "clearable = ['tag']\ndeletable_by = ['user']",
            "error",
        ),
        ("(tag, id) NULLS NOT DISTINCT", "anonymize", nulled, ""),
        ("(tag) NULLS NOT DISTINCT", "anonymize", random, ""),
        ("(tag)", "anonymize", nulled, ""),
    ] {
        world
            .sql(&format!("DROP INDEX IF EXISTS own; CREATE UNIQUE INDEX own ON notes {index}"))
            .await;
        let said = findings(&world, &policy("", how, notes));
        let line = said.lines().find(|line| line.contains("NULLS NOT DISTINCT"));
        assert_eq!(
            line.and_then(|line| line.split(": ").nth(1)).unwrap_or_default(),
            severity,
            "{index}: {said}"
        );
    }
}

#[tokio::test]
async fn a_temporal_foreign_key_is_refused_by_name() {
    let tables = format!(
        "{USERS} CREATE EXTENSION btree_gist;
         CREATE TABLE plans (id integer, during daterange, PRIMARY KEY (id, during WITHOUT OVERLAPS));
         CREATE TABLE notes (owner integer, plan integer, during daterange,
             CONSTRAINT covered FOREIGN KEY (plan, PERIOD during) REFERENCES plans (id, PERIOD during))"
    );
    let world = World::before_setup(&tables).await;
    let link = "}, { column = ['plan', 'during'], to = 'plans', on_delete = 'delete' }]";
    world
        .set_up(&policy("datasets.plans = {}", "delete", "").replace("}]", link))
        .fails(1, "the temporal foreign key covered");
    world.set_up(&policy("ignore.plans = 'prices'", "delete", "")).succeeds();
}

#[tokio::test]
async fn constraints_that_do_not_hold_for_every_row_are_not_relied_on() {
    let tables = format!(
        "{USERS} CREATE TABLE folders (id integer PRIMARY KEY, at date);
         CREATE TABLE notes (id integer PRIMARY KEY, owner integer REFERENCES users NOT ENFORCED, folder integer);
         INSERT INTO notes VALUES (1, 1, NULL), (2, 2, NULL), (3, 99, NULL);
         ALTER TABLE notes ADD NOT NULL folder NOT VALID"
    );
    let link = "}, { column = 'folder', to = 'folders', on_delete = 'delete' }]";
    let policy = policy("datasets.folders = { clock = 'at' }", "delete", "").replace("}]", link);
    let world = World::new(&tables, &policy).await;
    let _workers = world.start_all();
    // With no folder to date it by, the note is kept for as long as the order stands.
    world.deliver(&order("court", "keep_at_least", "1 day", json!({ "account_id": 1 }))).await;
    world.publish(&erase(1)).await;
    world.expect("erasure.deferred", json!({})).await;
    world.erase_now(2).await;
    assert_eq!(world.ids("notes").await, "1 3");
    assert_mentions(world.lapse(&["audit"]).output(), "notes");
}

#[tokio::test]
async fn the_databases_transaction_timeout_does_not_end_lapses_transactions() {
    let world = World::chat().await;
    let gate = world.close_gate(AT_THE_HOLD).await;
    world
        .sql(&format!("ALTER ROLE lapse IN DATABASE {} SET transaction_timeout = '2s'", world.name))
        .await;
    // A pooler's sessions are older than that.
    world.sql("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = 'lapse' AND datname = current_database()").await;
    let _holds = world.start("holds");
    world.publish(&hold("case", json!({ "account_id": 3 }))).await;
    world.until("EXISTS (SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep' AND xact_start < now() - interval '3 s')").await;
    gate.open().await;
    world.expect("hold.confirmed", json!({})).await;
}

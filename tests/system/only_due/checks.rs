//! `lapse check` against a live schema.

use crate::support::*;

const TABLES: &str = "
    CREATE TABLE users (id integer PRIMARY KEY, name text NOT NULL, nick varchar(5), email text UNIQUE, phone text);
    CREATE TABLE orders (id integer PRIMARY KEY, buyer integer REFERENCES users ON DELETE CASCADE, placed date, note text);
    CREATE TABLE hits (visitor integer, at timestamp) PARTITION BY RANGE (at);
    CREATE TABLE old_hits PARTITION OF hits DEFAULT;
    CREATE MATERIALIZED VIEW names AS SELECT name FROM users;
    CREATE FUNCTION nothing() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN OLD; END';
    CREATE TRIGGER archive BEFORE DELETE ON hits FOR EACH ROW EXECUTE FUNCTION nothing()";

pub const POLICY: &str = "format = 1
account = { dataset = 'users', grace = '1 day' }
jobs.purge = { schedule = 'daily', delete = ['hits'] }
[datasets.users.anonymize]
name = { value = 'Deleted' }
nick = 'null'
email = 'null'
[datasets.orders]
links = [{ column = 'buyer', to = 'users', on_delete = 'keep' }]
[datasets.hits]
links = [{ column = 'visitor', to = 'users', on_delete = 'delete' }]
clock = 'at'
delete_after = '30d'
";

/// Each problem of the report: its line, its severity and message, and its fix.
fn problems(report: &str) -> Vec<(usize, String, String)> {
    let lines: Vec<_> = report.lines().collect();
    let problem = |pair: &[&str]| {
        let mut parts = pair[0].split_once("policy.toml:")?.1.splitn(3, ':');
        let fix = pair[1].strip_prefix("  fix: ").unwrap_or_else(|| panic!("no fix: {}", pair[0]));
        Some((parts.next()?.parse().ok()?, parts.nth(1)?.trim().to_owned(), fix.to_owned()))
    };
    [&lines[..], &[""]].concat().windows(2).filter_map(problem).collect()
}

#[track_caller]
fn assert_reports(report: &str, expected: &[(usize, &str, &str)]) {
    let found = problems(report);
    for (line, severity, text) in expected {
        let fits = |(at, message, _): &(usize, String, String)| {
            at == line && message.starts_with(severity) && message.contains(text)
        };
        assert!(found.iter().any(fits), "no {severity} with `{text}` on line {line}:\n{report}");
    }
}

#[tokio::test]
async fn every_error_is_reported_at_once_with_its_line_and_its_fix() {
    let world = World::before_setup(&format!(
        "{TABLES};
         CREATE TABLE two_factor (uid integer);
         CREATE TABLE cards (holder integer REFERENCES users ON DELETE CASCADE);
         CREATE TABLE secrets (id integer); ALTER TABLE secrets ENABLE ROW LEVEL SECURITY;
         CREATE TABLE hens (id integer PRIMARY KEY, egg integer); CREATE TABLE eggs (id integer PRIMARY KEY, hen integer);
         CREATE TABLE notes (body text); CREATE TABLE tags (id integer PRIMARY KEY, label text UNIQUE)"
    ))
    .await;
    world.sql("REVOKE DELETE ON hits FROM lapse").await;
    let policy = POLICY
        .replace("{ value = 'Deleted' }", "'null'")
        .replace("nick = 'null'", "nick = { value = 'Deleted' }")
        + "[datasets]
           cards = {}
           secrets = {}
           eggs.links = [{ column = 'hen', to = 'hens', on_delete = 'delete' }]
           hens.links = [{ column = 'egg', to = 'eggs', on_delete = 'delete' }]
           notes = { clock = 'body', hold_flag = 'held' }
           tags.anonymize = { label = { value = 'x' } }";

    let checked = world.lapse(&["check", &world.file("policy.toml", policy)]);

    assert_reports(
        &checked.fails(1, "error(s)").errors(),
        &[
            (1, "error", "says nothing about the table public.two_factor"),
            (
                4,
                "error",
                "cards_holder_fkey from public.cards (holder) into `users` has no link, and cascades",
            ),
            (5, "error", "`name` is NOT NULL"),
            (6, "error", "doesn't fit `nick`"),
            (10, "error", "lacks DELETE on public.hits"),
            (16, "error", "row-level security"),
            (17, "error", "eggs, hens form a cycle"),
            (19, "error", "the clock `body` is a text"),
            (19, "error", "no column `held`"),
            (20, "error", "unique index"),
        ],
    );
}

#[tokio::test]
async fn warnings_fail_nothing_and_the_indexes_that_they_print_end_them() {
    let world = World::before_setup(TABLES).await;
    let file = world.file("policy.toml", POLICY);

    let checked = world.lapse(&["check", &file]);

    checked.succeeds();
    assert_reports(
        &checked.errors(),
        &[
            (4, "warning", "would keep what looks personal: `phone`"),
            (4, "warning", "the materialized view names"),
            (1, "warning", "3 link(s), clock(s) or file column(s) have no index"),
            (9, "warning", "orders_buyer_fkey cascades into kept rows"),
            (10, "warning", "the trigger archive"),
        ],
    );
    for statement in world.lapse(&["check", "--indexes", &file]).succeeds().lines() {
        world.sql(statement).await;
    }
    assert!(!world.lapse(&["check", &file]).errors().contains("no index"));
}

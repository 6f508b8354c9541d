//! Which values a rehearsal searches for, and where.

use super::{FIRST, trial};
use crate::support::*;

#[tokio::test]
async fn a_copy_is_found_in_any_kind_of_column_and_relation_and_a_near_miss_is_not() {
    let tables = r#"CREATE DOMAIN memo AS text; CREATE TYPE card AS (who text, n int); CREATE SCHEMA "Old";
        CREATE TABLE copies (a text[], b json, c tsvector, d bytea, e memo, f card, g char(30), h xml, miss text);
        INSERT INTO copies VALUES ('{x,"ALDER QUILL"}', '{"to": "alder\u0040example.org"}', to_tsvector('english', 'Quill met Alder'),
            'xalder@example.orgq', E'Alder\nQuill', ROW('Alder Quill', 1), 'alder@example.org', '<to>alder@example.org</to>',
            'calder@example.org alder@example.org.uk Alder Quillan');
        CREATE TABLE "Old".log (line text, day int) PARTITION BY LIST (day); CREATE TABLE "Old".rest PARTITION OF "Old".log DEFAULT;
        INSERT INTO "Old".log VALUES ('/?to=alder%40example.org', 1), ('alder-quill', 2);
        CREATE TABLE events (kind text); CREATE TABLE mails (sent_to text) INHERITS (events); INSERT INTO mails VALUES ('sent', 'alder@example.org');
        CREATE MATERIALIZED VIEW unfilled AS SELECT name FROM users WITH NO DATA"#;
    let trial =
        trial(tables, r#"ignore = { copies = 'x', '"Old".log' = 'x', events = 'x' }"#, &[]).await;

    let report = trial.rehearse(FIRST).await;

    let copies = Vec::from_iter(('a'..='h').map(|column| format!("copies.{column} 1"))).join(", ");
    assert_eq!(
        listed(&of_subjects(&report), &["place", "rows"]).replace('\\', ""),
        format!("Old.log.line 2, {copies}, mails.sent_to 1")
    );
}

#[tokio::test]
async fn values_come_from_the_policy_the_names_and_the_subjects_own_details() {
    let tables = r#"CREATE TABLE users (id int PRIMARY KEY, first_name text, last_name text, phone text, badge text, city text, nickname text, prefs jsonb);
        INSERT INTO users VALUES (1, 'Alder', 'Quill', '+44 7700 900123', 'K-77341', 'Leeds', 'Al', '{"contact": {"email": "aq@example.net"}, "theme": "midnight"}'),
            (2, 'Alder', 'Marsh', NULL, NULL, NULL, NULL, NULL), (3, 'Birch', 'Quill', NULL, NULL, NULL, NULL, NULL);
        CREATE TABLE user_emails (user_id int, email text); INSERT INTO user_emails VALUES (1, 'second@example.org');
        CREATE TABLE contacts (user_id int, email text); INSERT INTO contacts VALUES (1, 'friend@example.org');
        CREATE TABLE log (whole text, phone bigint, badge text, pref text, second text, place text, miss text);
        INSERT INTO log VALUES ('Quill, Alder', 7700900123, 'k-77341', 'aq@example.net', 'second@example.org', 'in Leeds', 'Alder, Al and a Quill at midnight: friend@example.org')"#;
    let own = |name| dataset(name, &["user_id users delete"], "");
    let users = dataset("users", &[], "anonymize = { badge = 'null', city = 'null' }");
    let trial =
        Trial::new(tables, "", &[users, own("user_emails"), own("contacts"), plain("log")]).await;

    let report = trial.rehearse(FIRST).await;

    assert_eq!(
        listed(&of_subjects(&report), &["place", "values_of"]),
        "log.badge [users.badge], log.phone [users.phone], log.place [users.city], log.pref [users.prefs], log.second [user_emails.email], \
         log.whole [users.first_name+last_name], users.first_name [], users.last_name [], users.nickname []"
    );
    assert_eq!(
        listed(&report["skipped"], &["source", "why"]),
        "users.first_name too common, users.last_name too common, users.nickname too short"
    );
}

#[tokio::test]
async fn a_second_account_with_the_same_address_remains_but_a_placeholder_is_skipped() {
    let trial = trial("UPDATE users SET email = 'ALDER@example.org' WHERE id = 2", "", &[]).await;
    assert_eq!(trial.findings(FIRST).await, "remains users.email");

    trial.world.sql("INSERT INTO users SELECT generate_series(4, 5), 'alder@example.org'").await;
    assert_eq!(trial.findings(FIRST).await, "skipped users.email");
}

#[tokio::test]
async fn a_copy_that_is_nobodys_hides_no_value() {
    let tables = "CREATE TABLE addresses (user_id int, street text); INSERT INTO addresses VALUES (1, '1 Secret Lane'), (NULL, '1 Secret Lane');
        CREATE TABLE labels (line text); INSERT INTO labels VALUES ('to 1 Secret Lane')";
    let trial = trial(
        tables,
        "ignore.labels = 'x'",
        &[dataset("addresses", &["user_id users delete"], "")],
    )
    .await;

    assert_eq!(trial.findings(FIRST).await, "remains addresses.street, remains labels.line");
}

#[tokio::test]
async fn a_namesake_whom_the_erasure_detaches_is_no_leftover() {
    let tables = format!(
        "{PEOPLE} ALTER TABLE users ADD invited_by int; UPDATE users SET name = 'Alder Quill', invited_by = 1 WHERE id = 2"
    );
    let trial =
        Trial::new(&tables, "", &[dataset("users", &["invited_by users detach"], "")]).await;

    let report = trial.rehearse(FIRST).await;

    assert_eq!(listed(&report["findings"], &["kind", "place"]), "skipped users.name");
}

#[tokio::test]
async fn the_address_of_a_member_who_stays_is_not_the_workspaces() {
    let tables = "CREATE TABLE orgs (id int PRIMARY KEY, owner_email text, billing_email text);
        INSERT INTO orgs VALUES (1, 'alder@example.org', 'bills@example.net');
        CREATE TABLE log (own text, members text); INSERT INTO log VALUES ('bills@example.net', 'alder@example.org')";

    assert_eq!(
        trial(tables, "", &[plain("orgs"), plain("log")]).await.findings(&["workspace", "1"]).await,
        "remains log.own, skipped orgs.owner_email"
    );
}

#[tokio::test]
async fn neither_an_id_nor_a_key_in_json_shows_a_value() {
    let tables = r#"CREATE TABLE users (username text PRIMARY KEY, email text); INSERT INTO users VALUES ('alderq', 'a.q@example.org');
        CREATE TABLE cache (entry jsonb); INSERT INTO cache VALUES ('{"alderq": "a.q@example.org"}')"#;
    let trial = Trial::new(tables, "", &[plain("users"), plain("cache")]).await;

    let report = trial.rehearse(&["account", "--sample", "1"]).await;

    assert_eq!(listed(&of_subjects(&report), &["place", "subjects"]), "cache.entry [#1]");
}

#[tokio::test]
async fn letter_case_is_folded_whatever_the_databases_locale() {
    let tables = "CREATE TABLE users (id int PRIMARY KEY, name text); INSERT INTO users VALUES (1, 'Émile Ångström');
        CREATE TABLE log (line text); INSERT INTO log VALUES ('éMILE åNGSTRÖM')";
    let world = World::created_with(
        "TEMPLATE template0 ENCODING 'LATIN1' LOCALE 'C'",
        Servers::get(),
        tables,
    )
    .await;
    let trial = Trial { world, policy: small_policy("", &[plain("users"), plain("log")]) };

    assert_eq!(trial.findings(FIRST).await, "remains log.line");
}

//! Tables, columns and keys that are not as plain as they look.

use crate::held::guard::{assert_allowed, assert_forbidden};
use crate::support::*;

pub const USERS: &str = "CREATE TABLE users (id integer PRIMARY KEY); INSERT INTO users VALUES (1), (2), (3);
    CREATE TABLE logs (id integer, at date); INSERT INTO logs VALUES (1, '2001-01-01'), (2, now());";

/// For a table `notes` with a column `owner`.
pub fn policy(top: &str, on_delete: &str, notes: &str) -> String {
    format!(
        "format = 1\n{top}\naccount = {{ dataset = 'users', grace = '1 day' }}
         jobs.logs = {{ schedule = 'daily', delete = ['logs'] }}
         datasets.users = {{}}
         datasets.logs = {{ clock = 'at', delete_after = '1 year' }}
         [datasets.notes]
         links = [{{ column = 'owner', to = 'users', on_delete = '{on_delete}' }}]\n{notes}"
    )
}

pub fn findings(world: &World, policy: &str) -> String {
    world.lapse(&["check", &world.file("policy.toml", policy)]).errors()
}

const FAR: &str =
    "CREATE EXTENSION postgres_fdw; CREATE SERVER far FOREIGN DATA WRAPPER postgres_fdw;";

#[tokio::test]
async fn a_table_that_lapse_cannot_work_on_is_refused_by_name_and_stops_only_the_work_that_reaches_it()
 {
    // TimescaleDB and Citus are stood in for by the views that Lapse reads of them.
    let changes = [
        (
            format!("{FAR} CREATE FOREIGN TABLE cold PARTITION OF notes FOR VALUES IN (9) SERVER far"),
            "has the foreign table public.cold as a part",
        ),
        (
            "CREATE ACCESS METHOD columnar TYPE TABLE HANDLER heap_tableam_handler;
             CREATE TABLE cold PARTITION OF notes FOR VALUES IN (9) USING columnar".into(),
            "the access method columnar",
        ),
        (
            "CREATE SCHEMA timescaledb_information; GRANT USAGE ON SCHEMA timescaledb_information TO lapse;
             CREATE VIEW timescaledb_information.hypertables (hypertable_schema, hypertable_name, compression_enabled)
             AS VALUES ('public'::name, 'notes'::name, true), ('public', 'logs', false);
             GRANT SELECT ON timescaledb_information.hypertables TO lapse".into(),
            "compressed by TimescaleDB",
        ),
        (
            "CREATE VIEW pg_dist_partition (logicalrelid, partmethod) AS VALUES ('notes'::regclass, 'h'), ('logs', 'n');
             GRANT SELECT ON pg_dist_partition TO lapse; ALTER VIEW pg_dist_partition SET SCHEMA pg_catalog".into(),
            "distributed by Citus",
        ),
        (
            "UPDATE pg_attribute SET attidentity = 'z' WHERE attrelid = 'notes'::regclass AND attname = 'id'".into(),
            "the column id, of a kind that this Lapse doesn't know",
        ),
        (
            "UPDATE pg_constraint SET confdeltype = 'z' WHERE conrelid = 'notes'::regclass AND contype = 'f'".into(),
            "the constraint notes_owner_fkey, of a kind",
        ),
    ];
    for (change, cause) in changes {
        let key = if cause.contains("fkey") { "REFERENCES users" } else { "" };
        let tables = format!(
            "{USERS} CREATE TABLE notes (id integer, owner integer {key}) PARTITION BY LIST (id);
             CREATE TABLE warm PARTITION OF notes DEFAULT; INSERT INTO notes VALUES (1, 1)"
        );
        let policy = policy("", "delete", "");
        let world = World::new(&tables, &policy).await;
        world.sql(&change).await;

        world.set_up(&policy).fails(1, cause);
        let _workers = world.start_all();
        world.deliver(&hold("case", json!({ "account_id": 2 }))).await;
        world.run_job("logs").await;
        world.publish(&erase(1)).await;
        assert_mentions(world.dead_letter("timers").await.reason(), cause);
        assert_eq!([world.ids("warm").await, world.ids("logs").await], ["1", "2"]);
    }
}

#[tokio::test]
async fn check_names_a_foreign_table_even_if_the_policy_ignores_it() {
    let tables = format!(
        "{USERS} {FAR} CREATE TABLE notes (owner integer); CREATE FOREIGN TABLE crm (id integer) SERVER far"
    );
    let world = World::before_setup(&tables).await;
    let (plain, said) =
        (policy("", "delete", ""), "can't delete from public.crm: it is a foreign table");
    assert_mentions(findings(&world, &plain), &format!("warning: Lapse {said}"));
    world.set_up(&format!("{plain}\n[datasets.crm]")).fails(1, said);
    let ignoring = findings(&world, &policy("ignore.crm = 'erased there'", "delete", ""));
    assert!(
        !ignoring.contains(said) && ignoring.contains("can't search for an erased person: crm"),
        "{ignoring}"
    );
}

#[tokio::test]
async fn check_names_a_published_table_that_postgresql_would_not_let_change() {
    let tables = format!(
        "{USERS} CREATE TABLE notes (owner integer); ALTER TABLE logs REPLICA IDENTITY FULL"
    );
    let (world, policy) = (World::before_setup(&tables).await, policy("", "delete", ""));
    let named = || findings(&world, &policy).matches("REPLICA IDENTITY FULL").count();
    world.sql("CREATE PUBLICATION inserts FOR ALL TABLES WITH (publish = 'insert')").await;
    assert_eq!(named(), 0);
    world.sql("CREATE PUBLICATION everything FOR ALL TABLES").await;
    assert_eq!(named(), 1);
    assert_mentions(findings(&world, &policy), "ALTER TABLE public.notes REPLICA IDENTITY FULL");
}

/// `kind` is STORED or VIRTUAL.
pub async fn the_guard_sees_through_generated_columns(kind: &str) {
    let tables = format!(
        r#"{USERS} CREATE TABLE notes (id integer PRIMARY KEY GENERATED ALWAYS AS IDENTITY, moment jsonb,
               owner integer GENERATED ALWAYS AS ((moment->>'user')::integer) {kind},
               at bigint GENERATED ALWAYS AS ((moment->>'at')::bigint) {kind});
           INSERT INTO notes (moment) VALUES ('{{"user": 1, "at": 1}}'), ('{{"user": 2, "at": 1}}'),
               ('{{"user": 2, "at": 9000000000}}'), ('{{"user": 3, "at": 1}}')"#
    );
    let floor = "clock = 'at'\nclock_unit = 'seconds'\nkeep_at_least = '1 year'";
    let world = World::new(&tables, &policy("guard = true", "delete", floor)).await;
    let _workers = world.start_all();
    world.deliver(&hold("case", json!({ "account_id": 1 }))).await;
    let edit = |id, change: &str| {
        format!("UPDATE notes SET moment = moment || '{change}' WHERE id = {id}")
    };

    let forbidden = [
        "DELETE FROM notes WHERE id = 1",
        "DELETE FROM notes WHERE id = 3",
        "TRUNCATE notes",
        "UPDATE notes SET id = DEFAULT WHERE id = 1",
        &edit(1, r#"{"user": 2}"#),
        &edit(3, r#"{"at": 1}"#),
    ];
    assert_forbidden(&world, &forbidden).await;
    let allowed = [edit(1, r#"{"text": 1}"#), edit(3, r#"{"text": 1}"#), edit(2, r#"{"user": 3}"#)];
    assert_allowed(
        &world,
        &[&allowed[0], &allowed[1], &allowed[2], "DELETE FROM notes WHERE id = 2"],
    )
    .await;
    world.erase_now(3).await;
    assert_eq!(world.ids("notes").await, "1 3");
    world
        .lapse(&["check", &world.file("same.toml", policy("guard = true", "delete", floor))])
        .succeeds();
}

#[tokio::test]
async fn the_guard_sees_through_stored_columns() {
    the_guard_sees_through_generated_columns("STORED").await;
}

#[tokio::test]
async fn a_constant_that_an_exclusion_constraint_would_refuse_is_named() {
    let tables = format!(
        "{USERS} CREATE TABLE notes (id integer PRIMARY KEY, owner integer, tag text, EXCLUDE (tag WITH =))"
    );
    let (world, policy) = (
        World::before_setup(&tables).await,
        policy("", "anonymize", "anonymize.tag = { value = 'x' }"),
    );
    assert_mentions(findings(&world, &policy), "warning: `tag` is in a unique index");
}

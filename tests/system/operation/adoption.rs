//! From an unknown database to a first purge: `lapse init` and `lapse graph`.

use crate::support::*;

const TABLES: &str = r#"
    CREATE TABLE teams (id integer PRIMARY KEY, name text);
    CREATE TABLE users (id integer PRIMARY KEY, email text NOT NULL UNIQUE, full_name text, plan text);
    CREATE TABLE posts (id integer PRIMARY KEY, user_id integer NOT NULL REFERENCES users, team_id integer REFERENCES teams,
                        editor integer REFERENCES users, updated_at timestamptz, created_at timestamptz);
    CREATE TABLE invoices (id integer PRIMARY KEY, user_id integer REFERENCES users ON DELETE CASCADE);
    CREATE TABLE two_factor (uid integer, secret text);
    CREATE TABLE schema_migrations (version text);
    CREATE SCHEMA other;
    CREATE TABLE other.posts (id integer);
    CREATE TABLE other."Odd ""name"" # <b>
" ("UserId" integer);
    INSERT INTO users VALUES (1, 'one@example.com', 'One', 'pro'), (2, 'two@example.com', 'Two', 'pro');
    INSERT INTO posts VALUES (1, 1, NULL, NULL, now(), now()), (2, 2, NULL, 1, now(), now()),
        (3, 2, NULL, NULL, now(), now() - interval '13 months');
    INSERT INTO invoices VALUES (1, 1);
    INSERT INTO two_factor VALUES (1), (2)"#;

#[tokio::test]
async fn a_draft_covers_every_table_and_deletes_nothing_until_a_person_edits_it() {
    let world = World::before_setup(TABLES).await;

    world.lapse(&["init", "--account", "schema_migrations"]).fails(2, "no unique");
    let draft = world.lapse(&["init"]).succeeds();

    assert_mentions(
        &draft,
        r#"{ column = "uid", to = "users", on_delete = "delete" },  # no foreign key, but the values match"#,
    );
    assert_mentions(&draft, "teams as the workspaces");
    assert_mentions(world.set_up(&draft).succeeds(), "No row becomes newly due.");
    assert_eq!(world.lapse_json(&["job", "list"]), json!([]));
    let _workers = world.start_all();
    assert_mentions(world.refused(&erase(1)).await, "super_admin");

    let edited = draft
        .replace("regulatory_erasure = []", "regulatory_erasure = ['super_admin']")
        .replace("# clock", "clock")
        .replace("# delete_after", "delete_after")
        + "[jobs.purge]\nschedule = 'daily'\ndelete = ['public_posts']";
    world.set_up(&edited).succeeds();
    assert_eq!(world.run_job("purge").await["deleted"], 1);
    world.erase_now(1).await;
    assert_eq!(world.list("ROW(id, editor)::text FROM posts").await, "(2,)");
    assert_eq!(world.list("uid FROM two_factor").await, "2");
    assert_eq!(world.ids("invoices").await, "1");
    assert_eq!(
        world.ids("users WHERE email LIKE '%example.com' OR full_name IS NOT NULL").await,
        "2"
    );
}

#[tokio::test]
async fn the_draft_of_each_example_schema_passes_the_check() {
    let lending = ["--account", "Patron", "--workspace", r#""Lending"."Branch""#];
    for (tables, roots) in
        [(COVIS_TABLES, &[][..]), (include_str!("../../fixtures/lending.sql"), &lending)]
    {
        let world = World::before_setup(tables).await;
        let draft = world.lapse(&[&["init"], roots].concat()).succeeds();
        world.lapse(&["check", &world.file("policy.toml", draft)]).succeeds();
    }
}

#[tokio::test]
async fn the_graph_has_each_dataset_and_link_and_names_stay_text() {
    let world = World::before_setup(TABLES).await;
    let draft = world.file("policy.toml", world.lapse(&["init"]).succeeds());

    let graph = world.lapse(&["graph", &draft]).succeeds();

    assert_mentions(&graph, "d0[\"Odd #34;name#34; #35; #60;b#62;#10;\"]");
    assert_mentions(&graph, "d6([\"users<br>account, grace 30 days\"])");
    assert_mentions(&graph, "d6 -->|\"user_id: keep\"| d1");
    assert_eq!(graph.lines().filter(|line| line.contains('|')).count(), 6);
}

//! Shapes of real schemas on which deletion tends to go wrong.

use crate::support::*;

/// A policy whose accounts are `users`, with these further datasets and jobs.
fn policy(rest: &str) -> String {
    format!("format = 1\naccount = {{ dataset = 'users', grace = '1 day' }}\n{rest}")
}

const USERS: &str =
    "CREATE TABLE users (id integer PRIMARY KEY); INSERT INTO users VALUES (1), (2), (3);";

#[tokio::test]
async fn children_go_first_whatever_their_foreign_keys_do() {
    let actions = ["NO ACTION", "RESTRICT", "CASCADE", "SET NULL", "NO ACTION INITIALLY DEFERRED"];
    let (mut tables, mut datasets) = (USERS.to_owned(), "datasets.users = {}".to_owned());
    for (level, action) in actions.iter().enumerate() {
        let above = if level == 0 { "users".to_owned() } else { format!("t{}", level - 1) };
        tables += &format!(
            "CREATE TABLE t{level} (id integer PRIMARY KEY, up integer REFERENCES {above} ON DELETE {action});
             INSERT INTO t{level} SELECT id, id FROM {above};"
        );
        datasets += &format!(
            "\ndatasets.t{level}.links = [{{ column = 'up', to = '{above}', on_delete = 'delete' }}]"
        );
    }
    let world = World::new(&tables, &policy(&datasets)).await;
    let _workers = world.start_all();

    world.erase_now(1).await;

    for table in ["users", "t0", "t1", "t2", "t3", "t4"] {
        assert_eq!(world.ids(table).await, "2 3", "{table}");
    }
}

#[tokio::test]
async fn a_cycle_of_any_length_has_one_edge_cleared_and_then_goes() {
    let tables = format!(
        "{USERS}
         CREATE TABLE orgs (id integer PRIMARY KEY, owner integer REFERENCES users, contact integer, phone integer);
         CREATE TABLE contacts (id integer PRIMARY KEY, org integer NOT NULL REFERENCES orgs);
         CREATE TABLE phones (id integer PRIMARY KEY, contact integer NOT NULL REFERENCES contacts);
         INSERT INTO orgs VALUES (1, 1, 1, 1), (2, 2, 2, 2), (3, 3, 1, 2);
         INSERT INTO contacts VALUES (1, 1), (2, 2);
         INSERT INTO phones VALUES (1, 1), (2, 2);
         ALTER TABLE orgs ADD FOREIGN KEY (contact) REFERENCES contacts, ADD FOREIGN KEY (phone) REFERENCES phones"
    );
    let policy = policy(
        "[datasets]
         users = {}
         orgs.links = [
           { column = 'owner', to = 'users', on_delete = 'delete' },
           { column = 'contact', to = 'contacts', on_delete = 'detach' },
           { column = 'phone', to = 'phones', on_delete = 'detach' },
         ]
         contacts.links = [{ column = 'org', to = 'orgs', on_delete = 'delete' }]
         phones.links = [{ column = 'contact', to = 'contacts', on_delete = 'delete' }]",
    );
    let world = World::new(&tables, &policy).await;
    world
        .set_up(&policy.replace("detach", "delete"))
        .fails(1, "contacts, orgs, phones form a cycle");
    let _workers = world.start_all();

    world.erase_now(1).await;

    assert_eq!(world.list("orgs::text FROM orgs").await, "(2,2,2,2) (3,3,,2)");
    assert_eq!((world.ids("contacts").await, world.ids("phones").await), ("2".into(), "2".into()));
}

/// User 1 begins a chain of 10,000 replies by user 2, who also has a post of their own.
async fn reply_chain() -> World {
    let tables = format!(
        "{USERS}
         CREATE TABLE posts (id integer PRIMARY KEY, author integer NOT NULL REFERENCES users, answers integer REFERENCES posts);
         CREATE INDEX ON posts (author); CREATE INDEX ON posts (answers);
         INSERT INTO posts VALUES (0, 1, NULL), (-1, 2, NULL), (-2, 3, NULL);
         INSERT INTO posts SELECT n, 2, n - 1 FROM generate_series(1, 10000) n; ANALYZE"
    );
    let policy = policy(
        "datasets.users = {}
         datasets.posts.links = [
           { column = 'author', to = 'users', on_delete = 'delete' },
           { column = 'answers', to = 'posts', on_delete = 'delete' },
         ]",
    );
    World::new(&tables, &policy).await
}

#[tokio::test]
async fn a_reply_chain_10_000_deep_goes() {
    let world = reply_chain().await;
    let _workers = world.start_all();

    world.erase_now(1).await;

    assert_eq!(world.ids("posts").await, "-2 -1");
}

#[tokio::test]
async fn a_hold_in_the_middle_of_such_a_chain_keeps_all_of_it_and_another_hold_none() {
    let world = reply_chain().await;
    let _workers = world.start_all();
    world.deliver(&hold("other", json!({ "account_id": 3 }))).await;
    world.deliver(&hold("middle", rows("posts", [5000]))).await;

    world.publish(&erase(1)).await;
    world.expect("erasure.deferred", json!({ "account_id": "1" })).await;
    assert_eq!(world.count("posts").await, 10_003);

    world.publish(&release("middle")).await;
    world.expect("account.erased", json!({ "account_id": "1" })).await;
    assert_eq!(world.ids("posts").await, "-2 -1");
}

#[tokio::test]
async fn the_databases_own_cascade_takes_nothing_that_is_kept_under_a_floor_or_immutable() {
    let mut tables = "CREATE TABLE users (id integer PRIMARY KEY, name text);
        INSERT INTO users SELECT n, 'name' FROM generate_series(1, 5) n;"
        .to_owned();
    for (user, table) in (1..).zip(["invoices", "contracts", "trail"]) {
        tables += &format!(
            "CREATE TABLE {table} (id integer REFERENCES users ON DELETE CASCADE, made date DEFAULT now());
             INSERT INTO {table} VALUES ({user});"
        );
    }
    let policy = policy(
        "[datasets]
         users.anonymize = { name = 'null' }
         invoices.links = [{ column = 'id', to = 'users', on_delete = 'keep' }]
         contracts = { clock = 'made', keep_at_least = '1 year', links = [{ column = 'id', to = 'users', on_delete = 'delete' }] }
         trail = { immutable = true, links = [{ column = 'id', to = 'users', on_delete = 'delete' }] }",
    );
    let world = World::new(&tables, &policy).await;
    let _workers = world.start_all();

    for user in 1..=4 {
        world.erase_now(user).await;
    }

    assert_eq!(world.list("users::text FROM users").await, "(1,) (2,) (3,) (5,name)");
    assert_eq!(
        world.ids("(TABLE invoices UNION TABLE contracts UNION TABLE trail) kept").await,
        "1 2 3"
    );
}

#[tokio::test]
async fn a_held_message_and_its_expired_thread_survive_the_cascade() {
    let world = World::chat().await;
    world.sql("DELETE FROM chat_messages WHERE id % 10 = 2; UPDATE chat_messages SET legal_hold = true WHERE id = 211").await;
    let _workers = world.start_all();
    world.deliver(&hold("case", rows("chat_messages", [111]))).await;

    world.run_job("purge-chat-history").await;

    assert_eq!(world.ids("chat_messages").await, "111 211");
    assert_eq!(world.ids("chat_threads").await, "11 21");
}

#[tokio::test]
async fn a_new_table_that_lapse_may_not_read_keeps_its_parents_and_stops_no_other_work() {
    for action in ["CASCADE", "SET NULL", "NO ACTION"] {
        let world = World::chat().await;
        let _workers = world.start_all();
        world.deliver(&request(3)).await;
        world.move_clock("31 days").await;
        world.sql(&format!("CREATE TABLE notes (id bigint REFERENCES users ON DELETE {action}); INSERT INTO notes VALUES (3)")).await;

        world
            .lapse(&["check", &world.file("policy.toml", CHAT_POLICY)])
            .fails(1, "says nothing about the table public.notes");
        world.publish(&timer("purge-deleted-accounts")).await;

        assert_mentions(&world.expect("erasure.stopped", json!({})).await["reason"], "notes");
        assert_eq!(
            [world.count("users").await, world.count("chat_threads WHERE user_id = 3").await],
            [5, 0]
        );
        assert_eq!(world.ids("notes").await, "3");
        assert_eq!(world.unclaimed("account.erased").await, 0);
        assert_eq!(world.run_job("purge-chat-history").await["deleted"], 5);
    }
}

#[tokio::test]
async fn a_lost_column_or_table_stops_only_the_work_that_it_could_mislead() {
    for (change, stopped, cause, runs) in [
        (
            "ALTER TABLE audit_logs RENAME created_at TO at",
            "anonymize-audit-logs",
            "no column `created_at`",
            "purge-chat-history",
        ),
        (
            "ALTER TABLE chat_messages DROP legal_hold",
            "purge-chat-history",
            "no column `legal_hold`",
            "anonymize-audit-logs",
        ),
        (
            "DROP TABLE invoices",
            "purge-deleted-accounts",
            "no table `invoices`",
            "purge-chat-history",
        ),
    ] {
        let world = World::chat().await;
        let _workers = world.start_all();
        world.sql(change).await;
        let before = world.all_rows().await;

        world.publish(&timer(stopped)).await;

        assert_mentions(&world.expect("job.failed", json!({})).await["reason"], cause);
        assert_eq!(world.all_rows().await, before);
        world.run_job(runs).await;
        assert_ne!(world.all_rows().await, before);
    }
}

#[tokio::test]
async fn a_copy_inside_json_is_scrubbed_and_the_rest_is_unchanged() {
    let tables = format!(
        r#"{USERS}
         CREATE TABLE audit (id integer, actor integer, payload jsonb, raw json);
         INSERT INTO audit SELECT id, id,
             '{{"user": {{"email": "a@example.com", "plan": "pro"}}, "cc": [{{"to": "b@example.com", "n": 1}}, 7]}}',
             '{{"ip": "192.0.2.1", "took": 1.50}}' FROM users WHERE id < 3;
         INSERT INTO audit VALUES (3, 1, '{{"user": "system"}}', '{{"b":  1, "a": 2}}'), (4, 1, NULL, '[]')"#
    );
    let policy = policy(
        "datasets.users = {}
         [datasets.audit]
         links = [{ column = 'actor', to = 'users', on_delete = 'anonymize' }]
         anonymize.payload.paths = { 'user.email' = 'null', 'cc.*.to' = { value = 'gone' } }
         anonymize.raw.paths = { ip = 'null' }",
    );
    let world = World::new(&tables, &policy).await;
    let untouched = "concat(payload, raw) FROM audit WHERE id > 1";
    let before = world.list(untouched).await;
    let _workers = world.start_all();

    world.erase_now(1).await;

    assert_eq!(
        world.list("concat(payload, raw) FROM audit WHERE id = 1").await,
        r#"{"cc": [{"n": 1, "to": "gone"}, 7], "user": {"plan": "pro", "email": null}}{"ip": null, "took": 1.50}"#
    );
    assert_eq!(world.list(untouched).await, before);
    assert_eq!(world.list("actor FROM audit").await, "2 - - -");
}

#[tokio::test]
async fn placeholders_are_distinct_fit_their_columns_and_are_written_once() {
    let tables = "
        CREATE DOMAIN handle AS varchar(13) NOT NULL;
        CREATE TABLE users (id integer PRIMARY KEY, tenant integer, email varchar(30) NOT NULL, nick handle,
                            seen date, UNIQUE (tenant, email));
        CREATE UNIQUE INDEX ON users (lower(nick));
        INSERT INTO users SELECT n, 1, n || '@example.com', 'nick' || n, now() - interval '1 day' * sign(n) * 400
        FROM generate_series(0, 3000) n";
    let policy = policy(
        "jobs.idle = { schedule = 'daily', anonymize = ['users'] }
         [datasets.users]
         clock = 'seen'
         anonymize_after = '1 year'
         anonymize = { email = { template = 'deleted-{random}@invalid' }, nick = { template = 'x{random}' } }",
    );
    let world = World::new(tables, &policy).await;
    let _workers = world.start_all();

    assert_eq!(world.run_job("idle").await["anonymized"], 3000);

    assert_eq!(
        world.ids("users WHERE email NOT LIKE 'deleted-%@invalid' OR nick LIKE 'nick%'").await,
        "0"
    );
    let once = world.all_rows().await;
    assert_eq!(world.run_job("idle").await["anonymized"], 0);
    assert_eq!(world.all_rows().await, once);
}

#[tokio::test]
async fn a_soft_delete_by_trigger_or_rule_fails_both_jobs_and_erasures() {
    let function = "CREATE FUNCTION soften() RETURNS trigger LANGUAGE plpgsql AS";
    for hook in [
        "CREATE RULE soft AS ON DELETE TO notes DO INSTEAD UPDATE notes SET deleted = true WHERE id = OLD.id".to_owned(),
        format!(
            "{function} 'BEGIN UPDATE notes SET deleted = true WHERE id = OLD.id; RETURN NULL; END';
             CREATE TRIGGER soft BEFORE DELETE ON notes FOR EACH ROW EXECUTE FUNCTION soften()"
        ),
        format!(
            "{function} 'BEGIN INSERT INTO notes VALUES (OLD.id, OLD.made, true); RETURN NULL; END';
             CREATE TRIGGER soft AFTER DELETE ON notes FOR EACH ROW EXECUTE FUNCTION soften()"
        ),
    ] {
        let tables = format!(
            "{USERS} CREATE TABLE notes (id integer, made date, deleted boolean);
             INSERT INTO notes VALUES (1, '2000-01-01'), (2, now()); GRANT INSERT ON notes TO PUBLIC; {hook}"
        );
        let policy = policy(
            "jobs.purge = { schedule = 'daily', delete = ['notes'] }
             datasets.users = {}
             datasets.notes = { clock = 'made', delete_after = '1 year', links = [{ column = 'id', to = 'users', on_delete = 'delete' }] }",
        );
        let world = World::new(&tables, &policy).await;
        let _workers = world.start_all();

        for event in [timer("purge"), erase(1)] {
            world.publish(&event).await;
            assert_mentions(world.dead_letter("timers").await.reason(), "notes");
        }

        assert_eq!((world.ids("notes").await, world.ids("users").await), ("1 2".into(), "1 2 3".into()));
        assert_eq!(world.unclaimed("account.erased").await + world.unclaimed("job.completed").await, 0);
    }
}

#[tokio::test]
async fn two_erasures_that_want_each_others_rows_both_finish() {
    let tables = format!(
        "{USERS} CREATE TABLE links (a integer REFERENCES users, b integer REFERENCES users);
         INSERT INTO links VALUES (1, 2), (2, 1), (3, 3);
         -- Each batch takes the row that it starts from, and then waits until the other has done so.
         CREATE TABLE turns (id integer PRIMARY KEY); INSERT INTO turns VALUES (1), (2);
         CREATE SEQUENCE arrivals;
         CREATE FUNCTION cross_over() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$
         DECLARE own bigint := nextval('arrivals');
         BEGIN
             PERFORM FROM turns WHERE id = own FOR UPDATE;
             WHILE (SELECT last_value FROM arrivals) < 2 LOOP PERFORM pg_sleep(0.01); END LOOP;
             PERFORM FROM turns WHERE id = 3 - own FOR UPDATE;
             RETURN NULL;
         END $$;
         CREATE TRIGGER cross_over BEFORE DELETE ON links EXECUTE FUNCTION cross_over()"
    );
    let policy = policy(
        "ignore = { turns = 'a part of the test' }
         datasets.users = {}
         datasets.links.links = [{ column = 'a', to = 'users', on_delete = 'delete' }, { column = 'b', to = 'users', on_delete = 'delete' }]",
    );
    let world = World::new(&tables, &policy).await;
    let _workers = [world.start_all(), world.start("timers")];

    world.publish(&erase(1)).await;
    world.publish(&erase(2)).await;

    for account in ["1", "2"] {
        world.expect("account.erased", json!({ "account_id": account })).await;
    }
    assert_eq!(world.list("links::text FROM links").await, "(3,3)");
    assert_eq!(world.list("sum(deleted) FROM lapse.run_counts WHERE dataset = 'links'").await, "2");
}

#[tokio::test]
async fn a_replay_after_a_change_of_policy_completes_under_the_new_version() {
    let world = World::chat().await;
    world.sql("ALTER TABLE chat_messages RENAME created_at TO sent_at").await;
    let _workers = world.start_all();
    world.publish(&timer("purge-chat-history")).await;
    let failed = world.expect("job.failed", json!({})).await;

    let renamed = "to = \"chat_threads\", on_delete = \"delete\" }]\nclock = ";
    world
        .set_up(
            &CHAT_POLICY
                .replace(&format!("{renamed}\"created_at\""), &format!("{renamed}\"sent_at\"")),
        )
        .succeeds();
    world.replay("timers", world.dead_letter("timers").await).await;

    world
        .expect(
            "job.completed",
            json!({ "run_id": failed["run_id"], "policy_version": 2, "deleted": 6 }),
        )
        .await;
    assert_eq!(world.count("chat_messages").await, 6);
}

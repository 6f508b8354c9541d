//! An erasure takes a row only while its cause still covers that row.

use crate::support::*;

#[tokio::test]
async fn an_account_that_has_left_a_deferred_workspace_stays_whole_and_a_person_is_told() {
    for new_home in ["2", "NULL"] {
        let tables = "CREATE TABLE orgs (id int PRIMARY KEY); INSERT INTO orgs VALUES (1), (2);
            CREATE TABLE users (id int PRIMARY KEY, org_id int REFERENCES orgs); INSERT INTO users VALUES (1, 1), (2, 1);
            CREATE TABLE notes (id int PRIMARY KEY, user_id int REFERENCES users); INSERT INTO notes VALUES (1, 1), (2, 2)";
        let datasets = [
            plain("orgs"),
            dataset("users", &["org_id orgs delete"], ""),
            dataset("notes", &["user_id users delete"], ""),
        ];
        let (world, _workers) =
            World::small(tables, "account.prefix = 'users/{id}/'", &datasets).await;
        world.put_files(["users/1/cv", "users/2/cv"]);
        world.deliver(&hold("case", rows("notes", [1, 2]))).await;
        world.deliver(&delete_workspace(1)).await;
        world.run_job("workspaces").await;
        world.expect("erasure.deferred", json!({ "workspace_id": "1" })).await;

        world
            .as_application(&format!("UPDATE users SET org_id = {new_home} WHERE id = 2"))
            .await
            .unwrap();
        world.deliver(&release("case")).await;

        world.expect("workspace.erased", json!({})).await;
        world.expect("account.erased", json!({ "account_id": "1" })).await;
        let stop = world.expect("erasure.stopped", json!({ "account_id": "2" })).await;
        assert_mentions(&stop["reason"], "it has left workspace 1");
        world.run_job("accounts").await;
        assert_eq!(
            [world.ids("users").await, world.ids("notes").await, world.files()],
            ["2", "2", "users/2/cv"]
        );
        assert_eq!(world.unclaimed("account.erased").await, 0);
        world.erase_now(2).await;
    }
}

#[tokio::test]
async fn a_shell_that_is_signed_in_to_again_is_a_new_owners_until_that_one_asks() {
    for rule in ["'null'", "{ value = 'gone' }", "{ template = 'gone-{random}' }"] {
        let tables = "CREATE TABLE users (id text PRIMARY KEY, email text DEFAULT 'old', seen int); INSERT INTO users VALUES ('back'), ('away');
            CREATE TABLE bills (id serial PRIMARY KEY, user_id text REFERENCES users); INSERT INTO bills (user_id) SELECT id FROM users;
            CREATE TABLE notes (id int PRIMARY KEY, user_id text REFERENCES users)";
        let datasets = [
            dataset("users", &[], &format!("anonymize.email = {rule}")),
            dataset("bills", &["user_id users keep"], ""),
            dataset("notes", &["user_id users delete"], ""),
        ];
        let (world, _workers) = World::small(tables, "", &datasets).await;
        for id in ["back", "away"] {
            world.erase_account(id).await;
        }
        world
            .sql("UPDATE users SET email = 'new' WHERE id = 'back'; UPDATE users SET seen = 1; INSERT INTO notes VALUES (1, 'back'), (2, 'away')")
            .await;

        for _ in 0..2 {
            world.run_job("accounts").await;
        }

        assert_eq!(
            [world.ids("notes").await, world.ids("users WHERE email = 'new'").await],
            ["1", "back"]
        );
        assert_mentions(
            &world.expect("erasure.stopped", json!({ "account_id": "back" })).await["reason"],
            "has written to the row",
        );
        assert_eq!(world.unclaimed("erasure.stopped").await, 0);
        world.call("verify").succeeds();
        world.erase_account("back").await;
        assert_eq!(world.count("notes").await + world.count("users WHERE email = 'new'").await, 0);
    }
}

#[tokio::test]
async fn a_row_that_is_newer_than_the_request_is_known_by_any_usual_name_for_its_time() {
    for column in ["inserted_at", "\"createdAt\"", "date_joined"] {
        let tables = format!(
            "CREATE TABLE users (id text PRIMARY KEY, {column} timestamptz NOT NULL DEFAULT clock_timestamp());
             INSERT INTO users VALUES ('sam', '2020-01-01'), ('kim', '2020-01-01'), ('lee', now())"
        );
        let (world, _workers) = World::small(&tables, "", &[plain("users")]).await;
        for id in ["sam", "kim"] {
            world.deliver(&request(id)).await;
        }
        world.sql("DELETE FROM users WHERE id = 'sam'; INSERT INTO users VALUES ('sam')").await;

        for late in [request("lee"), erase("lee")] {
            assert_mentions(
                world.refused(&hours_ago(1, late)).await,
                "was created after the event's `time`",
            );
        }
        world.run_job("accounts").await;

        assert_eq!(world.ids("users").await, "lee sam");
    }
}

#[tokio::test]
async fn an_id_that_is_given_away_in_the_middle_of_its_erasure_keeps_its_new_rows() {
    for late_rows in ["", "INSERT INTO threads VALUES (2, 1)"] {
        let tables = "CREATE TABLE users (id int PRIMARY KEY, created_at timestamptz DEFAULT clock_timestamp());
            CREATE TABLE threads (id int PRIMARY KEY, user_id int, created_at timestamptz DEFAULT clock_timestamp());
            CREATE TABLE lines (id int PRIMARY KEY, thread_id int);
            INSERT INTO users VALUES (1, '2020-01-01'); INSERT INTO threads VALUES (1, 1, '2020-01-01'); INSERT INTO lines VALUES (1, 1)";
        let datasets = [
            plain("users"),
            dataset("threads", &["user_id users delete"], ""),
            dataset("lines", &["thread_id threads delete"], ""),
        ];
        let world = World::new(tables, &small_policy("", &datasets)).await;
        let gate = world.close_gate("AFTER DELETE ON lines FOR EACH ROW").await;
        world.accept_warnings().await;
        let _workers = world.start_all();
        world.publish(&erase(1)).await;
        gate.reached().await;

        world.sql(&format!("DELETE FROM users; INSERT INTO users VALUES (1); {late_rows}")).await;
        let before = [world.ids("users").await, world.ids("threads WHERE id > 1").await];
        gate.open().await;

        world.expect("account.erased", json!({ "account_id": "1" })).await;
        assert_eq!([world.ids("users").await, world.ids("threads").await], before);
        assert_eq!(world.count("lines").await, 0);
    }
}

//! The search by value that comes before "erased".

use super::*;

const IGNORED: &str = "ignore.queue = 'only jobs'\n";

fn queue(rows: &str) -> String {
    format!(
        "{PEOPLE} CREATE TABLE queue (id serial PRIMARY KEY, args text); INSERT INTO queue (args) VALUES {rows};"
    )
}

#[tokio::test]
async fn an_address_or_a_number_stops_its_subject_alone_until_it_is_fixed_and_outlives_nothing() {
    let tables = queue("('calder@example.org, cedar@example.org.uk, Cedar Vale, 07700 900124')")
        + r#"ALTER TABLE users ADD phone text; UPDATE users SET phone = '+44 7700 90012' || id;
          CREATE TABLE mails (id int PRIMARY KEY, job jsonb); INSERT INTO mails VALUES (1, '{"to": "Alder@Example.org"}'), (2, '{"to": "x@example.org"}');
          INSERT INTO queue (args) VALUES ('2026-01-05 (07700) 900-122 called')"#;
    let (world, workers) = World::strict(&tables, IGNORED, &[plain("users"), plain("mails")]).await;
    for account in 1..=3 {
        world.deliver(&request(account)).await;
    }

    world.publish(&timer("accounts")).await;

    world.expect("account.erased", json!({ "account_id": "3" })).await;
    let stop = async |id| {
        world.expect("erasure.stopped", json!({ "account_id": id })).await["reason"]
            .as_str()
            .unwrap()
            .to_owned()
    };
    let (by_address, by_number) = (stop("1").await, stop("2").await);
    assert_mentions(&by_address, "still in mails.job");
    assert_mentions(&by_number, "remains.\"queue.args\" = ");
    assert_eq!((world.count("users").await, world.unclaimed("account.erased").await), (0, 0));
    assert_eq!(
        world.receipt("account", "3")["search"],
        json!({ "tables": 3, "whole_tables": 3, "percent": 100, "values": 2, "dismissed": [] })
    );
    assert_mentions(world.page("3"), "searched all of our database");
    let shown = [world.call("status").output(), world.call("erasure list").succeeds()];
    shown.iter().for_each(|text| assert_mentions(text, "references = \"email\""));
    let said = (shown.concat() + &workers.output() + &world.whole_ledger().await).to_lowercase();
    assert!(
        !said.contains("alder@") && !said.contains("900122") && !said.contains("900-122"),
        "{said}"
    );

    // The row that the link goes by has gone, so the application has to remove what is left.
    world.sql("DELETE FROM mails WHERE id = 1").await;
    let accepted = format!("{IGNORED}accept.remains.'queue.args' = 'it is emptied weekly'");
    world.set_up_as_written(&small_policy(&accepted, &[plain("users"), plain("mails")])).succeeds();

    for account in ["1", "2"] {
        world.expect("account.erased", json!({ "account_id": account })).await;
    }
    assert_eq!(world.admitted("2"), "remains queue.args");
    for table in ["subject_values", "sightings", "searches", "stops"] {
        assert_eq!(world.count(&format!("lapse.{table}")).await, 0, "{table}");
    }
    world.call("verify").succeeds();
}

#[tokio::test]
async fn what_the_policy_keeps_and_what_another_account_has_too_stops_nobody() {
    let tables = queue("('birch@example.org')")
        + BILLS
        + "ALTER TABLE bills ADD sent_to text DEFAULT 'alder@example.org'; UPDATE users SET email = 'birch@example.org' WHERE id = 3";
    let (world, _workers) = World::strict(&tables, IGNORED, &[people(), kept_bills()]).await;

    world.erase_account("1").await;
    world.erase_account("2").await;

    assert_eq!(world.receipt("account", "2")["search"]["values"], 0);
    assert_mentions(world.stop_of(3).await, "queue.args");
}

#[tokio::test]
async fn a_value_is_known_from_the_request_on_and_forgotten_if_that_is_cancelled() {
    let keys = format!("{IGNORED}account.disable.email = ''");
    let (world, _workers) =
        World::strict(&queue("('to alder@example.org')"), &keys, &[plain("users")]).await;
    world.deliver(&request(2)).await;
    world.deliver(&cancel(2)).await;
    assert_eq!(world.count("lapse.subject_values").await, 0);
    world.deliver(&request(1)).await;
    world.sql("DELETE FROM users WHERE id = 1").await;

    assert_mentions(world.stop_of(1).await, "queue.args");

    world.call("erasure dismiss account 1 --reason ticket-7").succeeds();
    world.expect("account.erased", json!({ "account_id": "1" })).await;
    assert_eq!(world.admitted("1"), "remains queue.args");
    assert_mentions(world.page("1"), "Your details may be mentioned here");
    assert!(!world.whole_ledger().await.contains("alder@"));
}

#[tokio::test]
async fn a_workspace_is_not_erased_while_the_address_of_an_account_that_it_takes_is_left() {
    let tables = queue("('alder@example.org')")
        + "CREATE TABLE orgs (id int PRIMARY KEY); INSERT INTO orgs VALUES (1), (2);
           ALTER TABLE users ADD org_id int REFERENCES orgs; UPDATE users SET org_id = 1 + id / 3";
    let datasets = [plain("orgs"), dataset("users", &["org_id orgs delete"], "")];
    let (world, _workers) = World::strict(&tables, IGNORED, &datasets).await;

    world.publish(&emergency(json!({ "workspace_id": 1 }))).await;

    world.expect("erasure.stopped", json!({ "account_id": "1" })).await;
    world.expect("account.erased", json!({ "account_id": "2" })).await;
    assert_eq!(world.unclaimed("workspace.erased").await, 0);
    world.sql("TRUNCATE queue").await;
    world.publish(&timer("workspaces")).await;
    world.expect("workspace.erased", json!({ "workspace_id": "1" })).await;
    assert_eq!((&*world.ids("users").await, world.count("lapse.stops").await), ("3", 0));
}

#[tokio::test]
async fn a_database_past_the_budget_is_searched_in_rotation_and_the_receipt_says_how_much() {
    let tables = "CREATE TABLE users (id int PRIMARY KEY, email text); INSERT INTO users SELECT n, n || '@example.org' FROM generate_series(1, 12) n;
        CREATE TABLE queue (args text, padding char(900) DEFAULT '') WITH (fillfactor = 10);
        INSERT INTO queue SELECT 'nothing' FROM generate_series(1, 60); INSERT INTO queue SELECT string_agg(email, ' ') FROM users";
    let mut world = World::new(tables, &small_policy(IGNORED, &[plain("users")])).await;
    world.set("LAPSE_SEARCH_MS", 1);
    let _workers = world.start_all();

    world.erase_account("1").await;

    let search = &world.receipt("account", "1")["search"];
    assert!(search["percent"].as_i64().unwrap() < 100 && search["whole_tables"] == 1, "{search}");
    assert_mentions(world.page("1"), &format!("searched {}% of", search["percent"]));
    let mut account = 1;
    while world.count("lapse.stops").await == 0 {
        account += 1;
        assert!(account <= 6, "the rotation never came to the last page");
        world.publish(&erase(account)).await;
        world.until(&format!("count(*) = {account} FROM (SELECT id FROM lapse.subjects WHERE state = 'erased' UNION SELECT id FROM lapse.stops) done")).await;
    }
    // The rotation has moved on, but a table in which the subject was found is read whole.
    world.run_job("accounts").await;
    assert_eq!(world.ids("lapse.stops").await, account.to_string());
}

#[tokio::test]
async fn a_table_that_cannot_be_read_is_not_taken_to_be_empty_and_a_locked_one_is_waited_for() {
    let world =
        World::new(&queue("('birch@example.org')"), &small_policy(IGNORED, &[plain("users")]))
            .await;
    let mut workers = world.start_all();
    world.sql("REVOKE SELECT ON queue FROM lapse").await;
    assert_mentions(world.stop_of(1).await, "may not read");
    world.sql("GRANT SELECT ON queue TO lapse").await;
    world.run_job("accounts").await;
    world.expect("account.erased", json!({ "account_id": "1" })).await;

    let mut migration = world.database.begin().await.unwrap();
    sqlx::raw_sql("LOCK queue").execute(&mut *migration).await.unwrap();
    world.publish(&erase(2)).await;
    world.until("EXISTS (SELECT FROM lapse.searches WHERE state = 'searching') AND EXISTS (SELECT FROM lapse.runs WHERE detail LIKE '%lock%')").await;
    workers.kill_and_restart();
    migration.commit().await.unwrap();

    world.expect("erasure.stopped", json!({ "account_id": "2" })).await;
    assert_eq!(world.unclaimed("account.erased").await, 0);
}

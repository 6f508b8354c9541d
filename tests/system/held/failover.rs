//! A database that goes back in time gets its holds back before anything is deleted.

use sqlx::PgPool;

use crate::support::*;

const TABLES: &str = "CREATE TABLE users (id int PRIMARY KEY); INSERT INTO users SELECT generate_series(1, 6);
    CREATE TABLE notes (id int PRIMARY KEY, user_id int REFERENCES users, at timestamptz DEFAULT '2020-01-01');
    INSERT INTO notes SELECT id, id FROM users";

fn policy() -> String {
    let notes =
        dataset("notes", &["user_id users delete"], "clock = 'at'\ndelete_after = '1 year'");
    small_policy("", &[plain("users"), notes])
}

#[tokio::test]
async fn what_a_lagging_standby_never_saw_is_back_before_it_deletes_anything() {
    let (servers, _supervisor) = Servers::start_own();
    let mut world = World::on(servers, TABLES).await;
    world.set_up(&policy()).succeeds();
    let route = Proxy::to(world.servers.postgres_port);
    world.set(
        "DATABASE_URL",
        world.servers.database_url("lapse", route.port, &world.name) + "?sslmode=disable",
    );
    let workers = world.start_all();
    for event in [request(2), hold("early", json!({ "account_id": 5 }))] {
        world.deliver(&event).await;
    }
    world.servers.control(&["start", "standby"]);
    let standby = world.servers.database_url("postgres", world.servers.standby_port, &world.name);
    let mut other = PgPool::connect(&standby).await.unwrap();
    std::mem::swap(&mut world.database, &mut other);
    world.sql("ALTER SYSTEM SET primary_conninfo = ''").await;
    world.until("pg_reload_conf() AND NOT EXISTS (TABLE pg_stat_wal_receiver)").await;
    std::mem::swap(&mut world.database, &mut other);

    // More than one page of the journal.
    world
        .publish_all((0..120).map(|n| hold(&format!("filler {n}"), rows("notes", [100 + n]))), None)
        .await;
    let court = order("court", "keep_at_least", "99 years", json!({ "account_id": 3 }));
    for event in [hold("case", json!({ "account_id": 1 })), cancel(2), court, release("early")] {
        world.deliver(&event).await;
    }
    world.publish(&with(hold("bad", json!({ "account_id": 4 })), "data.reason", json!(null))).await;
    world.dead_letters("holds", 1).await;
    world.servers.control(&["kill", "postgres"]);
    world.database = other;
    world.until("pg_promote()").await;
    assert_eq!(world.list("hold_id FROM lapse.holds").await, "early");
    route.lead_to(world.servers.standby_port);

    world.run_job("purge").await;
    world.run_job("accounts").await;

    assert_eq!([world.ids("notes").await, world.ids("users").await], ["1 3 4", "1 2 3 4 5 6"]);
    assert_eq!(world.count("lapse.holds WHERE released_at IS NULL").await, 121);
    assert_mentions(workers.output(), "the database has gone back in time");
}

#[tokio::test]
async fn a_restart_sends_nothing_again_and_leaves_the_journal_whole_for_a_later_loss() {
    let world = World::new(TABLES, &policy()).await;
    let _workers = world.start_all();
    world.deliver(&hold("case", json!({ "account_id": 1 }))).await;
    world.expect("hold.confirmed", json!({})).await;
    let is_checked = "checked_in = lapse.incarnation() FROM lapse.journal";

    world.sql("UPDATE lapse.journal SET checked_in = 'before a restart'").await;
    world.until(is_checked).await;
    assert_eq!(world.unclaimed("hold.confirmed").await, 0);

    world.sql("TRUNCATE lapse.holds, lapse.inbox CASCADE; UPDATE lapse.journal SET checked_in = 'before a restore'").await;
    world.run_job("purge").await;
    assert_eq!(world.ids("notes").await, "1");
}

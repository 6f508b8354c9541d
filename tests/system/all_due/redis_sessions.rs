//! Sessions that are kept in Redis.

use crate::support::*;

pub async fn world_with(sessions: &str) -> World {
    let tables = "CREATE TABLE people (id text PRIMARY KEY);
                  INSERT INTO people VALUES ('1'), ('10'), ('*'), ('[0-9]'), ('?'), ('{account_id}')";
    let policy = format!(
        "format = 1\naccount = {{ dataset = 'people', grace = '1 day' }}\ndatasets.people = {{}}\n\
         jobs.erase = {{ schedule = 'daily', erase = 'accounts' }}\n[redis.own]\n{sessions}"
    );
    World::new(tables, &policy).await
}

async fn revoke(world: &World, event: Value) {
    world.deliver(&event).await;
    world.settle().await;
}

#[tokio::test]
async fn a_pattern_takes_one_accounts_keys_and_an_id_is_never_a_glob() {
    let world = world_with("pattern = 'session:{{account_id}}:*'").await;
    let many = (0..2500).map(|n| format!("SET session:{{1}}:{n} x"));
    world
        .tell_redis(
            many.chain(
                ["10", "2", "*", "[0-9]", "?"].map(|id| format!("SET session:{{{id}}}:a x")),
            ),
        )
        .await;
    let _workers = [world.start("accounts")];

    for id in ["*", "[0-9]", "?", "{account_id}"] {
        revoke(&world, request(id)).await;
    }
    assert_eq!(world.redis_keys().await.split(' ').count(), 2502);
    revoke(&world, request("1")).await;

    assert_eq!(world.redis_keys().await, "session:{10}:a session:{2}:a");
    let calls: String =
        redis::cmd("INFO").arg("commandstats").query_async(&mut world.redis().await).await.unwrap();
    assert!(calls.contains("cmdstat_scan") && !calls.contains("cmdstat_keys"));
}

#[tokio::test]
async fn random_keys_are_reached_through_an_index_of_any_type() {
    let world = world_with("index = 'user:{account_id}'\nkey = 'session:{member}'").await;
    world
        .tell_redis([
            "MSET session:a x session:b x session:c x session:d x session:e x session:f x session:7 x",
            "SADD user:1 a b gone",
            "ZADD user:* 7 c",
            "RPUSH user:? d",
            "HSET user:[0-9] e f",
            "SADD user:10 f 7",
        ])
        .await;
    let _accounts = world.start("accounts");

    for id in ["1", "*", "?", "[0-9]"] {
        revoke(&world, request(id)).await;
    }

    assert_eq!(world.redis_keys().await, "session:7 session:f user:10");
}

#[tokio::test]
async fn a_field_in_the_value_tells_an_accounts_a_members_or_a_workspaces_sessions() {
    let world = World::covis().await;
    let session = |id: i32| {
        format!(r#"SET session:{id} {{"user_id":{},"workspace_id":"{}"}}"#, id / 10, id % 10)
    };
    world.tell_redis([11, 21, 31, 41, 42, 52, 101].map(session)).await;
    world
        .tell_redis([
            "HSET session:hash user_id 1 workspace_id 1",
            "SET session:junk {",
            "SADD session:set 1",
        ])
        .await;
    let _workers = world.start_all();
    world.deliver(&hold("case", json!({ "account_id": 1 }))).await;

    for (event, left) in [
        (request(1), "101 21 31 41 42 52"),
        (remove_member(2, 4), "101 21 31 41 52"),
        (delete_data(user(2), json!({ "account_id": 2, "dataset": "files" })), "101 21 31 41 52"),
        (delete_data(user(3), json!({ "account_id": 3, "dataset": "sessions" })), "101 21 41 52"),
        (delete_workspace(1), "52"),
    ] {
        revoke(&world, event).await;
        assert_eq!(world.redis_keys().await.replace("session:", ""), format!("{left} junk set"));
    }
}

#[tokio::test]
async fn while_redis_is_down_the_rest_is_revoked_and_nothing_is_called_erased() {
    let mut world = World::covis().await;
    world.tell_redis([r#"SET session:a {"user_id":3}"#, r#"SET session:b {"user_id":2}"#]).await;
    let proxy = Proxy::to(world.servers.redis_port);
    world.set("REDIS_URL", world.servers.redis_url(proxy.port, world.redis_database));
    proxy.cut();
    let _workers = world.start_all();

    world.publish(&erase(3)).await;

    world.until("count(*) = 2 FROM lapse.runs WHERE detail LIKE 'Redis%'").await;
    assert_eq!(world.ids("sessions").await, "11 21 41 42 52");
    assert_eq!(world.unclaimed("account.erased").await, 0);
    proxy.mend();
    world.expect("account.erased", json!({ "account_id": "3" })).await;
    assert_eq!(world.redis_keys().await, "session:b");
}

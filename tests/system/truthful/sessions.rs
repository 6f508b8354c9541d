//! A session in Redis is absent only if Lapse can read that it is somebody else's.

use super::*;

#[tokio::test]
async fn a_session_that_cannot_be_read_stops_the_erasure_and_half_an_emoji_is_read() {
    let keys = "redis.web = { pattern = 's:*', fields.account_id = 'user' }";
    let (world, _workers) = World::strict(PEOPLE, keys, &[plain("users")]).await;
    world
        .tell_redis([
            r#"SET s:a {"user":1,"name":"Al\ud83d"}"#,
            r#"SET s:b {"user":2}"#,
            "SET s:guest {}",
            "SET s:php user|i:1;",
        ])
        .await;

    assert_mentions(world.stop_of(1).await, "[redis.web]");
    assert_eq!(world.redis_keys().await, "s:b s:guest s:php");

    world.tell_redis(["DEL s:php"]).await;
    world.run_job("accounts").await;
    world.expect("account.erased", json!({ "account_id": "1" })).await;
    assert_eq!(world.redis_keys().await, "s:b s:guest");
}

#[tokio::test]
async fn an_account_that_is_anonymized_loses_its_sessions() {
    let tables = format!(
        "{PEOPLE} ALTER TABLE users ADD at timestamptz DEFAULT now(); UPDATE users SET at = '2020-01-01' WHERE id = 1"
    );
    let users = people() + "clock = 'at'\nanonymize_after = '1 year'\n";
    let (world, _workers) =
        World::strict(&tables, "redis.web.pattern = 's:{account_id}:*'", &[users]).await;
    world.tell_redis(["SET s:1:a x", "SET s:2:a x"]).await;

    world.run_job("purge").await;

    assert_eq!((&*world.redis_keys().await, world.count("lapse.sign_outs").await), ("s:2:a", 0));
}

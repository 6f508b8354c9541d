//! Outages that last, and connections that go silent.

use crate::support::*;

#[tokio::test]
async fn the_brokers_consumer_time_out_takes_an_event_back_only_once_in_an_outage() {
    let (servers, _supervisor) = Servers::start_own();
    let impatient = "application:set_env(rabbit, consumer_timeout, 300), application:set_env(rabbit, channel_tick_interval, 100).";
    let mut world = World::on(servers, CHAT_TABLES).await;
    world.set_up(CHAT_POLICY).succeeds();
    world.servers.control(&["rabbitmqctl", "eval", impatient]);
    let database = world.proxy_to_database();
    let workers = [world.start("accounts"), world.start("holds")];
    for worker in &workers {
        worker.logged("consuming", 1).await;
    }

    database.cut();
    world.publish(&request(2)).await;
    world.publish(&hold("case", json!({ "account_id": 3 }))).await;
    for worker in &workers {
        worker.logged("lost the queue", 1).await;
        worker
            .logged("waiting out an outage", worker.times_logged("waiting out an outage") + 4)
            .await;
        assert_eq!(worker.times_logged("consuming"), 1);
    }
    let patient = "application:set_env(rabbit, consumer_timeout, 1800000).";
    world.servers.control(&["rabbitmqctl", "eval", patient]);
    database.mend();

    world.expect("hold.confirmed", json!({})).await;
    world.deliver(&request(1)).await;
    assert_eq!(world.ids("sessions").await, "31 41 42 52");
    assert_eq!(world.depth("accounts.dlq").await + world.depth("holds.dlq").await, 0);
}

#[tokio::test]
async fn connections_that_go_silent_are_given_up_in_a_batch_in_a_hold_and_while_idle() {
    let mut world = World::chat().await;
    world.set("LAPSE_RETRIES", 0);
    let database = world.proxy_to_database();
    let gate = world.close_gate("BEFORE DELETE ON chat_messages FOR EACH ROW").await;
    let workers = world.start_each();
    world.deliver(&request(1)).await;
    world.publish(&timer("purge-chat-history")).await;
    gate.reached().await;
    world.publish(&hold("case", json!({ "account_id": 3 }))).await;
    world.until(WAITS_AT_THE_FENCE).await;

    database.silence();
    gate.open().await;
    world.publish(&request(2)).await;

    world.expect("account.deletion_scheduled", json!({ "account_id": "2" })).await;
    world.expect("hold.confirmed", json!({})).await;
    world.expect("job.completed", json!({ "deleted": 5 })).await;
    assert_eq!(world.ids(OLD_MESSAGES).await, "311");
    for worker in &workers[2..] {
        assert_mentions(worker.output(), "the database did not answer in time");
    }
}

#[tokio::test]
async fn a_session_that_the_server_ends_for_its_age_uses_up_no_retries() {
    let mut world = World::chat().await;
    world.set("LAPSE_RETRIES", 0);
    // PostgreSQL 17 has the first, and every version the second.
    world
        .sql(
            "CREATE SEQUENCE attempts;
             CREATE FUNCTION linger() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN
                 IF nextval('attempts') > 2 THEN RETURN NULL; END IF;
                 IF current_setting('transaction_timeout', true) IS NOT NULL THEN
                     SET LOCAL transaction_timeout = '1ms';
                 ELSE
                     PERFORM pg_terminate_backend(pg_backend_pid());
                 END IF;
                 PERFORM pg_sleep(5);
             END $$;
             CREATE TRIGGER linger AFTER DELETE ON sessions EXECUTE FUNCTION linger()",
        )
        .await;
    let accounts = world.start("accounts");
    world.deliver(&request(1)).await;
    assert_eq!(accounts.times_logged("waiting out an outage"), 2);
    assert_eq!(world.ids("sessions").await, "21 31 41 42 52");
}

#[tokio::test]
async fn a_worker_that_has_lost_its_message_leaves_the_run_to_the_one_that_has_it() {
    let mut world = World::chat().await;
    let (database, broker) = (world.proxy_to_database(), world.proxy_to_broker());
    let first = world.start("timers");
    first.logged("consuming", 1).await;
    world.undo_set();
    world.undo_set();
    database.cut();
    world.publish(&timer("purge-chat-history")).await;
    first.logged("waiting out an outage", 1).await;
    broker.cut();
    first.logged("lost the queue", 1).await;

    database.mend();
    first.logged("can't consume yet", 1).await;

    assert_eq!(world.list("turn FROM lapse.runs").await, "0");
    let _workers = world.start_all();
    world.expect("job.completed", json!({ "deleted": 6 })).await;
    assert_eq!(world.ids("chat_messages").await, "112 212 312 412 422 522");
}

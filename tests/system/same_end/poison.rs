//! One bad message harms no other.

use crate::support::*;

#[tokio::test]
async fn a_message_that_kills_every_worker_is_dead_lettered_alone() {
    let world = World::chat().await;
    // Account 1's event gets its worker killed, before any event in hand beside it is done.
    world
        .sql(
            "CREATE SEQUENCE attempts;
             CREATE FUNCTION stall() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$
             BEGIN
                 IF NEW.subject_id = '1' THEN
                     PERFORM pg_advisory_xact_lock(7), nextval('attempts'), pg_sleep(15);
                 END IF;
                 PERFORM pg_sleep(0.5), pg_advisory_xact_lock(7);
                 RETURN NEW;
             END $$;
             CREATE TRIGGER stall BEFORE INSERT ON lapse.inbox FOR EACH ROW EXECUTE FUNCTION stall()",
        )
        .await;
    let fatal = request(1);
    for event in [&fatal, &request(2), &request(3)] {
        world.publish(event).await;
    }
    for attempt in 1..=20 {
        let worker = world.start("accounts");
        world.until(&format!("is_called AND last_value = {attempt} FROM attempts")).await;
        drop(worker);
        world
            .sql("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = 'lapse' AND datname = current_database()")
            .await;
    }

    let _worker = world.start("accounts");
    let letter = world.dead_letter("accounts").await;
    assert_eq!(letter.body, fatal.to_string().as_bytes());
    assert_mentions(letter.reason(), "20 workers died");
    world.until("count(*) = 2 FROM lapse.inbox").await;
    assert_eq!(world.ids("sessions").await, "11 41 42 52");
    assert!(world.dead_letter_now("accounts").await.is_none());
}

#[tokio::test]
async fn properties_that_can_be_read_but_not_sent_on_hold_up_no_queue() {
    let world = World::chat().await;
    let _holds = world.start("holds");
    let publish = r#"
import os, pika
channel = pika.BlockingConnection(pika.URLParameters(os.environ["AMQP_URL"])).channel()
channel.confirm_delivery()
for odd in [{"headers": {"a\0": 1, "b": [{"c\0": 1}]}}, {"message_id": "\0"}, {"headers": {"x-delivery-count": 99}}]:
    channel.basic_publish(os.environ["LAPSE_EXCHANGE"], "hold.released", b"?", pika.BasicProperties(**odd))
"#;
    world.run(&world.servers.python, &["-c", publish]).succeeds();
    world.deliver(&hold("case", json!({ "account_id": 3 }))).await;
    for _ in 0..3 {
        assert_mentions(world.dead_letter("holds").await.reason(), "not JSON");
    }
}

#[tokio::test]
async fn properties_that_are_not_utf8_stop_neither_the_holds_queue_nor_the_dlq_commands() {
    let world = World::chat().await;
    let publish = r#"
import os, pika, sys
channel = pika.BlockingConnection(pika.URLParameters(os.environ["AMQP_URL"])).channel()
channel.confirm_delivery()
send = lambda exchange, key, body, **odd: channel.basic_publish(exchange, key, body, pika.BasicProperties(**odd))
incoming, dlq = os.environ["LAPSE_EXCHANGE"], os.environ["LAPSE_NAMESPACE"] + ".holds.dlq"
send(incoming, "hold.applied", sys.argv[1], correlation_id=b"\xff" * 200, message_id=b"\xfe\x01")
send(incoming, "hold.applied", sys.argv[2], headers={b"\xff": 1, "nested": {b"\xc3": 1}})
send(incoming, "hold.released", b"?", app_id=b"\xe9", headers={"kept": "yes"})
send(incoming, b"\xff", sys.argv[3], headers={"CC": ["hold.released"]})
send("", dlq, b"!", reply_to=b"\x80")
"#;
    let [one, two, three] =
        [1, 2, 3].map(|id| hold(&id.to_string(), json!({ "account_id": id })).to_string());
    world.run(&world.servers.python, &["-c", publish, &one, &two, &three]).succeeds();
    let _workers = world.start_all();

    world.dead_letters("holds", 3).await;
    let said = world.lapse(&["dlq", "list"]).succeeds();
    assert_mentions(said, "differs from the routing key `0xff`");
    let discarded = world.lapse_json(&["dlq", "discard", "--all", "--yes", "--reason", "a drill"]);
    assert_eq!(discarded["discarded"], 3);
    world.run_job("purge-chat-history").await;
    assert_eq!(world.ids(OLD_MESSAGES).await, "111 211");
}

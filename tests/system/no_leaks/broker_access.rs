//! Sharing a broker: namespaces, and the users of deploy/rabbitmq/definitions.json.

use lapin::options::QueueDeclareOptions;

use crate::support::*;

#[tokio::test]
async fn two_namespaces_on_one_broker_stay_apart() {
    let (one, other) = (World::chat().await, World::chat().await);
    let _workers = (one.start_all(), other.start_all());
    one.deliver(&hold("case", json!({ "account_id": 3 }))).await;
    one.publish(&hold("broken", json!("unreadable"))).await;
    one.dead_letters("holds", 1).await;
    one.publish(&timer("purge-chat-history")).await;

    other.erase_now(3).await;
    other.run_job("purge-chat-history").await;
    assert_eq!(other.ids("chat_messages").await, "112 212 412 422 522");
    assert_eq!(other.lapse_json(&["dlq", "replay", "--all", "--yes"])["replayed"], 0);
    assert_eq!(one.count("chat_messages").await, 12);
    assert_eq!(one.unclaimed("account.erased").await + other.unclaimed("hold.confirmed").await, 0);
    one.dead_letters("holds", 1).await;
}

#[tokio::test]
async fn each_service_publishes_only_its_own_events_and_lapse_works_with_its_least_rights() {
    let mut world = World::chat_before_setup().await;
    let definitions = include_str!("../../../deploy/rabbitmq/definitions.json")
        .replace(r#""/""#, &format!("{:?}", world.name))
        .replace(r#""password_hash": """#, &format!(r#""password": "{}""#, world.servers.password));
    world.servers.control(&[
        "rabbitmqctl",
        "import_definitions",
        &world.file("definitions.json", definitions),
    ]);
    world.set("LAPSE_NAMESPACE", "lapse");
    world.set("LAPSE_EXCHANGE", "platform.events");
    let url = format!("{}/{}", world.servers.amqp_url("amqp", world.servers.amqp_port), world.name);
    let log_in = |world: &mut World, user: &str| {
        world.set("AMQP_URL", url.replace("//lapse:", &format!("//{user}:")))
    };
    let send = |world: &mut World, user: &str, event: Value| {
        log_in(world, user);
        world.lapse(&["send", event["type"].as_str().unwrap(), &event["data"].to_string()])
    };

    // The import goes on in the background.
    log_in(&mut world, "lapse-setup");
    eventually("the users", async || {
        world.set_up(CHAT_POLICY).output().contains("in force").then_some(())
    })
    .await;
    log_in(&mut world, "lapse-worker");
    world.set_up(CHAT_POLICY).fails(1, "ACCESS_REFUSED");
    world
        .lapse(&["setup", "--passive", "--policy", &world.file("same.toml", CHAT_POLICY)])
        .succeeds();
    let _workers = world.start_all();

    let listen = async |user: &str, key: &str| {
        let (url, queue) =
            (url.replace("//lapse:", &format!("//{user}:")), format!("lapse.answers.{user}"));
        let connection = lapin::Connection::connect(&url, Default::default()).await.unwrap();
        let (channel, durable) =
            (connection.create_channel().await.unwrap(), QueueDeclareOptions::durable());
        channel.queue_declare((*queue).into(), durable, Default::default()).await.unwrap();
        channel
            .queue_bind(
                queue.into(),
                "lapse.events".into(),
                key.into(),
                Default::default(),
                Default::default(),
            )
            .await?;
        Ok::<_, lapin::Error>((connection, channel))
    };
    let (_connection, answers) =
        listen("identity", "event.accepted.account.deletion_requested").await.unwrap();
    for (user, key) in [
        ("legal", "event.accepted.hold.applied"),
        ("application", "notification.requested.policy_changed"),
        ("messenger", "notification.requested"),
    ] {
        listen(user, key).await.unwrap();
    }
    let of_holds = "# event.accepted event.accepted.# event.accepted.hold.applied request.refused *.*.data.deletion_requested \
        erasure.deferred retention.confirmed notification.requested notification.requested.hold_applied";
    for (user, key) in of_holds
        .split(' ')
        .map(|key| ("application", key))
        .chain([("identity", "event.accepted"), ("compliance", "#")])
    {
        assert_mentions(listen(user, key).await.map(drop).unwrap_err(), "ACCESS_REFUSED");
    }

    log_in(&mut world, "legal");
    world
        .lapse(&[
            "hold",
            "apply",
            "case",
            "--account",
            "3",
            "--reason",
            "r",
            "--actor",
            "l1",
            "--role",
            "legal",
        ])
        .succeeds();
    for user in [
        "identity",
        "application",
        "compliance",
        "participant-index",
        "lapse-worker",
        "lapse-operator",
    ] {
        send(&mut world, user, release("case")).fails(1, "ACCESS_REFUSED");
    }
    send(&mut world, "legal", erase(1)).fails(1, "ACCESS_REFUSED");
    send(&mut world, "identity", request(1)).succeeds();
    send(&mut world, "lapse-worker", timer("no-such-job")).succeeds();
    log_in(&mut world, "lapse-operator");
    world.lapse(&["job", "run", "purge-chat-history", "--wait"]).succeeds();
    assert_eq!(world.ids(OLD_MESSAGES).await, "311");
    assert_eq!(world.lapse_json(&["dlq", "replay", "--all", "--yes"])["replayed"], 1);
    world.until("count(*) = 5 FROM sessions").await;
    world.until("NOT EXISTS (TABLE lapse.outbox)").await;

    let next = async || {
        answers.basic_get("lapse.answers.identity".into(), Default::default()).await.unwrap()
    };
    let heard: Value = serde_json::from_slice(&next().await.unwrap().data).unwrap();
    assert_eq!(heard["data"]["event_type"], "account.deletion_requested");
    assert!(next().await.is_none());
}

//! Whatever the broker does to the holds queue, no marker passes an earlier hold.

use lapin::BasicProperties;

use crate::support::*;

/// Notes how many holds and blockers the ledger has whenever a marker passes.
const WITNESS: &str = "
    CREATE TABLE witness (known bigint);
    CREATE FUNCTION testify() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN
        INSERT INTO witness SELECT (SELECT count(*) FROM lapse.holds) + (SELECT count(*) FROM lapse.blockers);
        RETURN NULL;
    END $$;
    CREATE TRIGGER testify AFTER UPDATE ON lapse.barrier_markers FOR EACH ROW EXECUTE FUNCTION testify()";
pub const AT_THE_HOLD: &str = "BEFORE INSERT ON lapse.holds FOR EACH ROW";

pub async fn witnessed() -> World {
    let world = World::chat().await;
    world.sql(WITNESS).await;
    world
}

/// Starts a purge, and waits until the broker has its marker.
pub async fn queue_a_marker(world: &World) -> Process {
    let timers = world.start("timers");
    world.publish(&timer("purge-chat-history")).await;
    world.until("EXISTS (TABLE lapse.barrier_markers) AND NOT EXISTS (TABLE lapse.outbox)").await;
    timers
}

pub async fn assert_only_account_3_was_spared(world: &World, known: usize) {
    world.expect("job.completed", json!({ "deleted": 5 })).await;
    assert_eq!(world.list("min(known) FROM witness").await, known.to_string());
    assert_eq!(world.ids(OLD_MESSAGES).await, "311");
}

#[tokio::test]
async fn no_priority_of_a_publishers_lets_a_marker_pass() {
    for priorities in [vec![0; 6], vec![1, 3, 4, 0], vec![5, 9, 31, 255, 9, 9, 9, 9]] {
        let world = witnessed().await;
        for (name, priority) in priorities.iter().enumerate() {
            let body = hold(&name.to_string(), json!({ "account_id": 3 })).to_string();
            let properties = BasicProperties::default().with_priority(*priority);
            world.publish_raw("hold.applied", body.as_bytes(), properties).await;
        }
        let _workers = (queue_a_marker(&world).await, world.start("holds"));
        assert_only_account_3_was_spared(&world, priorities.len()).await;
    }
}

#[tokio::test]
async fn a_marker_that_an_older_relay_sent_with_no_priority_does_not_count() {
    let world = World::chat().await;
    let ids = ["01a292e3-e6b0-74a9-a703-abd53f51d330", "01a292e3-e6b0-74a9-a703-abd53f51d331"];
    for (id, properties) in ids.iter().zip([with_headers(&[]), with_headers(&[]).with_priority(0)])
    {
        world.sql(&format!("INSERT INTO lapse.barrier_markers (id) VALUES ('{id}')")).await;
        let body = json!({ "command": "pass_marker", "marker": id }).to_string().into();
        world.replay("holds", DeadLetter { body, properties }).await;
    }
    let _holds = world.start("holds");
    world.until("bool_or(passed) FROM lapse.barrier_markers").await;
    assert_eq!(world.ids("lapse.barrier_markers WHERE passed").await, ids[1]);
}

#[tokio::test]
async fn the_next_holds_worker_gets_the_hold_that_the_last_one_had_before_any_marker() {
    for ending in ["KILL", "TERM", "a cut"] {
        let mut world = witnessed().await;
        let (database, broker) = (world.proxy_to_database(), world.proxy_to_broker());
        let first = world.start("holds");
        first.logged("consuming", 1).await;
        world.undo_set();
        world.undo_set();
        let standby = world.start("holds");
        standby.logged("consuming", 1).await;
        database.cut();
        world.publish(&hold("case", json!({ "account_id": 3 }))).await;
        first.logged("waiting out an outage", 1).await;
        let _timers = queue_a_marker(&world).await;

        if ending == "a cut" {
            broker.cut()
        } else {
            first.signal(ending)
        }

        assert_only_account_3_was_spared(&world, 1).await;
    }
}

#[tokio::test]
async fn a_hold_that_expires_in_its_queue_blocks_deletion_until_it_is_replayed() {
    let world = witnessed().await;
    let body = hold("case", json!({ "account_id": 3 })).to_string();
    let expiring = BasicProperties::default().with_expiration("1".into());
    world.publish_raw("hold.applied", body.as_bytes(), expiring).await;
    world.dead_letters("holds", 1).await;
    // Looking renews the letter, which must not hide whose doing it was.
    assert_mentions(world.lapse(&["dlq", "list"]).succeeds(), "the broker gave it up: expired");

    let _workers = world.start_all();
    world.publish(&timer("purge-chat-history")).await;

    assert_only_account_3_was_spared(&world, 1).await;
    world.lapse(&["dlq", "replay", "--all", "--yes"]).succeeds();
    world.expect("hold.confirmed", json!({})).await;
    world.lapse(&["blocker", "list"]).succeeds();
}

#[tokio::test]
async fn a_hold_that_a_policys_delivery_limit_drops_blocks_deletion() {
    let world = witnessed().await;
    world.set_broker_policy("holds", json!({ "delivery-limit": 1 }));
    let gate = world.close_gate(AT_THE_HOLD).await;
    world.publish(&hold("case", json!({ "account_id": 3 }))).await;
    while world.depth("holds.dlq").await == 0 {
        let holds = world.start("holds");
        eventually("its turn", async || {
            (world.depth("holds").await == 0 && holds.output().contains("consuming")).then_some(())
        })
        .await;
        drop(holds);
        eventually("its return", async || {
            (world.depth("holds").await + world.depth("holds.dlq").await == 1).then_some(())
        })
        .await;
    }
    gate.open().await;

    let _workers = (queue_a_marker(&world).await, world.start("holds"));

    assert_only_account_3_was_spared(&world, 1).await;
    assert_mentions(world.list("reason FROM lapse.blockers").await, "delivery_limit");
}

#[tokio::test]
async fn queues_of_the_last_release_still_work_and_what_they_lack_is_said() {
    let world = World::chat().await;
    world.servers.control(&[
        "rabbitmqctl",
        "delete_queue",
        &format!("{}.holds.dropped", world.name),
    ]);
    let passive =
        world.lapse(&["setup", "--passive", "--policy", &world.file("same.toml", CHAT_POLICY)]);
    passive.succeeds();
    let workers = world.start_all();
    world.deliver(&hold("case", json!({ "account_id": 3 }))).await;
    world.run_job("purge-chat-history").await;

    assert_eq!(world.ids(OLD_MESSAGES).await, "311");
    for said in [passive.errors(), workers.output()] {
        assert_mentions(said, "a hold that the broker drops blocks no deletion");
    }
}

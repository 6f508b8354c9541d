//! Redis as a cluster, as a replica, and behind TLS.

use std::net::TcpListener;
use std::process::Command;

use redis::{AsyncCommands, cmd};

use crate::all_due::redis_sessions::world_with;
use crate::support::*;

struct Node {
    port: u16,
    bus: u16,
    _process: Process,
}

impl Node {
    async fn start(world: &World, options: &str) -> Self {
        let found = Command::new("sh").args(["-c", "command -v redis-server"]).output().unwrap();
        let program = String::from_utf8(found.stdout).unwrap();
        loop {
            let listeners = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
            let [port, bus] = listeners.map(|listener| listener.local_addr().unwrap().port());
            let settings = format!(
                "bind 127.0.0.1\nport {port}\ncluster-port {bus}\ncluster-config-file {port}.nodes\ndir {}\nsave \"\"
                 requirepass {password}\nmasterauth {password}\n{options}",
                world.objects().display(),
                password = world.servers.password
            );
            let mut process = world.spawn(program.trim(), &[&world.file("redis.conf", settings)]);
            // Something else may have taken a port meanwhile.
            let is_up = eventually("Redis", async || match process.has_ended() {
                true => Some(false),
                false => process.output().contains("Ready to accept").then_some(true),
            });
            if is_up.await {
                return Self { port, bus, _process: process };
            }
            assert_mentions(process.output(), "in use");
        }
    }

    async fn ask<T: redis::FromRedisValue>(&self, world: &World, words: &str) -> T {
        let client = redis::Client::open(world.servers.redis_url(self.port, 0)).unwrap();
        let mut connection = client.get_multiplexed_async_connection().await.unwrap();
        redis::Cmd::new()
            .arg(Vec::from_iter(words.split(' ')))
            .query_async(&mut connection)
            .await
            .unwrap()
    }
}

async fn cluster(world: &mut World) -> (Vec<Node>, redis::cluster_async::ClusterConnection) {
    let mut nodes: Vec<Node> = Vec::new();
    for slots in ["0 4999", "5000 9999", "10000 16383"] {
        let node = Node::start(world, "cluster-enabled yes").await;
        node.ask::<()>(world, &format!("CLUSTER ADDSLOTSRANGE {slots}")).await;
        for other in &nodes {
            node.ask::<()>(world, &format!("CLUSTER MEET 127.0.0.1 {} {}", other.port, other.bus))
                .await;
        }
        nodes.push(node);
    }
    for node in &nodes {
        let is_whole =
            async || node.ask::<String>(world, "CLUSTER INFO").await.contains("cluster_state:ok");
        eventually("the cluster", async || is_whole().await.then_some(())).await;
    }
    let url = world.servers.redis_url(nodes[1].port, 0);
    world.set("REDIS_URL", &url);
    let client = redis::cluster::ClusterClient::new([url]).unwrap();
    (nodes, client.get_async_connection().await.unwrap())
}

async fn keys(world: &World, nodes: &[Node]) -> String {
    let mut keys = Vec::new();
    for node in nodes {
        keys.extend(node.ask::<Vec<String>>(world, "KEYS *").await);
    }
    keys.sort();
    keys.join(" ")
}

#[tokio::test]
async fn every_node_of_a_cluster_loses_the_accounts_sessions_by_pattern_field_and_index() {
    let mut world = world_with(
        "pattern = 'p:{account_id}:*'
         [redis.by_field]\npattern = 'f:*'\nfields = { account_id = 'user' }
         [redis.by_index]\nindex = 'of:{account_id}'\nkey = 'i:{member}'",
    )
    .await;
    let (nodes, mut redis) = cluster(&mut world).await;
    for (user, count) in [("1", 1500), ("10", 1)] {
        let mut writes = Vec::new();
        for n in 0..count {
            writes.push(cmd("SET").arg(format!("p:{user}:{n}")).arg("x").clone());
            writes.push(cmd("HSET").arg(format!("f:{user}:{n}")).arg("user").arg(user).clone());
            writes.push(cmd("SET").arg(format!("i:{user}-{n}")).arg("x").clone());
            writes.push(cmd("SADD").arg(format!("of:{user}")).arg(format!("{user}-{n}")).clone());
        }
        let write = |command: redis::Cmd| {
            let mut redis = redis.clone();
            async move { command.exec_async(&mut redis).await }
        };
        futures_util::future::try_join_all(writes.into_iter().map(write)).await.unwrap();
    }
    let _workers = world.start_all();
    world.erase_now(1).await;
    assert_eq!(keys(&world, &nodes).await, "f:10:0 i:10-0 of:10 p:10:0");

    // A key could leave a node that has yet to be scanned for one that has been.
    let first: String = nodes[0].ask(&world, "CLUSTER MYID").await;
    nodes[2].ask::<()>(&world, &format!("CLUSTER SETSLOT 16383 MIGRATING {first}")).await;
    redis.set::<_, _, ()>("p:*:0", "x").await.unwrap();
    world.publish(&erase(10)).await;
    world.until("EXISTS (SELECT FROM lapse.runs WHERE detail LIKE 'Redis%')").await;
    assert_eq!(world.unclaimed("account.erased").await, 0);
    nodes[2].ask::<()>(&world, "CLUSTER SETSLOT 16383 STABLE").await;
    world.expect("account.erased", json!({ "account_id": "10" })).await;
    assert_eq!(keys(&world, &nodes).await, "p:*:0");
}

async fn assert_waits(world: &World, cause: &str) {
    let workers = world.start_all();
    world.publish(&erase(1)).await;
    eventually(cause, async || workers.output().contains(cause).then_some(())).await;
    assert_eq!(world.unclaimed("account.erased").await, 0);
}

#[tokio::test]
async fn a_replica_that_may_lack_the_sessions_is_not_believed() {
    let mut world = world_with("pattern = 's:{account_id}:*'").await;
    let primary = Node::start(&world, "").await;
    let replica = Node::start(&world, &format!("replicaof 127.0.0.1 {}", primary.port)).await;
    world.set("REDIS_URL", world.servers.redis_url(replica.port, 0));
    assert_waits(&world, "give the primary").await;
}

#[tokio::test]
async fn redis_is_reached_over_tls_and_only_with_a_trusted_certificate() {
    let mut world = world_with("pattern = 's:{account_id}:*'").await;
    world.tell_redis(["MSET s:1:a x s:10:a x"]).await;
    let url = world.servers.redis_url(world.servers.rediss_port, world.redis_database);
    world.set("REDIS_URL", url.replace("redis:", "rediss:"));
    assert_waits(&world, "certificate").await;
    assert_eq!(world.redis_keys().await, "s:10:a s:1:a");

    world.set("SSL_CERT_FILE", world.servers.ca_file.clone());
    let _workers = world.start_all();
    world.expect("account.erased", json!({})).await;
    assert_eq!(world.redis_keys().await, "s:10:a");
}

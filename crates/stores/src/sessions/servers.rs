//! One Redis server, or the primaries of a cluster.

use std::collections::BTreeSet;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::cluster_routing::{Route, RoutingInfo, SingleNodeRoutingInfo, SlotAddr};
use redis::{AsyncConnectionConfig, Client, Cmd, FromRedisValue, Pipeline, RedisError, Value, cmd};

use crate::{Result, StoreError};

const TIMEOUT: Duration = Duration::from_secs(5);

pub(super) enum Servers {
    One(MultiplexedConnection),
    Cluster(ClusterConnection),
}

/// Which node has which keys. A scan is complete only if this is the same at its start and at its end.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub(super) struct Layout(BTreeSet<Primary>);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
struct Primary {
    /// The first of its slots, by which commands are sent to it.
    slot: u16,
    id: String,
    slots: String,
}

impl Layout {
    /// A slot of the node with this index. A server outside a cluster has every slot.
    pub(super) fn slot(&self, node: usize) -> Option<u16> {
        self.0.iter().nth(node).map(|primary| primary.slot).or((node == 0).then_some(0))
    }

    /// Reads the reply to CLUSTER NODES.
    fn read(nodes: &str) -> Result<Self> {
        let mut primaries = BTreeSet::new();
        for line in nodes.lines() {
            let words = Vec::from_iter(line.split_whitespace());
            let [id, _, _, _, _, _, _, _, slots @ ..] = &words[..] else {
                return Err(refused("describes its cluster in a way that Lapse doesn't know"));
            };
            let Some(first) = slots.first() else { continue };
            let slot = first.split('-').next().and_then(|slot| slot.parse().ok());
            let Some(slot) = slot.filter(|_| !slots.concat().contains('[')) else {
                let cause = "is moving keys between its nodes, where a scan could miss them";
                return Err(refused(cause));
            };
            primaries.insert(Primary { slot, id: id.to_string(), slots: slots.join(" ") });
        }
        if primaries.is_empty() {
            return Err(refused("is a cluster with no slots"));
        }
        Ok(Self(primaries))
    }
}

impl Servers {
    pub(super) async fn connect(client: &Client) -> Result<Self> {
        let config = AsyncConnectionConfig::new().set_connection_timeout(Some(TIMEOUT));
        let config = config.set_response_timeout(Some(TIMEOUT));
        let mut first = client.get_multiplexed_async_connection_with_config(&config).await?;
        let about = describe(&mut first).await?;
        let says = |facts: &[&str]| facts.iter().any(|fact| about.contains(fact));
        if says(&["mode:cluster", "cluster_enabled:1"]) {
            let cluster = ClusterClient::builder([client.get_connection_info().clone()]);
            let cluster = cluster.connection_timeout(TIMEOUT).response_timeout(TIMEOUT).retries(3);
            Ok(Self::Cluster(cluster.build()?.get_async_connection().await?))
        } else if says(&["mode:sentinel", "role:replica", "role:slave"]) {
            let cause =
                "is a sentinel or a replica, which may not have every key: give the primary";
            Err(refused(cause))
        } else {
            Ok(Self::One(first))
        }
    }

    /// Asks each primary too, since only a slot's owner reports that the slot is being migrated.
    pub(super) async fn layout(&mut self) -> Result<Layout> {
        let Self::Cluster(_) = self else { return Ok(Layout::default()) };
        let nodes = cmd("CLUSTER").arg("NODES").clone();
        let layout = Layout::read(&self.query_at::<String>(0, &nodes).await?)?;
        for primary in &layout.0 {
            let own: String = self.query_at(primary.slot, &nodes).await?;
            // The client's own map of the slots may be out of date.
            let is_itself = |line: &str| line.starts_with(&primary.id) && line.contains("myself");
            if Layout::read(&own)? != layout || !own.lines().any(is_itself) {
                return Err(refused("is a cluster whose nodes disagree on who has which keys"));
            }
        }
        Ok(layout)
    }

    /// Sends the command to the node that has its keys.
    pub(super) async fn query<T: FromRedisValue>(&mut self, command: &Cmd) -> Result<T> {
        Ok(match self {
            Self::One(server) => command.query_async(server).await?,
            Self::Cluster(cluster) => command.query_async(cluster).await?,
        })
    }

    pub(super) async fn query_at<T: FromRedisValue>(
        &mut self,
        slot: u16,
        command: &Cmd,
    ) -> Result<T> {
        let Self::Cluster(cluster) = self else { return self.query(command).await };
        let route = RoutingInfo::SingleNode(primary_of(slot));
        read(cluster.route_command(command.clone(), route).await?)
    }

    /// Sends a pipeline whose keys are all on the node with this slot.
    pub(super) async fn query_all_at<T: FromRedisValue>(
        &mut self,
        slot: u16,
        commands: Pipeline,
    ) -> Result<Vec<T>> {
        match (commands.len(), self) {
            (_, Self::One(server)) => Ok(commands.query_async(server).await?),
            (count, Self::Cluster(cluster)) => read(Value::Array(
                cluster.route_pipeline(commands, 0, count, primary_of(slot)).await?,
            )),
        }
    }
}

/// The server's facts, like `mode:cluster`. No ACL denies HELLO, but servers before 6.2 and some
/// proxies lack it.
async fn describe(server: &mut MultiplexedConnection) -> Result<String> {
    let Ok(facts) = cmd("HELLO").query_async::<Vec<(String, Value)>>(server).await else {
        return cmd("INFO").query_async(server).await.map_err(|error| {
            StoreError(format!("{}, when asked whether it is a cluster", StoreError::from(error)))
        });
    };
    let fact = |(name, value)| format!("{name}:{} ", read::<String>(value).unwrap_or_default());
    Ok(facts.into_iter().map(fact).collect())
}

fn primary_of(slot: u16) -> SingleNodeRoutingInfo {
    SingleNodeRoutingInfo::SpecificNode(Route::new(slot, SlotAddr::Master))
}

fn read<T: FromRedisValue>(value: Value) -> Result<T> {
    Ok(T::from_redis_value(value.extract_error()?).map_err(RedisError::from)?)
}

fn refused(cause: &str) -> StoreError {
    StoreError(format!("the server in REDIS_URL {cause}"))
}

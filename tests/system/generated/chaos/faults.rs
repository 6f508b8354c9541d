//! The workers, and all that is done to them and to their servers.

use std::collections::BTreeMap;
use std::time::Duration;

use chrono::Utc;
use fastrand::Rng;
use tokio::time::sleep;

use super::platform::Platform;
use super::traffic;
use crate::support::*;

const WORKERS: [&str; 6] = ["accounts", "workspaces", "holds", "timers", "scheduler", "notifier"];
const HOLDS: usize = 2;
const REPLICAS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    KillWorker,
    StopWorker,
    StopAllHolds,
    CutPostgres,
    CutRabbit,
    StallPostgres,
    StallRabbit,
    TakeStoreAway,
    CrashPostgres,
    CrashRabbit,
    MemoryAlarm,
    /// The database's name leads to a read-only node for a while, and the sessions that began there stay open.
    Switchover,
    RefusingListener,
}

/// How many of each are in a deck of 100.
const DECK: [(Fault, usize); 13] = [
    (Fault::KillWorker, 30),
    (Fault::StopWorker, 16),
    (Fault::StopAllHolds, 2),
    (Fault::CutPostgres, 10),
    (Fault::CutRabbit, 10),
    (Fault::StallPostgres, 8),
    (Fault::StallRabbit, 8),
    (Fault::TakeStoreAway, 6),
    (Fault::CrashPostgres, 3),
    (Fault::CrashRabbit, 1),
    (Fault::MemoryAlarm, 2),
    (Fault::Switchover, 2),
    (Fault::RefusingListener, 2),
];
pub const KINDS: u64 = DECK.len() as u64;

/// One replica of each worker, behind proxies of their own.
struct Node {
    postgres: Proxy,
    rabbit: Proxy,
    workers: Vec<Process>,
}

pub struct Fleet {
    servers: Servers,
    store: Proxy,
    nodes: Vec<Node>,
    temptations: u64,
    has_standby: bool,
}

impl Fleet {
    pub fn start(world: &mut World) -> Self {
        let (servers, store) = (world.servers.clone(), Proxy::to(world.servers.s3_port));
        world.set("AWS_ENDPOINT_URL", format!("http://127.0.0.1:{}", store.port));
        for (variable, value) in [
            ("RUST_LOG", "warn"),
            ("PGSSLMODE", "disable"),
            ("LAPSE_BATCH_ROWS", "1000"),
            ("LAPSE_RETRIES", "5"),
        ] {
            world.set(variable, value);
        }
        let node = |place| {
            world.set("LAPSE_CONNECTIONS", place + 1);
            let (postgres, rabbit) = (Proxy::to(servers.pooler_port), Proxy::to(servers.amqp_port));
            world.set("DATABASE_URL", servers.database_url("lapse", postgres.port, &world.name));
            world.set("AMQP_URL", servers.amqp_url("amqp", rabbit.port));
            let start = |worker| {
                world.set("PGAPPNAME", worker);
                world.start(worker)
            };
            Node { postgres, rabbit, workers: WORKERS.map(start).into() }
        };
        Self {
            nodes: (0..REPLICAS).map(node).collect(),
            servers,
            store,
            temptations: 0,
            has_standby: false,
        }
    }

    /// Deals one fault of each kind, and then shuffled decks. Gives how many of each there were.
    pub async fn torment(
        &mut self,
        platform: &Platform<'_>,
        random: &mut Rng,
        enough: impl Fn(u64) -> bool,
    ) -> BTreeMap<Fault, u64> {
        let (mut dealt, mut deck) = (BTreeMap::new(), Vec::from(DECK.map(|(fault, _)| fault)));
        while !enough(dealt.values().sum()) {
            if deck.is_empty() {
                deck.extend(DECK.into_iter().flat_map(|(fault, copies)| vec![fault; copies]));
            }
            let fault = deck.swap_remove(random.usize(..deck.len()));
            sleep(Duration::from_millis(random.u64(100..600))).await;
            self.assert_all_run();
            self.inflict(platform, fault, random).await;
            *dealt.entry(fault).or_default() += 1;
        }
        dealt
    }

    async fn inflict(&mut self, platform: &Platform<'_>, fault: Fault, random: &mut Rng) {
        let servers = self.servers.clone();
        let control = async |arguments: &'static [&'static str]| {
            let servers = servers.clone();
            tokio::task::spawn_blocking(move || servers.control(arguments)).await.unwrap();
        };
        let node = &mut self.nodes[random.usize(..REPLICAS)];
        // The two that delete and that stop deletion get more than their share.
        let worker = &mut node.workers[random.choice([0, 1, 2, 2, 2, 3, 3, 3, 4, 5]).unwrap()];
        // Now and then, past every time-out and heartbeat.
        let is_long = random.u8(..80) == 0;
        let a_while =
            sleep(Duration::from_millis(if is_long { 25_000 } else { random.u64(50..900) }));
        match fault {
            Fault::KillWorker => worker.kill_and_restart(),
            Fault::StopWorker => {
                worker.signal("STOP");
                a_while.await;
                worker.signal("CONT");
            }
            Fault::StopAllHolds => {
                self.stop_holds_workers(platform).await;
                traffic::tempt(platform, self.temptations).await;
                self.temptations += 1;
                self.signal_holds_workers("CONT");
            }
            Fault::CutPostgres | Fault::CutRabbit | Fault::TakeStoreAway => {
                let proxy = match fault {
                    Fault::CutPostgres => &node.postgres,
                    Fault::CutRabbit => &node.rabbit,
                    _ => &self.store,
                };
                proxy.cut();
                a_while.await;
                proxy.mend();
            }
            Fault::StallPostgres | Fault::StallRabbit => {
                let proxy = if fault == Fault::StallRabbit { &node.rabbit } else { &node.postgres };
                proxy.stall();
                a_while.await;
                // Half the time, what was on its way is lost.
                if random.bool() {
                    proxy.cut();
                }
                proxy.mend();
            }
            Fault::CrashPostgres => {
                control(&["kill", "postgres"]).await;
                control(&["start", "postgres"]).await;
            }
            Fault::CrashRabbit => {
                control(&["kill", "rabbitmq"]).await;
                control(&["start", "rabbitmq"]).await;
            }
            Fault::MemoryAlarm => {
                control(&["rabbitmqctl", "set_vm_memory_high_watermark", "0.0001"]).await;
                a_while.await;
                control(&["rabbitmqctl", "set_vm_memory_high_watermark", "0.4"]).await;
            }
            Fault::Switchover => {
                if !std::mem::replace(&mut self.has_standby, true) {
                    control(&["start", "standby"]).await;
                }
                self.switch_over(platform).await;
            }
            Fault::RefusingListener => {
                platform.world.add_full_listener("#").await;
                platform.until("EXISTS (SELECT FROM lapse.outbox WHERE refusals > 0)").await;
                // Nothing is deleted unless markers get through.
                platform.until(&format!("EXISTS (SELECT FROM lapse.barrier_markers WHERE passed AND sent_at > '{}')", Utc::now())).await;
                platform.world.remove_full_listener().await;
            }
        }
    }

    /// Ends once every consumer writes to the primary again.
    async fn switch_over(&self, platform: &Platform<'_>) {
        let refusals = || {
            self.nodes
                .iter()
                .flat_map(|node| &node.workers)
                .map(|worker| worker.output().matches("25006").count())
                .sum::<usize>()
        };
        let before = refusals();
        for Node { postgres, .. } in &self.nodes {
            postgres.lead_to(self.servers.standby_port);
            postgres.cut();
            postgres.mend();
        }
        eventually("writes to the standby", async || (refusals() > before + 10).then_some(()))
            .await;
        self.nodes.iter().for_each(|node| node.postgres.lead_to(self.servers.pooler_port));
        let consumers = REPLICAS * (WORKERS.len() - 1);
        platform
            .until(&format!(
                "count(*) = {consumers} FROM lapse.consumers WHERE seen_at > '{}'",
                Utc::now()
            ))
            .await;
    }

    /// Between their transactions, whose locks would stop deletion even with no barrier.
    async fn stop_holds_workers(&self, platform: &Platform<'_>) {
        let are_idle = "count(*) = 0 FROM pg_stat_activity WHERE application_name = 'holds' AND state <> 'idle'";
        eventually("the holds workers to be idle", async || {
            self.signal_holds_workers("STOP");
            // What they have sent may still be in a proxy.
            sleep(Duration::from_millis(20)).await;
            if platform.sees(are_idle).await {
                return Some(());
            }
            self.signal_holds_workers("CONT");
            None
        })
        .await;
    }

    fn signal_holds_workers(&self, name: &str) {
        self.nodes.iter().for_each(|node| node.workers[HOLDS].signal(name));
    }

    pub fn assert_all_run(&mut self) {
        for worker in self.nodes.iter_mut().flat_map(|node| &mut node.workers) {
            assert!(
                !worker.has_ended(),
                "a worker gave up: {}",
                worker.output().lines().last().unwrap_or_default()
            );
        }
    }
}

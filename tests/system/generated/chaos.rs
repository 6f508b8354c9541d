//! Three replicas of each worker under steady traffic, while processes, servers and connections fail.
//! The seed decides the faults and the traffic, though not how they interleave.

mod checker;
mod faults;
mod platform;
mod traffic;

use std::cell::Cell;
use std::time::{Duration, Instant};

use self::faults::{Fleet, KINDS};
use self::platform::Platform;
use crate::support::*;

/// Holds that must arrive in the middle of a batch that has deleted their rows.
const FEWEST_RACES: u64 = 2;

#[tokio::test]
async fn the_promises_hold_while_everything_fails() {
    let (seed, faults, events) = (size("SEED", 1), size("FAULTS", KINDS), size("EVENTS", 400));
    let (servers, mut supervisor) = Servers::start_own();
    let tables = format!("{CHAT_TABLES} {ATTACHMENTS}; {}", include_str!("chaos/tables.sql"));
    let mut world = World::on(servers, &tables).await;
    let ignored = ["accounts", "messages", "held", "bait", "violations"]
        .map(|table| format!("'witness.{table}' = 'w'"))
        .join(", ");
    let policy = chat_policy_with_files()
        .replacen("30 days", "1 second", 1)
        .replace("\"hourly\"", "\"* * * * *\"")
        .replace("format = 1", &format!("format = 1\nignore = {{ {ignored} }}"));
    world.set_up(&(policy + OPEN_BRAKE)).succeeds();
    world.sql(include_str!("chaos/witness.sql")).await;
    let bucket = world.bucket(false, false).await;
    let mut fleet = Fleet::start(&mut world);
    let (platform, began) = (Platform::new(&world, bucket), Instant::now());

    let is_over = Cell::new(false);
    let storm = async {
        let mut random = fastrand::Rng::with_seed(seed);
        let enough = |dealt| dealt >= faults && platform.confirmed().len() as u64 >= events;
        let dealt = fleet.torment(&platform, &mut random, enough).await;
        // Faults can spoil every such race of a short run, so the traffic goes on until there are some.
        world.until(&format!("count(*) >= {FEWEST_RACES} FROM {}", checker::RACES)).await;
        is_over.set(true);
        dealt
    };
    let whole = async {
        let (dealt, ()) = tokio::join!(storm, traffic::run(&platform, seed, &is_over));
        let early = world.list("sum(deleted) FROM lapse.run_counts").await;
        let outcome = checker::check(&platform).await;
        println!(
            "chaos: seed {seed}, {:.0?}; faults {dealt:?}; {outcome}; {early} rows had gone when the traffic ended",
            began.elapsed()
        );
    };
    let limit = Duration::from_secs(300 + faults * 3 + events / 50);
    tokio::select! {
        ended = tokio::time::timeout(limit, whole) => ended.expect("the run did not come to rest"),
        () = platform.listen() => {}
    }
    fleet.assert_all_run();
    drop((fleet, platform));
    drop(world);
    assert!(supervisor.wait().unwrap().success());
}

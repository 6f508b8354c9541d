//! Generated schemas and histories, on which the engine must end in the state of `rules.rs`.
//!
//! The histories of one schema have rows of their own, and share its workers, clock and jobs.

mod generate;
mod rules;
mod text;

use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::future::join_all;

use self::generate::{Case, PHASES};
use self::rules::Model;
use crate::support::*;

#[tokio::test]
async fn the_engine_ends_where_the_model_does() {
    let (wanted, seed) = (size("HISTORIES", 30), AtomicU64::new(size("SEED", 1)));
    let (histories, schemas, changed) = (AtomicU64::new(0), AtomicU64::new(0), AtomicU64::new(0));
    let lane = async || {
        while histories.load(Ordering::Relaxed) < wanted {
            let seed = seed.fetch_add(1, Ordering::Relaxed);
            let case = generate::case(seed, size("HISTORIES_PER_SCHEMA", 20) as usize);
            histories.fetch_add(case.histories.len() as u64, Ordering::Relaxed);
            println!("SEED={seed}: {histories:?} histories so far");
            schemas.fetch_add(1, Ordering::Relaxed);
            changed.fetch_add(play(&case, seed).await, Ordering::Relaxed);
        }
    };
    join_all([lane(), lane(), lane()]).await;
    assert!(changed.load(Ordering::Relaxed) > wanted, "the histories hardly deleted anything");
    println!(
        "model: {histories:?} histories on {schemas:?} schemas match; {changed:?} rows went or changed"
    );
}

/// Gives how many rows went or changed.
async fn play(case: &Case, seed: u64) -> u64 {
    let mut world = World::new(&text::tables(case), &text::policy(&case.tables)).await;
    world.set("RUST_LOG", "warn");
    world.set("PGSSLMODE", "disable");
    let _workers = world.start_all();
    let mut models: Vec<_> =
        case.histories.iter().map(|history| Model::new(&case.tables, history)).collect();
    let first = text::expected(&models);
    let mut random = fastrand::Rng::with_seed(seed);
    for phase in 0..PHASES {
        let today = phase as i64 * 20;
        world.set_clock(&text::day(today)).await;
        let mut events = Vec::new();
        for (place, (history, model)) in case.histories.iter().zip(&mut models).enumerate() {
            model.live(today, &history.phases[phase]);
            events.extend(
                history.phases[phase].iter().map(|event| text::event(place, history, event)),
            );
        }
        deliver_in_disorder(&world, events, &mut random).await;
        // One job can free rows for another. The last round also shows that nothing more goes.
        let mut before = String::new();
        loop {
            let fire = async |job| world.run_job(job).await;
            tokio::join!(fire("workspaces"), fire("all-else"));
            world.settle().await;
            let found = world.list(&text::state_query(&case.tables)).await;
            let is_there = phase + 1 < PHASES && is_same(&found, &text::expected(&models));
            if is_there || std::mem::replace(&mut before, found.clone()) == found {
                break;
            }
        }
        compare(&world, case, &models, &format!("SEED={seed}, phase {phase}")).await;
    }

    let mut requests = Vec::new();
    for (place, (history, model)) in case.histories.iter().zip(&mut models).enumerate() {
        if let Some(row) = history.request {
            model.request(row);
            requests.push(text::request(place, history, row));
        }
    }
    deliver_in_disorder(&world, requests, &mut random).await;
    compare(&world, case, &models, &format!("SEED={seed}, requests")).await;
    first.difference(&text::expected(&models)).count() as u64
}

/// A third come twice. Deletion is paused meanwhile, so that the outcome depends on no race.
async fn deliver_in_disorder(world: &World, mut events: Vec<Value>, random: &mut fastrand::Rng) {
    let total = world.count("lapse.inbox").await + events.len() as i64;
    events.extend_from_within(..events.len() / 3);
    random.shuffle(&mut events);
    world.sql("INSERT INTO lapse.pause DEFAULT VALUES").await;
    world.publish_all(events, None).await;
    world.until(&format!("count(*) = {total} FROM lapse.inbox")).await;
    world.sql("DELETE FROM lapse.pause").await;
    world.settle().await;
}

fn is_same(found: &str, expected: &text::State) -> bool {
    found.split_whitespace().map(str::to_owned).collect::<text::State>() == *expected
}

async fn compare(world: &World, case: &Case, models: &[Model<'_>], when: &str) {
    let found = world.list(&text::state_query(&case.tables)).await;
    let (found, expected) =
        (found.split_whitespace().map(str::to_owned).collect(), text::expected(models));
    let Some(first) = expected.symmetric_difference(&found).next() else { return };
    let place = first.split(':').next().unwrap().parse::<usize>().unwrap() / text::IDS_PER_HISTORY;
    panic!(
        "{when}\nonly in the model: {:?}\nonly in the database: {:?}\nhistory {place}: {:?}\n{}",
        Vec::from_iter(expected.difference(&found).take(20)),
        Vec::from_iter(found.difference(&expected).take(20)),
        case.histories[place],
        text::policy(&case.tables),
    );
}

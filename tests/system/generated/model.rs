//! Generated schemas and histories, on which the engine must end in the state of `rules.rs`.
//!
//! The histories of one schema have rows of their own, and share its workers, clock and jobs.

mod generate;
mod habits;
mod oracle;
mod rules;
mod schema;
mod text;

use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::future::join_all;

use self::generate::{Case, PHASES};
use self::rules::Model;
use self::schema::Migration;
use crate::support::*;

#[tokio::test]
async fn the_engine_ends_where_the_model_does() {
    let (wanted, seed) = (size("HISTORIES", 20), AtomicU64::new(size("SEED", 1)));
    let [histories, schemas, changed, erased] = [0; 4].map(AtomicU64::new);
    let lane = async || {
        while histories.load(Ordering::Relaxed) < wanted {
            let seed = seed.fetch_add(1, Ordering::Relaxed);
            let mut case = generate::case(seed, size("HISTORIES_PER_SCHEMA", 20) as usize);
            if seed % 3 > 0 {
                habits::add(&mut case, seed);
            }
            histories.fetch_add(case.histories.len() as u64, Ordering::Relaxed);
            println!("SEED={seed}: {histories:?} histories so far");
            schemas.fetch_add(1, Ordering::Relaxed);
            let (rows, subjects) = play(&case, seed).await;
            changed.fetch_add(rows, Ordering::Relaxed);
            erased.fetch_add(subjects, Ordering::Relaxed);
        }
    };
    join_all([lane(), lane(), lane()]).await;
    assert!(changed.load(Ordering::Relaxed) > wanted, "the histories hardly deleted anything");
    println!(
        "model: {histories:?} histories on {schemas:?} schemas match; {changed:?} rows went or changed; \
         {erased:?} erased subjects were searched for"
    );
}

/// Gives how many rows went or changed, and how many subjects were erased.
async fn play(case: &Case, seed: u64) -> (u64, u64) {
    let mut world =
        World::new(&(text::tables(case) + &habits::tables(case)), &policy(case, false)).await;
    oracle::put_files(&world, case);
    habits::put_files(&world, case);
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
        if let Some(migration) = case.migration.filter(|_| phase == 1) {
            migrate(&world, case, migration).await;
        } else if phase + 1 == PHASES {
            reuse_ids(&world, case, &mut models).await;
        }
        world.sql(&text::filler(&case.tables)).await;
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
    let erased = oracle::scan_for_markers(&world, &models, &format!("SEED={seed}")).await;
    world.lapse(&["verify"]).succeeds();
    (first.difference(&text::expected(&models)).count() as u64, erased)
}

fn policy(case: &Case, names_keys: bool) -> String {
    habits::around(&text::policy(&case.tables, names_keys), &case.tables)
}

async fn migrate(world: &World, case: &Case, migration: Migration) {
    world.sql(&text::migration(&case.tables, migration)).await;
    if migration == Migration::MovePrimaryKeys {
        world.set_up(&policy(case, false)).fails(1, "was set up with the key");
        world.set_up(&policy(case, true)).succeeds();
    }
}

async fn reuse_ids(world: &World, case: &Case, models: &mut [Model<'_>]) {
    let has_files =
        case.tables.iter().any(|table| table.has_files) || habits::has_loose_ends(&case.tables);
    let mut sql = String::new();
    for (place, (history, model)) in case.histories.iter().zip(models).enumerate() {
        // An erasure whose files are held is still open, and the model doesn't know which those are.
        if history.reuses_ids && !(has_files && model.keeps_anything()) {
            for row in model.reuse_ids(history) {
                let created = if model.late.contains(&row) { 2001 } else { 2002 };
                sql += &text::insert(case, (place, row), &model.rows[&row], "note", created);
            }
        }
    }
    world.sql(&sql).await;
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
    let (found, expected): (text::State, _) =
        (found.split_whitespace().map(str::to_owned).collect(), text::expected(models));
    let Some(first) = expected.symmetric_difference(&found).next() else {
        for id in world
            .ids("lapse.subjects WHERE handed_over AND state <> 'erased'")
            .await
            .split_whitespace()
        {
            let model = &models[id.parse::<usize>().unwrap() / text::IDS_PER_HISTORY];
            assert!(
                model.keeps_anything(),
                "{when}: nothing is held, and {id} is not called erased"
            );
        }
        habits::check(world, case, models, when).await;
        return oracle::check_files(world, case, models, when).await;
    };
    assert!(!first.starts_with('-'), "{when}: the filler is still there");
    let place = first.split(':').next().unwrap().parse::<usize>().unwrap() / text::IDS_PER_HISTORY;
    panic!(
        "{when}\nonly in the model: {:?}\nonly in the database: {:?}\nhistory {place}: {:?}\n{}",
        Vec::from_iter(expected.difference(&found).take(20)),
        Vec::from_iter(found.difference(&expected).take(20)),
        case.histories[place],
        text::policy(&case.tables, false),
    );
}

//! Generated schemas in which features meet in pairs, with an application that acts. No model says how a run must end.
//! Each row and object has a tag that says whose it is, and whatever changes needs a cause that its tag allows.
//! What has an erased subject's tag has to be on its receipt, and what a person is given has to be theirs to see.
//! One account whose rows fail, are locked or are slow must keep no other waiting.

mod application;
mod counters;
mod judge;
mod leaks;
mod play;
mod poison;
mod receipts;
mod rest;
mod scenario;
mod schema;
mod table;
mod tags;
mod triggers;

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use self::judge::Violation;
use self::play::{Outcome, play};
use self::scenario::Scenario;
use crate::support::size;

const LANES: usize = 3;

#[test]
fn nothing_changes_that_is_held_or_not_due_and_nothing_stays_that_a_receipt_denies() {
    let (first, schemas) = (size("SEED", 1), size("SCHEMAS", 12));
    let (next, total) = (AtomicU64::new(first), Mutex::new(Outcome::default()));
    let lane = || {
        let seeds = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        for seed in seeds.take_while(|seed| *seed < first + schemas) {
            let outcome = attempt(&Scenario::generate(seed));
            println!("SEED={seed}: {} violation(s)", outcome.violations.len());
            total.lock().unwrap().add(outcome);
        }
    };
    std::thread::scope(|scope| {
        [(); LANES].map(|()| scope.spawn(lane)).map(|lane| lane.join().unwrap())
    });

    let Outcome { violations, changed, protected, refused, erased, withheld, extracted, poisoned } =
        total.into_inner().unwrap();
    let mut kinds = BTreeMap::<_, Vec<_>>::new();
    violations.iter().for_each(|found| kinds.entry(&found.kind).or_default().push(found));
    for (place, (kind, all)) in kinds.iter().enumerate() {
        let Violation { seed, detail, .. } = all[0];
        println!("\n{kind}, {} time(s). SEED={seed}: {detail}", all.len());
        if (place as u64) < size("SHRINK", 1) {
            let small = shrink(Scenario::generate(*seed), kind);
            println!("It takes only {:?}\nand {:?}", small.features, small.steps);
        }
    }
    assert!(violations.is_empty(), "{} kind(s) of violation", kinds.len());
    assert!(
        changed > 8 * schemas
            && protected > schemas
            && erased > schemas / 3
            && extracted > 3 * schemas
            && poisoned >= schemas / 12,
        "too little happened"
    );
    println!(
        "invariants: {schemas} schemas; Lapse changed {changed} rows and objects, and left {protected} protected ones that \
         it was asked for; the guard refused {refused} of the application's writes; {erased} receipts were \
         true, and {withheld} subjects were not called erased since something was left; extracts had {extracted} rows and objects; \
         {poisoned} poisoned accounts were named, and kept no other waiting"
    );
}

fn attempt(scenario: &Scenario) -> Outcome {
    std::panic::catch_unwind(|| play(scenario))
        .unwrap_or_else(|_| Outcome::unfinished(scenario.seed))
}

/// Leaves out each step and feature without which a violation of this kind still shows.
fn shrink(mut scenario: Scenario, kind: &str) -> Scenario {
    for place in (0..scenario.features.len() + scenario.steps.len()).rev() {
        let smaller = scenario.without(place);
        if attempt(&smaller).violations.iter().any(|found| found.kind == kind) {
            scenario = smaller;
        }
    }
    scenario
}

mod bus;
mod collector;
mod data;
mod extract;
mod gate;
mod http;
mod odd_store;
mod people;
mod process;
mod proxy;
mod servers;
mod small;
mod smtp;
mod stores;
mod world;

use std::time::{Duration, Instant};

pub use bus::{DeadLetter, envelope, with_headers};
pub use collector::Collector;
pub use data::*;
pub use extract::unpacked;
pub use gate::{MEETS_A_LOCKED_ROW, TIME_OUT, WAITS_AT_THE_FENCE};
pub use odd_store::{Habit, OddStore};
pub use people::*;
pub use process::{Finished, Process, program_path};
pub use proxy::Proxy;
pub use serde_json::{Value, json};
pub use servers::Servers;
pub use small::*;
pub use smtp::{Mail, Smtp};
pub use stores::Bucket;
pub use world::{CHAT_POLICY, CHAT_TABLES, COVIS_POLICY, COVIS_TABLES, TABLE_AS_TEXT, World};

/// Only a failing test waits this long.
const PATIENCE_SECONDS: u64 = 120;

pub async fn eventually<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let (began, patience) =
        (Instant::now(), Duration::from_secs(size("PATIENCE", PATIENCE_SECONDS)));
    loop {
        if let Some(found) = probe().await {
            return found;
        }
        assert!(began.elapsed() < patience, "gave up waiting for {what}");
        // Each probe takes CPU from the programs that it waits for, so a long wait probes less often.
        let pause = began.elapsed() / 10;
        tokio::time::sleep(pause.clamp(Duration::from_millis(20), Duration::from_millis(100)))
            .await;
    }
}

/// A number that the Makefile can raise for a long run.
pub fn size(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |text| text.parse().expect(variable))
}

#[track_caller]
pub fn assert_mentions(text: impl ToString, part: &str) {
    let text = text.to_string();
    assert!(text.contains(part), "expected `{part}` in: {text}");
}

//! Keeps a deletion from overtaking a hold that is still in its queue.
//!
//! A marker is sent through the holds queue, which is consumed in order. Once the holds worker has
//! seen it, every event that the broker confirmed before it is in the ledger.

use std::time::Duration;

use lapse_events::Worker;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout_at};
use uuid::Uuid;

use crate::database::{Ledger, Patience, Result, Tx};
use crate::messages::outbox::{self, Command};

/// How long deletion may go on before it sends another marker.
const CLEARANCE_LASTS: Duration = Duration::from_secs(3);
/// After this the caller parks its work, and frees its delivery.
const LONGEST_WAIT: Duration = Duration::from_secs(5);
/// Markers grow this rare while none comes back, so as not to flood a queue that nobody consumes.
const LONGEST_GAP: Duration = Duration::from_secs(30);
const MOST_IN_FLIGHT: usize = 32;

/// Proof that a marker has passed. Only [`Barrier::clear`] makes one.
#[derive(Clone, Copy, Debug)]
pub struct Clearance {
    sent: Instant,
    passed: Instant,
}

impl Clearance {
    pub fn is_fresh(&self) -> bool {
        self.passed.elapsed() < CLEARANCE_LASTS
    }
}

/// One for each process: tasks that wait together share a marker.
pub struct Barrier {
    ledger: Ledger,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The oldest first.
    in_flight: Vec<(Uuid, Instant)>,
    polled: Option<Instant>,
    latest: Option<Clearance>,
}

impl Barrier {
    pub fn new(ledger: Ledger) -> Self {
        Self { ledger: ledger.urgent(), state: Mutex::default() }
    }

    /// Waits for a marker sent after this call began. `None` if the holds worker doesn't answer.
    pub async fn clear(&self) -> Result<Option<Clearance>> {
        let asked = Instant::now();
        let (deadline, mut pause) = (asked + LONGEST_WAIT, Duration::from_millis(2));
        while let Ok(mut state) = timeout_at(deadline, self.state.lock()).await {
            if !state.in_flight.is_empty()
                && state.polled.is_none_or(|polled| polled.elapsed() >= pause / 2)
            {
                self.poll(&mut state).await?;
            }
            if let Some(clearance) =
                state.latest.filter(|latest| latest.sent > asked && latest.is_fresh())
            {
                return Ok(Some(clearance));
            } else if Instant::now() >= deadline {
                break;
            } else if state.wants_marker(asked) {
                let marker = self.send().await?;
                if state.in_flight.len() == MOST_IN_FLIGHT {
                    state.in_flight.remove(1);
                }
                state.in_flight.push(marker);
            }
            drop(state);
            sleep(pause).await;
            pause = (pause * 6 / 5).min(Duration::from_millis(100));
        }
        Ok(None)
    }

    async fn send(&self) -> Result<(Uuid, Instant)> {
        let (marker, sent) = (Uuid::now_v7(), Instant::now());
        let mut tx = self.ledger.begin(Patience::Long).await?;
        let sql = "WITH spent AS (
                 DELETE FROM lapse.barrier_markers WHERE id IN (
                     SELECT id FROM lapse.barrier_markers
                     WHERE sent_at < clock_timestamp() - interval '5 minutes' FOR UPDATE SKIP LOCKED))
             INSERT INTO lapse.barrier_markers (id) VALUES ($1)";
        tx.run(sql, (marker,)).await?;
        let trace = tx.traceparent();
        outbox::command(&mut tx, Worker::Holds.as_str(), Command::PassMarker { marker }, trace);
        tx.commit().await?;
        Ok((marker, sent))
    }

    async fn poll(&self, state: &mut State) -> Result<()> {
        let ids: Vec<_> = state.in_flight.iter().map(|(id, _)| *id).collect();
        let listed = Vec::from_iter(ids.iter().map(Uuid::to_string)).join(",");
        let sql = format!(
            "SELECT ARRAY(SELECT id FROM lapse.barrier_markers WHERE id = ANY('{{{listed}}}') AND passed)"
        );
        let (passed,): (Vec<Uuid>,) = self.ledger.poll(sql).await?;
        state.polled = Some(Instant::now());
        if let Some(place) = ids.iter().rposition(|id| passed.contains(id)) {
            state.latest =
                Some(Clearance { sent: state.in_flight[place].1, passed: Instant::now() });
            state.in_flight.drain(..=place);
        }
        Ok(())
    }
}

impl State {
    /// Waiting for an earlier marker first would double the wait behind a busy holds worker.
    fn wants_marker(&self, asked: Instant) -> bool {
        let (Some((_, oldest)), Some((_, newest))) =
            (self.in_flight.first(), self.in_flight.last())
        else {
            return true;
        };
        *newest <= asked && newest.elapsed() >= (oldest.elapsed() / 4).min(LONGEST_GAP)
    }
}

/// For the holds worker, when the marker reaches it.
pub async fn pass(tx: &mut Tx, marker: Uuid) -> Result<()> {
    let sql = "UPDATE lapse.barrier_markers SET passed = true WHERE id = $1";
    tx.run(sql, (marker,)).await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_waiter_gets_a_marker_of_its_own_but_markers_grow_rare_while_none_comes_back() {
        let now = Instant::now();
        let wants = |ages: &[u64], waited| {
            let in_flight =
                ages.iter().map(|age| (Uuid::nil(), now - Duration::from_secs(*age))).collect();
            State { in_flight, ..State::default() }.wants_marker(now - Duration::from_secs(waited))
        };
        assert!(wants(&[], 0) && wants(&[2], 0) && wants(&[200, 31], 0));
        assert!(!wants(&[2], 3) && !wants(&[200, 20], 0));
    }
}

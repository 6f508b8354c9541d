//! No more than so many rows in any one second. A batch gets its share before it starts.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const WINDOW: Duration = Duration::from_secs(1);
const LOOK_EVERY: Duration = Duration::from_millis(10);

pub(crate) struct Cap {
    most: usize,
    /// First come, first served, so that small batches don't starve a large one.
    turn: tokio::sync::Mutex<()>,
    spent: Mutex<Spent>,
}

#[derive(Default)]
struct Spent {
    in_flight: usize,
    /// When each batch ended, and its rows.
    ended: VecDeque<(Instant, usize)>,
}

/// Counts against the cap until a second after it is dropped.
pub(crate) struct Share<'a> {
    cap: &'a Cap,
    reserved: usize,
    pub(crate) used: usize,
}

impl Cap {
    pub(super) fn new(most: u32) -> Self {
        Self { most: most as usize, turn: Default::default(), spent: Mutex::default() }
    }

    pub(crate) async fn take(&self, rows: usize) -> Share<'_> {
        let _turn = self.turn.lock().await;
        while !self.spent.lock().reserve(rows, self.most.max(rows), Instant::now()) {
            tokio::time::sleep(LOOK_EVERY).await;
        }
        Share { cap: self, reserved: rows, used: rows }
    }
}

impl Spent {
    fn reserve(&mut self, rows: usize, most: usize, now: Instant) -> bool {
        self.ended.retain(|(ended, _)| now - *ended <= WINDOW);
        let fits =
            self.in_flight + self.ended.iter().map(|(_, rows)| rows).sum::<usize>() + rows <= most;
        self.in_flight += if fits { rows } else { 0 };
        fits
    }
}

impl Drop for Share<'_> {
    fn drop(&mut self) {
        let mut spent = self.cap.spent.lock();
        spent.in_flight -= self.reserved;
        spent.ended.push_back((Instant::now(), self.used));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_count_while_in_flight_and_for_a_second_after() {
        let now = Instant::now();
        let mut spent = Spent { in_flight: 0, ended: [(now, 6)].into() };
        assert!(spent.reserve(3, 10, now));
        assert!(!spent.reserve(2, 10, now + WINDOW));
        assert!(!spent.reserve(8, 10, now + WINDOW * 2));
        assert!(spent.reserve(7, 10, now + WINDOW * 2));
    }
}

//! How hard runs may work, and when they rest.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use lapse_ledger::runs::Wait;
use lapse_ledger::{Ledger, pressure};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::cap::{Cap, Share};
use super::halt::Halt;

/// With one more statement at its time-out, a delivery takes about 30 s.
const TURN_LASTS: Duration = Duration::from_secs(20);
const LOOK_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub struct Pace {
    /// Batches of one run that may be in flight at once.
    pub lanes: usize,
    /// The most rows in one batch, unless the cap allows fewer.
    pub batch_rows: usize,
    /// What a batch should take. A hold waits for it, and the application for its row locks.
    pub batch_time: Duration,
    /// The rest after a batch, as a multiple of its time.
    pub rest: u32,
    pub most_rows_per_second: Option<u32>,
    pub most_replica_lag_bytes: Option<i64>,
    /// How long a run may search for its subjects' values.
    pub search_time: Duration,
}

impl Pace {
    pub const FULL: Self = Self {
        lanes: 2,
        batch_rows: 50_000,
        batch_time: Duration::from_millis(50),
        rest: 0,
        most_rows_per_second: None,
        most_replica_lag_bytes: None,
        search_time: Duration::from_secs(10),
    };

    pub const GENTLE: Self =
        Self { lanes: 1, batch_time: Duration::from_millis(10), rest: 9, ..Self::FULL };

    /// In one batch. Under a cap, larger batches would leave much of each second unused.
    pub fn most_rows(&self) -> usize {
        let capped =
            self.most_rows_per_second.map_or(usize::MAX, |most| (most as usize / 4).max(1));
        self.batch_rows.min(capped)
    }
}

/// One for each process, so that its runs share the cap.
pub(crate) struct Throttle {
    pace: Pace,
    cap: Option<Cap>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    looked: Option<Instant>,
    pressure: pressure::Pressure,
}

impl Throttle {
    pub(crate) fn new(pace: Pace) -> Self {
        Self { pace, cap: pace.most_rows_per_second.map(Cap::new), state: Mutex::default() }
    }

    /// Parks the run while a replica is too far behind.
    async fn admit(&self, ledger: &Ledger) -> Result<(), Halt> {
        if self.state.lock().looked.is_none_or(|looked| looked.elapsed() > LOOK_EVERY) {
            let pressure = pressure::read(ledger).await?;
            let mut state = self.state.lock();
            (state.pressure, state.looked) = (pressure, Some(Instant::now()));
        }
        // A lag that Lapse may not see counts as too long.
        let is_behind =
            |most| self.state.lock().pressure.replica_lag_bytes.is_none_or(|lag| lag > most);
        match self.pace.most_replica_lag_bytes.is_some_and(is_behind) {
            true => Err(Halt::Wait(Wait::Replica)),
            false => Ok(()),
        }
    }

    /// How long to rest after a batch that took this long.
    fn rest_after(&self, took: Duration) -> Duration {
        let rest = self.pace.rest.max(self.state.lock().pressure.has_lock_waits.into());
        (took * rest).min(LOOK_EVERY * 5)
    }
}

/// Paces one turn.
pub(crate) struct Pacer<'a> {
    throttle: &'a Throttle,
    stop: &'a CancellationToken,
    deadline: Mutex<Option<Instant>>,
    pub(crate) pace: Pace,
    /// In one batch.
    pub(crate) most_rows: usize,
}

impl<'a> Pacer<'a> {
    pub(crate) fn new(throttle: &'a Throttle, stop: &'a CancellationToken) -> Self {
        let pace = throttle.pace;
        Self {
            throttle,
            stop,
            deadline: Some(Instant::now() + TURN_LASTS).into(),
            pace,
            most_rows: pace.most_rows(),
        }
    }

    pub(crate) fn without_deadline(self) -> Self {
        Self { deadline: None.into(), ..self }
    }

    /// Each lane still finishes its batch.
    pub(crate) fn end_turn(&self) {
        *self.deadline.lock() = Some(Instant::now());
    }

    pub(crate) fn yield_if_due(&self) -> Result<(), Halt> {
        let is_due = self.deadline.lock().is_some_and(|end| Instant::now() > end)
            || self.stop.is_cancelled();
        if is_due { Err(Halt::Wait(Wait::NextTurn)) } else { Ok(()) }
    }

    /// Before a batch, with its number of rows if that is known.
    pub(crate) async fn admit(
        &self,
        ledger: &Ledger,
        rows: Option<usize>,
    ) -> Result<Option<Share<'a>>, Halt> {
        self.throttle.admit(ledger).await?;
        Ok(match self.throttle.cap.as_ref().zip(rows) {
            Some((cap, rows)) => Some(cap.take(rows).await),
            None => None,
        })
    }

    /// After a batch that took this long.
    pub(crate) async fn rest(&self, took: Duration) {
        let rest = self.throttle.rest_after(took);
        if !rest.is_zero() {
            self.stop.run_until_cancelled(tokio::time::sleep(rest)).await;
        }
    }

    /// Lets every lane end its batch, and gives the first halt.
    pub(crate) async fn in_lanes<Lane>(
        &self,
        is_worth_it: bool,
        lane: impl Fn() -> Lane,
    ) -> Result<(), Halt>
    where
        Lane: Future<Output = Result<(), Halt>>,
    {
        let lanes = if is_worth_it { self.pace.lanes } else { 1 };
        join_all(Vec::from_iter((0..lanes).map(|_| lane()))).await.into_iter().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TOOK: Duration = Duration::from_millis(20);

    #[test]
    fn a_run_rests_when_gentle_or_while_the_application_waits_for_locks() {
        assert_eq!(Throttle::new(Pace::GENTLE).rest_after(TOOK), TOOK * 9);
        let full = Throttle::new(Pace::FULL);
        assert_eq!(full.rest_after(TOOK), Duration::ZERO);
        full.state.lock().pressure.has_lock_waits = true;
        assert_eq!(full.rest_after(TOOK), TOOK);
    }
}

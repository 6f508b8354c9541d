//! How hard runs may work, and when they rest.

mod cap;

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use lapse_ledger::{Ledger, pressure};

use self::cap::Cap;
use crate::error::{Halt, Waiting};

const LOOK_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub struct Pace {
    /// Batches of one run that may be in flight at once.
    pub lanes: usize,
    /// What a batch should take. A hold waits for it, and the application for its row locks.
    pub batch_time: Duration,
    /// The rest after a batch, as a multiple of its time.
    pub rest: u32,
    pub most_rows_per_second: Option<u32>,
    pub most_replica_lag_bytes: Option<i64>,
}

impl Pace {
    pub const FULL: Self = Self {
        lanes: 2,
        batch_time: Duration::from_millis(50),
        rest: 0,
        most_rows_per_second: None,
        most_replica_lag_bytes: None,
    };

    pub const GENTLE: Self =
        Self { lanes: 1, batch_time: Duration::from_millis(10), rest: 9, ..Self::FULL };
}

/// One for each process, so that its runs share the cap.
pub(crate) struct Throttle {
    pub(crate) pace: Pace,
    pub(crate) cap: Option<Cap>,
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

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// Parks the run while a replica is too far behind.
    pub(crate) async fn admit(&self, ledger: &Ledger) -> Result<(), Halt> {
        if self.state().looked.is_none_or(|looked| looked.elapsed() > LOOK_EVERY) {
            let pressure = pressure::read(ledger).await?;
            let mut state = self.state();
            (state.pressure, state.looked) = (pressure, Some(Instant::now()));
        }
        // A lag that Lapse may not see counts as too long.
        let is_behind = |most| self.state().pressure.replica_lag_bytes.is_none_or(|lag| lag > most);
        match self.pace.most_replica_lag_bytes.is_some_and(is_behind) {
            true => Err(Halt::Wait(Waiting::Replica)),
            false => Ok(()),
        }
    }

    /// How long to rest after a batch that took this long.
    pub(crate) fn rest_after(&self, took: Duration) -> Duration {
        let rest = self.pace.rest.max(self.state().pressure.has_lock_waits.into());
        (took * rest).min(LOOK_EVERY * 5)
    }
}

/// Fits a step's batches to the pace's time.
pub(crate) struct Sizer {
    target: Duration,
    /// Below this, only a very slow batch makes the next one smaller.
    usual_least: usize,
    most: usize,
    /// The size, and the quickest batch so far.
    state: Mutex<(usize, Duration)>,
}

impl Sizer {
    /// A batch that takes this many times its target is slow because of its rows.
    const VERY_SLOW: u32 = 5;

    pub(crate) fn new(pace: Pace, first: usize, most: usize) -> Self {
        let first = first.min(most);
        Self {
            target: pace.batch_time,
            usual_least: first,
            most,
            state: Mutex::new((first, Duration::MAX)),
        }
    }

    pub(crate) fn size(&self) -> usize {
        lock(&self.state).0
    }

    /// After a batch of this size failed for being too large.
    pub(crate) fn divide(&self, size: usize, by: usize) {
        lock(&self.state).0 = size.div_ceil(by);
    }

    /// A batch has a fixed cost, which the quickest one hints at. Where that is near the target,
    /// smaller batches would only pay it more often, so the target gives way by half.
    pub(crate) fn note(&self, size: usize, took: Duration) {
        let (next, quickest) = &mut *lock(&self.state);
        *quickest = took.min(*quickest);
        let target = (*quickest * 3).clamp(self.target, self.target * 3 / 2);
        let fitted = (size as f64 * target.div_duration_f64(took).clamp(0.25, 2.0)).ceil() as usize;
        let least = if took > self.target * Self::VERY_SLOW {
            self.usual_least / 10
        } else {
            self.usual_least
        };
        *next = fitted.max(least.min(size * 2)).clamp(1, self.most);
    }
}

/// No user of these locks leaves a value half changed.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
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
        full.state().pressure.has_lock_waits = true;
        assert_eq!(full.rest_after(TOOK), TOOK);
    }

    #[test]
    fn a_size_follows_the_target_but_a_fixed_cost_does_not_drive_it_to_nothing() {
        let settled = |fixed: u64, micros_per_row: u64| {
            let sizer = Sizer::new(Pace::FULL, 1000, 50_000);
            for _ in 0..20 {
                let size = sizer.size();
                sizer
                    .note(size, Duration::from_micros(fixed * 1000 + size as u64 * micros_per_row));
            }
            sizer.size() / 100 * 100
        };
        assert_eq!([settled(0, 0), settled(0, 10), settled(0, 10_000)], [50_000, 5000, 100]);
        assert_eq!([settled(45, 7), settled(100, 1)], [4200, 1000]);
    }
}

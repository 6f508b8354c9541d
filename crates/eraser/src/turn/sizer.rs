//! Fits a step's batches to the pace's time.

use std::time::Duration;

use parking_lot::Mutex;

use super::pace::Pace;

pub(crate) struct Sizer {
    target: Duration,
    /// Below this, only a very slow batch makes the next one smaller.
    usual_least: usize,
    most: usize,
    state: Mutex<State>,
}

struct State {
    size: usize,
    quickest: Duration,
    /// The slowest of the batches that could have been smaller.
    slowest: Duration,
    /// The size and time of the smallest batch so far.
    smallest: (usize, Duration),
}

impl Sizer {
    /// A batch that takes this many times its target is slow because of its rows.
    const VERY_SLOW: u32 = 5;

    pub(crate) fn new(pace: Pace, first: usize, most: usize) -> Self {
        let (target, size) = (pace.batch_time, first.min(most));
        let (quickest, slowest, smallest) =
            (Duration::MAX, Duration::ZERO, (usize::MAX, Duration::MAX));
        let state = State { size, quickest, slowest, smallest };
        Self { target, usual_least: size, most, state: state.into() }
    }

    pub(crate) fn size(&self) -> usize {
        self.state.lock().size
    }

    /// After a batch of this size failed for being too large.
    pub(crate) fn divide(&self, size: usize, by: usize) {
        self.state.lock().size = size.div_ceil(by);
    }

    pub(crate) fn note(&self, size: usize, took: Duration) {
        let mut state = self.state.lock();
        state.quickest = took.min(state.quickest);
        state.smallest = (size, took).min(state.smallest);
        if size > self.usual_least {
            state.slowest = took.max(state.slowest);
        }
        let longest = self.target * 3 / 2;
        // Where rows turn expensive in bursts, as when index pages fill up, this leaves room for the next one.
        let aim = if state.slowest > longest { self.target * 2 / 3 } else { self.target };
        // Where the fixed cost is near the aim, smaller batches would only pay it more often.
        let aim = (state.fixed_cost(size, took) * 3).clamp(aim, longest);
        let ratio = aim.div_duration_f64(took);
        // Once batches have been large enough, a quick one may just be luck.
        let ratio = if state.slowest > aim / 2 { ratio.min(ratio.sqrt()) } else { ratio };
        let fitted = (size as f64 * ratio.clamp(0.25, 4.0)).round() as usize;
        let least = if took > self.target * Self::VERY_SLOW {
            self.usual_least / 10
        } else {
            self.usual_least
        };
        state.size = fitted.max(least.min(size * 2)).clamp(1, self.most);
    }
}

impl State {
    /// What the smallest batch would have taken with no rows, going by a much larger one. It is never more than the
    /// quickest took.
    fn fixed_cost(&self, size: usize, took: Duration) -> Duration {
        let (few, its_time) = self.smallest;
        let share = if size > few * 3 / 2 { few as f64 / (size - few) as f64 } else { 0.0 };
        its_time.saturating_sub(took.saturating_sub(its_time).mul_f64(share)).min(self.quickest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_follows_the_target_but_a_fixed_cost_does_not_drive_it_to_nothing() {
        let settled = |fixed: u64, micros_per_row: u64| {
            let sizer = Sizer::new(Pace::FULL, 1000, 50_000);
            for _ in 0..60 {
                let size = sizer.size();
                sizer
                    .note(size, Duration::from_micros(fixed * 1000 + size as u64 * micros_per_row));
            }
            (sizer.size() + 50) / 100 * 100
        };
        assert_eq!([settled(0, 0), settled(0, 10), settled(0, 10_000)], [50_000, 5000, 100]);
        assert_eq!(settled(0, 24), 2100);
        assert_eq!([settled(45, 7), settled(100, 1)], [4300, 1000]);
    }

    /// How many milliseconds the batches take, at these costs of a row in microseconds.
    fn times(costs: &[&[u64]]) -> Vec<u128> {
        let sizer = Sizer::new(Pace::FULL, 1000, 50_000);
        let batch = |cost: u64| {
            let size = sizer.size();
            let took = Duration::from_micros(size as u64 * cost);
            sizer.note(size, took);
            (took.as_micros() + 500) / 1000
        };
        costs.concat().into_iter().map(batch).collect()
    }

    #[test]
    fn a_size_is_reached_at_once_but_a_lucky_batch_does_not_make_the_next_too_long() {
        assert_eq!(times(&[&[20; 3], &[10], &[20; 2]]), [20, 60, 50, 25, 71, 50]);
    }

    #[test]
    fn after_one_burst_of_expensive_rows_the_next_fits_in_twice_the_target() {
        let times = times(&[&[10; 15], &[25], &[10; 15], &[25]]);
        assert_eq!((times[15], times[30], times[31]), (125, 33, 83));
    }
}

//! Fits a step's batches to the pace's time.

use std::time::Duration;

use parking_lot::Mutex;

use super::pace::Pace;

pub(crate) struct Sizer {
    target: Duration,
    /// Below this, only a very slow batch makes the next one smaller.
    usual_least: usize,
    most: usize,
    /// The size, and the time and size of the quickest batch so far.
    state: Mutex<(usize, (Duration, usize))>,
}

impl Sizer {
    /// A batch that takes this many times its target is slow because of its rows.
    const VERY_SLOW: u32 = 5;

    pub(crate) fn new(pace: Pace, first: usize, most: usize) -> Self {
        let (target, first) = (pace.batch_time, first.min(most));
        Self { target, usual_least: first, most, state: Mutex::new((first, (Duration::MAX, 0))) }
    }

    pub(crate) fn size(&self) -> usize {
        self.state.lock().0
    }

    /// After a batch of this size failed for being too large.
    pub(crate) fn divide(&self, size: usize, by: usize) {
        self.state.lock().0 = size.div_ceil(by);
    }

    /// Where a batch's fixed cost is near the target, smaller batches would only pay it more often, so the target gives
    /// way by half.
    pub(crate) fn note(&self, size: usize, took: Duration) {
        let (next, quickest) = &mut *self.state.lock();
        *quickest = (took, size).min(*quickest);
        let target =
            (fixed_cost(*quickest, (took, size)) * 3).clamp(self.target, self.target * 3 / 2);
        let fitted = (size as f64 * target.div_duration_f64(took).clamp(0.25, 2.0)).ceil() as usize;
        let least = if took > self.target * Self::VERY_SLOW {
            self.usual_least / 10
        } else {
            self.usual_least
        };
        *next = fitted.max(least.min(size * 2)).clamp(1, self.most);
    }
}

/// What the quickest batch would have taken with no rows, going by a much larger one. Without that, all its time.
fn fixed_cost((quickest, few): (Duration, usize), (took, size): (Duration, usize)) -> Duration {
    match size > few * 3 / 2 {
        true => {
            quickest.saturating_sub((took - quickest).mul_f64(few as f64 / (size - few) as f64))
        }
        false => quickest,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
        assert_eq!(settled(0, 24), 2000);
        assert_eq!([settled(45, 7), settled(100, 1)], [4200, 1000]);
    }
}

//! A session keeps the plans of the application's PL/pgSQL triggers, and those fail for good once a column has changed
//! its type. So for a while after a change, each transaction begins by discarding them.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub(super) const DISCARD: &str = "DISCARD PLANS;";

/// A session that has been idle for longer is closed, by Lapse and by PgBouncer's defaults.
const DOUBT_LASTS: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(super) struct Plans(Mutex<State>);

#[derive(Default)]
struct State {
    columns: Option<u64>,
    changed: Option<Instant>,
}

impl Plans {
    /// Gives whether the columns have changed.
    pub(super) fn note(&self, columns: u64) -> bool {
        let mut state = self.0.lock();
        let has_changed = state.columns.replace(columns).is_some_and(|known| known != columns);
        if has_changed {
            state.changed = Some(Instant::now());
        }
        has_changed
    }

    pub(super) fn may_be_stale(&self) -> bool {
        let state = self.0.lock();
        state.changed.is_some_and(|changed| changed.elapsed() < DOUBT_LASTS)
    }
}

//! The flags that bound a command which reads every table.

use std::time::Duration;

use lapse_ledger::Limits;
use lapse_policy::Period;

#[derive(Clone, Copy, clap::Args)]
pub(crate) struct LimitFlags {
    /// The most time for one statement, such as the search of one table; "0s" is no limit
    #[arg(long, value_name = "PERIOD", default_value = "5 minutes")]
    time_limit: Period,
    /// The longest wait for a lock
    #[arg(long, value_name = "PERIOD", default_value = "2 seconds")]
    lock_limit: Period,
}

impl From<LimitFlags> for Limits {
    fn from(flags: LimitFlags) -> Self {
        let [statement, lock] = [flags.time_limit, flags.lock_limit]
            .map(|period| Duration::from_secs(period.fewest_seconds()));
        Self::new(statement, lock)
    }
}

//! Changing the application's rows: a pass chooses them, a batch changes them, and the verdict says
//! whether any are left.

pub(crate) mod batch;

mod culprits;
mod cut;
mod extent;
mod finder;
mod listed;
mod moved_clocks;
mod partitions;
mod pass;
mod ranges;
mod subjects;
mod survey;
mod trigger_history;
mod verdict;

pub(crate) use pass::{pass, run_steps, tidy_ledger};
pub(crate) use verdict::{Heeding, Verdict, is_last_try, until_done};

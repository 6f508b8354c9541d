//! Only what is due goes.

mod bulk;
mod calendar;
mod checks;
mod diamonds;
mod dry_runs;
mod field_cases;
mod jobs;
pub mod lending;
mod link_kinds;
mod policy_keys;
pub mod quirks;
mod settings;

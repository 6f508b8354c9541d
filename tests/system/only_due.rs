//! Only what is due goes.

mod bulk;
mod calendar;
pub mod checks;
mod claims;
mod comparisons;
mod diamonds;
mod dry_runs;
mod families;
mod field_cases;
mod heirs;
mod jobs;
pub mod lending;
mod link_kinds;
mod migrations;
mod owners;
mod policy_keys;
pub mod quirks;
mod settings;
mod stale_causes;
mod surveys;
mod wide_schemas;

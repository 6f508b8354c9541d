//! Looks at the data for a person, and changes nothing. No worker depends on this crate.

pub mod audit;
pub mod disclosure;
pub mod dry_run;
pub mod explain;
pub mod extract;
pub mod presence;
pub mod preview;
pub mod sample;

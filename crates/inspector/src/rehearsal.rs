//! The parts of a rehearsal that only look: before the erasure at who the subject is, and after it at what is left.

mod clues;
mod identity;
mod leftovers;
mod report;

pub use identity::Identity;
pub use leftovers::judge;
pub use report::{Finding, Kept, Report, Skipped};

//! The parts of a rehearsal that only look. Before the erasure they note who the subject is, and after it they judge
//! what is left and propose fixes. The subject's id is in `$ids`.

mod clues;
mod fixes;
mod identity;
mod leftovers;
mod plan;
mod report;
mod sharing;
mod sources;

pub use identity::Identity;
pub use leftovers::judge;
pub use plan::RehearsalPlan;
pub use report::{Finding, Kept, Report, Skipped};
pub use sharing::Sharing;

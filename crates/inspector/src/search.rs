//! Looks for values in every table. It uses no link, and so can find what the links miss.

mod needles;
mod relations;
mod scan;
mod spelling;

pub use needles::{Needles, needle};
pub use relations::Relation;
pub use scan::{Hit, Outcome, Place, Progress, search, why_unfinished};

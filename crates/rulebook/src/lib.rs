//! The policy in force, bound to the live database, and the means to run the planner's statements.

mod address;
pub mod catalog;
mod destroy;
mod error;
mod ids;
pub mod keepers;
mod rulebook;
mod scan;
mod values;

pub use address::{Address, Tid};
pub use destroy::Destroyed;
pub use error::Error;
pub use rulebook::{Rulebook, cached_policy, stored_inferences, stored_policy};
pub use scan::Scan;
pub use values::Values;

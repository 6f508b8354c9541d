//! The policy in force, bound to the live database, and the means to run the planner's statements.

pub mod catalog;
mod destroy;
mod error;
mod ids;
pub mod keepers;
mod row_address;
mod rulebook;
mod scan;
mod values;

pub use destroy::Destroyed;
pub use error::Error;
pub use row_address::{RowAddress, Tid};
pub use rulebook::{Rulebook, cached_policy, stored_inferences, stored_policy};
pub use scan::Scan;
pub use values::Values;

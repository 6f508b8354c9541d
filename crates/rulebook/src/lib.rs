//! The policy in force, bound to the live database, and the means to run the planner's statements.

pub mod catalog;

mod error;
mod ids;
pub mod keepers;
mod permit;
mod row_address;
mod rulebook;
mod scan;
mod values;
mod watch;

pub use error::Error;
pub use permit::{Destroyed, Permit};
pub use row_address::{RowAddress, Tid};
pub use rulebook::{Rulebook, cached_policy, stored_inferences, stored_policy};
pub use scan::Scan;
pub use values::Values;

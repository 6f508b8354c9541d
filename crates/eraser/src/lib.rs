//! Reads the catalog, and runs plans in batches. Knows no AMQP.
//!
//! `batch::apply` is the one function that runs destructive SQL. It needs a `Permit`, which only
//! the barrier and the fence together can give, or a plan that destroys nothing a hold could cover.

pub mod access;
mod address;
pub mod audit;
mod batch;
mod bulk;
pub mod catalog;
mod checkpoint;
pub mod dry_run;
mod erasure;
mod error;
mod expiry;
pub mod explain;
mod flags;
pub mod guard;
mod housekeeping;
mod objects;
mod pace;
mod participants;
mod permit;
pub mod preview;
pub mod reapply;
pub mod remnants;
pub mod request;
mod rulebook;
mod run;
mod scan;
mod sessions;
mod steps;
mod telemetry;
mod verdict;

pub use error::{Error, Waiting};
pub use pace::Pace;
pub use rulebook::Rulebook;
pub use run::Eraser;

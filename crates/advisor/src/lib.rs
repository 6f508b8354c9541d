//! Advice for the person who writes a policy: a first draft, warnings, and queries that test it. No I/O.
//!
//! Much of it is guessed from the names of tables and columns. A guess can withhold "erased", but deletes nothing.

mod advice;
mod draft;
pub mod guesses;
mod probes;
mod suspicions;

pub use advice::advice;
pub use draft::{Additions, Drafter, Evidence};
pub use probes::{Probe, probes};
pub use suspicions::{Suspicion, suspicions};

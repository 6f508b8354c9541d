//! Looks for what an erasure has left, for the workers, a rehearsal and a receipt. It changes nothing.
//!
//! `sources` reads the values that identify a subject, and `search` finds them again by no link. `judging` tells the
//! rows that the policy keeps from those that it has missed, and `fixes` writes the lines that would end a miss.

mod clues;
mod erasure;
mod fixes;
mod judging;
mod reason;
pub mod remnants;
pub mod search;
mod sources;
pub mod warnings;

pub use clues::Sighting;
pub use erasure::{Erasure, name_of};
pub use fixes::Leftover;
pub use judging::{RowState, RowStatus};
pub use reason::KeepReason;
pub use sources::{IdentifyingValue, Origin, Source, sources};

//! Held data is never destroyed.

mod blockers;
mod flags;
pub mod guard;
mod holds;
mod orders;
pub mod queue_order;
mod races;
mod reach;
mod side_effects;

//! Held data is never destroyed.

mod blockers;
mod flags;
pub mod guard;
mod holds;
mod orders;
mod permits;
pub mod queue_order;
mod races;
mod reach;
mod remains;
mod side_effects;

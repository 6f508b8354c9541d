//! Held data is never destroyed.

mod access;
mod blockers;
mod coverage;
mod default_guard;
mod failover;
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
mod timescale;

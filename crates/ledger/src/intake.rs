//! What became of each incoming event.

pub mod blockers;
pub mod inbox;

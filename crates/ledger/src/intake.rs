//! What became of each incoming event.

pub mod answers;
pub mod blockers;
pub mod inbox;
pub mod journal;
pub mod leavings;

//! The queues of work: runs, the schedule that starts them, and the objects that they leave.

pub(crate) mod history;
pub mod loose_ends;
pub mod objects;
pub(crate) mod runs;
pub mod schedule;
pub(crate) mod sharing;
pub(crate) mod turns;

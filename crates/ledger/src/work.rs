//! The queues of work: runs, the schedule that starts them, and the objects that they leave.

pub(crate) mod history;
pub mod objects;
pub mod orphan_candidates;
pub mod parts;
pub mod replicas;
pub(crate) mod runs;
pub mod schedule;
pub(crate) mod sharing;
pub mod sign_outs;
pub(crate) mod turns;
pub(crate) mod waits;

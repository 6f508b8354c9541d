//! Requests and erasures, from acceptance to their last object and participant.

pub mod erasures;
pub mod handover;
pub(crate) mod listing;
pub mod participants;
pub(crate) mod requests;
pub(crate) mod resume;
pub mod tally;

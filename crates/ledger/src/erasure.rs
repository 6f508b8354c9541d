//! Requests and erasures, from acceptance to their last object and participant.

pub mod brake;
pub mod erasures;
pub mod handover;
pub mod heirs;
pub mod inactivity;
pub(crate) mod listing;
pub mod participants;
pub(crate) mod requests;
pub mod searches;
mod selection;
pub mod stops;
pub mod taken;
pub mod tally;

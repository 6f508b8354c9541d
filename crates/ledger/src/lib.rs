//! Lapse's own tables, in the `lapse` schema of the application's database. Knows no AMQP.
//!
//! Every function takes the caller's transaction, so a change, its checkpoint and the events that it
//! causes commit together.

mod database;
mod erasure;
pub mod evidence;
mod intake;
mod messages;
mod protection;
pub mod subjects;
mod upkeep;
mod work;

pub use database::{
    DatabaseUrl, DbError, Fault, Fenced, Ledger, Limits, Patience, Result, Sandbox, Tx, watched,
};
pub use erasure::{
    brake, erasures, handover, heirs, inactivity, participants, searches, stops, taken, tally,
};
pub use intake::{answers, blockers, inbox, journal, leavings};
pub use messages::{notices, outbox};
pub use protection::{
    acknowledgements, barrier, fence, holds, overrides, pause, permits, policies, settings, shapes,
};
pub use upkeep::{backlog, export, health, migrate, pressure, pruning, renames, views};
pub use work::{objects, orphan_candidates, parts, replicas, schedule, sign_outs};

/// Requests to delete, and refusals.
pub mod requests {
    pub use crate::erasure::listing::*;
    pub use crate::erasure::requests::*;
}

/// Work that may take more than one delivery, with its checkpoint and its counts.
pub mod runs {
    pub use crate::work::history::*;
    pub use crate::work::runs::*;
    pub use crate::work::sharing::*;
    pub use crate::work::turns::*;
    pub use crate::work::waits::*;
}

//! Lapse's own tables, in the `lapse` schema of the application's database. Knows no AMQP.
//!
//! Every function takes the caller's transaction, so a change, its checkpoint and the events that it
//! causes commit together.

pub mod acknowledgements;
pub mod backlog;
pub mod barrier;
pub mod blockers;
mod database;
pub mod erasures;
mod error;
pub mod evidence;
pub mod export;
pub mod fence;
pub mod handover;
pub mod holds;
pub mod inbox;
pub mod migrate;
pub mod notices;
pub mod objects;
pub mod outbox;
pub mod overrides;
pub mod participants;
pub mod pause;
pub mod policies;
pub mod pressure;
pub mod pruning;
pub mod requests;
pub mod runs;
pub mod schedule;
pub mod settings;
pub mod subjects;
pub mod tally;

pub use database::{Address, Ledger, Patience, Tx, watched};
pub use error::{DbError, Fault, Result};

//! The events that Lapse reads and writes, and their CloudEvents envelope. No I/O.

mod actor;
mod envelope;
mod id;
pub mod incoming;
mod json;
pub mod outgoing;
mod schema;
mod scope;
mod slips;
mod subject;
mod worker;

pub use actor::{Actor, Role};
pub use envelope::{Event, Identity, Message, Salvage, Structured, Unreadable};
pub use id::Id;
pub use incoming::Incoming;
pub use json::{MAX_BODY_BYTES, parse as parse_json};
pub use outgoing::Outgoing;
pub use schema::schemas;
pub use scope::{Scope, Target};
pub use subject::{Subject, SubjectKind};
pub use worker::Worker;

//! The events that Lapse reads and writes, and their CloudEvents envelope. No I/O.

mod actor;
pub mod answers;
mod envelope;
mod id;
pub mod incoming;
mod json;
mod mentions;
mod misspellings;
pub mod outgoing;
#[cfg(test)]
mod schema;
mod scope;
mod subject;
mod time;
mod trace;
mod unreadable;
mod words;
mod worker;

pub use actor::{Actor, Role};
pub use envelope::{Event, Identity, Message, Structured};
pub use id::Id;
pub use incoming::Incoming;
pub use json::{MAX_BODY_BYTES, parse as parse_json};
pub use mentions::Mentions;
pub use outgoing::Outgoing;
pub use scope::Scope;
pub use subject::{Subject, SubjectKind};
pub use time::parse as parse_time;
pub use trace::trace_context;
pub use unreadable::Unreadable;
pub use words::meant;
pub use worker::Worker;

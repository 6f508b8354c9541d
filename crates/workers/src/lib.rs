//! The workers: one runtime, a role for each program, and one handler for each kind of event.

mod answering;
mod commands;
mod dead_letters;
mod dispatch;
mod failure;
mod groups;
mod handlers;
mod http;
mod leavings;
pub mod mail;
pub mod notices;
mod program;
mod recovery;
mod relay;
pub mod roles;
mod rulebook_cache;
mod runtime;
mod scheduler;
pub mod settings;
mod spelling;
pub mod standing;
pub mod status;
mod telemetry;
mod terminal;
mod upkeep;
mod watchdog;

pub use dispatch::hold_targets;
pub use program::main;
pub use runtime::{Role, serve};
pub use terminal::{WrongCall, finish};

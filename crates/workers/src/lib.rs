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
mod needs;
pub mod notices;
mod process;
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
pub use needs::preflight;
pub use process::Role;
pub use program::main;
pub use runtime::serve;
pub use terminal::{WrongCall, finish};

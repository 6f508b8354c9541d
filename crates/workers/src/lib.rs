//! The workers: one runtime, and one handler for each kind of event.

mod answering;
mod dead_letters;
mod dispatch;
mod failure;
mod groups;
mod handlers;
mod http;
pub mod mail;
pub mod notices;
mod program;
mod relay;
mod runtime;
mod scheduler;
pub mod settings;
mod spelling;
pub mod status;
mod telemetry;
mod terminal;
mod watchdog;

pub use dispatch::hold_targets;
pub use program::{scheduler_main, worker_main};
pub use runtime::{Scheduling, serve, serve_with};
pub use terminal::{WrongCall, finish, printable_json};

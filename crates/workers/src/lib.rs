//! The workers: one runtime, and one handler for each kind of event.

mod dead_letters;
mod dispatch;
mod failure;
mod handlers;
mod http;
pub mod mail;
pub mod notices;
mod program;
mod relay;
mod runtime;
mod scheduler;
pub mod settings;
pub mod status;
mod telemetry;
mod watchdog;

pub use program::{WrongCall, finish, printable_json, scheduler_main, worker_main};
pub use runtime::{Scheduling, serve, serve_with};

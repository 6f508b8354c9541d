//! The `main` of each worker binary.

use std::process::ExitCode;

use crate::{Role, finish, serve};

pub fn main(role: &Role) -> ExitCode {
    let about = match role.queue.map(|queue| queue.event_types()) {
        None => "Publishes timer.fired on each job's schedule".to_owned(),
        Some([]) => "Sends the mail for Lapse's notices".to_owned(),
        Some(types) => format!("The Lapse worker for the queue of {}", types.join(", ")),
    };
    clap::Command::new(role.program())
        .version(env!("CARGO_PKG_VERSION"))
        .about(about)
        .after_help(crate::settings::HELP)
        .get_matches();
    finish(serve(&[role]))
}

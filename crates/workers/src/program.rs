//! What the worker binaries and the `lapse` command share: arguments, errors and exit statuses.

use std::process::ExitCode;

use lapse_events::Worker;
use lapse_policy::printable;

/// An error in the command line or the environment. Exit status 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct WrongCall(pub String);

pub fn worker_main(worker: Worker) -> ExitCode {
    let about = match worker.event_types() {
        [] => "Sends the mail for Lapse's notices".to_owned(),
        types => format!("The Lapse worker for the queue of {}", types.join(", ")),
    };
    read_arguments(worker.as_str(), about);
    finish(crate::serve(&[worker]))
}

pub fn scheduler_main() -> ExitCode {
    read_arguments("scheduler", "Publishes timer.fired on each job's schedule".to_owned());
    finish(crate::serve_with(&[], crate::Scheduling::Own))
}

fn read_arguments(name: &str, about: String) {
    clap::Command::new(format!("lapse-{name}"))
        .version(env!("CARGO_PKG_VERSION"))
        .about(about)
        .after_help(crate::settings::HELP)
        .get_matches();
}

/// The same JSON value, safe for a terminal: serde_json leaves DEL and the C1 controls as they are.
pub fn printable_json(json: &str) -> String {
    let mut printable = String::with_capacity(json.len());
    for c in json.chars() {
        match c {
            '\u{7f}'..='\u{9f}' => printable += &format!("\\u{:04x}", u32::from(c)),
            _ => printable.push(c),
        }
    }
    printable
}

pub fn finish(outcome: anyhow::Result<()>) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    eprintln!("error: {}", printable(&format!("{error:#}")));
    ExitCode::from(if error.is::<WrongCall>() { 2 } else { 1 })
}

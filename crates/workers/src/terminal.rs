//! What a program tells its caller: errors, exit statuses and JSON.

use std::process::ExitCode;

use lapse_policy::printable;

/// An error in the command line or the environment. Exit status 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct WrongCall(pub String);

pub fn finish(outcome: anyhow::Result<()>) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    eprintln!("error: {}", printable(&format!("{error:#}")));
    ExitCode::from(if error.is::<WrongCall>() { 2 } else { 1 })
}

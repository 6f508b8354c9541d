//! What a program tells its caller: errors, exit statuses and JSON.

use std::process::ExitCode;

use lapse_policy::printable;

/// An error in the command line or the environment. Exit status 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct WrongCall(pub String);

/// Escapes JSON for a terminal, and keeps its value. serde_json leaves DEL and the C1 controls as they are.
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

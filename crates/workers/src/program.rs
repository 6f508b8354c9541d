//! The `main` of each worker binary.

use std::process::ExitCode;

use lapse_events::Worker;

use crate::finish;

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

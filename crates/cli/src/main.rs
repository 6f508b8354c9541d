//! The `lapse` command.

mod adopt;
mod common;
mod operate;
mod prove;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use lapse_workers::{roles, settings};

use crate::adopt::{check, graph, init, plan, policy, preflight, rehearse, setup};
use crate::common::output::{self, say};
use crate::common::progress;
use crate::operate::{
    backup, blocker, brake, dlq, erasure, hold, job, object, pause, request, send, status,
};
use crate::prove::{audit, explain, extract, keys, receipt, report, search, verify};

/// Enforces a data retention policy on a PostgreSQL database.
#[derive(Parser)]
#[command(name = "lapse", version, after_help = settings::HELP)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Print a draft policy for the live schema
    Init(init::Init),
    /// Migrate the ledger, declare the queues, and check and store a policy. Safe to repeat
    Setup(setup::Setup),
    /// Check a policy, against the live schema when DATABASE_URL is set
    Check(check::Check),
    /// Try the workers' settings and servers against a policy, and change nothing; exits 1 if something is missing
    Preflight(preflight::Preflight),
    /// Show what an erasure or a job would do, and change nothing
    Plan(plan::Plan),
    /// Try an erasure for real, roll it back, and show what it missed; exits 1 on a finding
    Rehearse(rehearse::Rehearse),
    /// Look in every table for the values on standard input; exits 1 if any is there
    Search(search::Search),
    /// Say when a row will go, and by which rule or what keeps it
    Explain(explain::Explain),
    /// Print the data map as Mermaid
    Graph(graph::Graph),
    /// Run all workers, the scheduler and the notifier in one process
    Run {
        /// Leave `timer.fired` to an outside scheduler
        #[arg(long)]
        no_scheduler: bool,
    },
    /// Show queues, jobs and whatever blocks deletion; exits 1 if something needs a person
    Status(output::Format),
    /// See, replay and discard dead letters
    #[command(subcommand)]
    Dlq(dlq::Dlq),
    /// Stop all destructive work within one batch. Holds and revocation carry on
    Pause(pause::Pause),
    /// End a pause
    Resume,
    /// See, release and call off the erasures that wait at the brake
    #[command(subcommand)]
    Brake(brake::Brake),
    /// Write the compliance report, as one HTML page
    Report(report::Report),
    /// Publish an event, as a platform service would
    Send(send::Send),
    /// See and start the policy's jobs
    #[command(subcommand)]
    Job(job::Job),
    /// Apply, release and see legal holds, and see court orders
    #[command(subcommand)]
    Hold(hold::Hold),
    /// See requests and refusals, and confirm a stale request
    #[command(subcommand)]
    Request(request::Request),
    /// See the erasures that are stopped, and dismiss what no retry can mend
    #[command(subcommand)]
    Erasure(erasure::Erasure),
    /// See the policy's versions, and who has yet to acknowledge one
    #[command(subcommand)]
    Policy(policy::Policy),
    /// See and dismiss the objects that wait for removal
    #[command(subcommand)]
    Object(object::Object),
    /// Print what became of an account or workspace, signed if LAPSE_SIGNING_KEY_FILE is set
    Receipt(receipt::Receipt),
    /// Write a copy of one account's data, for the person concerned
    Extract(extract::Extract),
    /// Check a receipt offline, or the ledger's chain of evidence
    Verify(verify::Verify),
    /// Make a key pair for signing receipts
    Keygen(keys::Keygen),
    /// Look for what should be gone; exits 1 on a finding
    Audit(audit::Audit),
    /// Print the holds and erasures that a restore of the database would forget
    #[command(after_help = "Example:\n  lapse export > export.jsonl")]
    Export,
    /// Apply such an export after a restore, holds first
    Reapply(backup::Reapply),
    /// See and dismiss the dead letters that stop deletion
    #[command(subcommand)]
    Blocker(blocker::Blocker),
    /// Print completions for a shell
    #[command(after_help = "Example:\n  source <(lapse completions bash)")]
    Completions { shell: clap_complete::Shell },
}

fn main() -> ExitCode {
    lapse_workers::finish(match Arguments::parse().command {
        Command::Status(format) => block_on(status::run(format)),
        Command::Dlq(dlq) => block_on(dlq.run()),
        Command::Pause(pause) => block_on(pause.run()),
        Command::Brake(brake) => block_on(brake.run()),
        Command::Extract(extract) => block_on(extract.run()),
        Command::Resume => block_on(pause::resume()),
        Command::Report(report) => block_on(report.run()),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "lapse", &mut script);
            say(String::from_utf8_lossy(&script));
            Ok(())
        }
        Command::Init(init) => block_on(init.run()),
        Command::Plan(plan) => block_on(plan.run()),
        Command::Rehearse(rehearse) => block_on(rehearse.run()),
        Command::Search(search) => block_on(search.run()),
        Command::Explain(explain) => block_on(explain.run()),
        Command::Graph(graph) => block_on(graph.run()),
        Command::Setup(setup) => block_on(setup.run()),
        Command::Check(check) => block_on(check.run()),
        Command::Preflight(preflight) => block_on(preflight.run()),
        Command::Run { no_scheduler } => {
            let mut all = roles::all().to_vec();
            all.retain(|role| !no_scheduler || role.name() != roles::SCHEDULER.name());
            lapse_workers::serve(&all)
        }
        Command::Object(object) => block_on(object.run()),
        Command::Receipt(receipt) => block_on(receipt.run()),
        Command::Verify(verify) => block_on(verify.run()),
        Command::Keygen(keygen) => keygen.run(),
        Command::Audit(audit) => block_on(audit.run()),
        Command::Export => block_on(backup::export()),
        Command::Reapply(reapply) => block_on(reapply.run()),
        Command::Job(job) => block_on(job.run()),
        Command::Hold(hold) => block_on(hold.run()),
        Command::Request(request) => block_on(request.run()),
        Command::Erasure(erasure) => block_on(erasure.run()),
        Command::Policy(policy) => block_on(policy.run()),
        Command::Send(send) => block_on(send.run()),
        Command::Blocker(blocker) => block_on(blocker.run()),
    })
}

fn block_on(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    let outcome = tokio::runtime::Runtime::new()?.block_on(command);
    progress::clear();
    outcome
}

//! `lapse job`.

use std::time::Duration;

use anyhow::{Result, ensure};
use chrono::Utc;
use lapse_events::outgoing::Counts;
use lapse_events::{Id, Identity, Structured};
use lapse_ledger::runs::{self, Listed};
use lapse_ledger::{Ledger, Patience};
use lapse_policy::printable;
use lapse_rulebook::Rulebook;
use lapse_workers::{settings, status};
use serde_json::json;
use uuid::Uuid;

use super::send::{SOURCE, publish};
use crate::common::inputs::{begin, ledger, require_job};
use crate::common::output::{Format, Listing, cells, minute, or_dash, say, time};
use crate::common::progress;

#[derive(clap::Subcommand)]
#[command(after_help = "Example:\n  lapse job run purge-chat-history --wait")]
pub(crate) enum Job {
    /// List the jobs, each with its last run and its next slot
    List(Format),
    /// Start a job now, whatever its schedule
    Run {
        name: String,
        /// Wait for the run to end, and print its counts; exits 1 if it fails
        #[arg(long)]
        wait: bool,
        #[command(flatten)]
        format: Format,
    },
    /// List runs, newest first, with their counts and policy versions
    History {
        /// Only this job's
        name: Option<String>,
        #[command(flatten)]
        listing: Listing,
    },
}

pub(crate) const HEADINGS: [&str; 5] = ["job", "schedule", "next (utc)", "last (utc)", "state"];

pub(crate) fn line(job: &status::Job) -> [String; 5] {
    let last = job.last_run.as_ref();
    let started = or_dash(last.map(|run| minute(run.started_at)));
    let state = or_dash(last.map(|run| &run.state));
    cells![job.job, job.schedule, or_dash(job.next_slot.map(minute)), started, state]
}

impl Job {
    pub(crate) async fn run(self) -> Result<()> {
        match self {
            Self::List(format) => {
                let mut tx = begin().await?;
                let policy = Rulebook::load(&mut tx).await?.policy;
                format.list(&status::jobs(&mut tx, &policy).await?, HEADINGS, line)
            }
            Self::Run { name, wait, format } => start(&name, wait, format).await,
            Self::History { name, listing: Listing { limit, format } } => {
                let mut tx = begin().await?;
                let runs = runs::history(&mut tx, name.as_deref(), None, limit.into()).await?;
                if let Some(name) = name.filter(|_| runs.is_empty()) {
                    require_job(&Rulebook::load(&mut tx).await?, &name)?;
                }
                print_runs(&runs, format)
            }
        }
    }
}

fn print_runs(runs: &[Listed], format: Format) -> Result<()> {
    let headings =
        ["started", "job", "state", "policy", "deleted", "anonymized", "detached", "detail"];
    format.list(runs, headings, |run| {
        let Counts { deleted, anonymized, detached } = run.total;
        let (started, policy) = (time(run.started_at), or_dash(run.policy_version));
        let detail = run.detail.as_deref().unwrap_or_default();
        cells![started, run.job, run.state, policy, deleted, anonymized, detached, detail]
    })
}

async fn start(job: &str, wait: bool, format: Format) -> Result<()> {
    let (broker, ledger) = (settings::broker()?, ledger().await?);
    require_job(&Rulebook::load(&mut ledger.begin(Patience::Long).await?).await?, job)?;
    let id = Uuid::now_v7().to_string();
    let data = &json!({ "job": job, "namespace": broker.names.namespace() });
    let event =
        Structured { id: &id, source: SOURCE, event_type: "timer.fired", time: Utc::now(), data };
    publish(broker, event.event_type, &id, event.to_json()).await?;
    if !wait {
        return format.either(&json!({ "job": job, "event_id": id }), || {
            say(format!("Started {}. See `lapse job history`.", printable(job)));
        });
    }
    let new_id = |text: &str| Id::new(text).map_err(anyhow::Error::msg);
    let timer = Identity { source: new_id(SOURCE)?, id: new_id(&id)? };
    let run = await_end(&ledger, &timer, job).await?;
    print_runs(std::slice::from_ref(&run), format)?;
    ensure!(run.state != "failed", "the run failed");
    Ok(())
}

async fn await_end(ledger: &Ledger, timer: &Identity, job: &str) -> Result<Listed> {
    let mut told = None;
    progress::spinner("Running");
    loop {
        tokio::time::sleep(Duration::from_millis(200)).await;
        let mut tx = ledger.begin(Patience::Long).await?;
        let run = match runs::of_timer(&mut tx, timer, job).await? {
            Some(id) => runs::history(&mut tx, None, Some(id), 1).await?.pop(),
            None => None,
        };
        let cause = match run {
            Some(run) if run.finished_at.is_some() => return Ok(run),
            Some(run) => run.detail,
            None => Some("the timers worker".to_owned()),
        };
        if let Some(cause) = cause.filter(|cause| told.as_ref() != Some(cause)) {
            progress::clear();
            eprintln!("Waiting for {}.", printable(told.insert(cause)));
            progress::spinner("Running");
        }
    }
}

//! `lapse report`: one HTML page with no scripts. The template escapes every value.

mod chart;
mod map;
mod table;
mod timeliness;

use std::path::PathBuf;

use anyhow::Result;
use askama::Template;
use chrono::{DateTime, Utc};
use lapse_inspector::audit;
use lapse_ledger::requests::{self, Filter};
use lapse_ledger::{Tx, evidence, holds, overrides, runs};
use lapse_policy::{Lifetime, Policy, printable};
use lapse_rulebook::Rulebook;
use lapse_workers::status::Status;

use self::table::{Table, table};
use crate::adopt::graph;
use crate::common::inputs::begin;
use crate::common::output::{cells, deliver, minute, or_dash};
use crate::common::progress;
use crate::common::wording::{self, MOST_LISTED, joined};
use crate::operate::request;

const MOST_REQUESTS: usize = 500;
const MOST_RUNS: i64 = 50;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  lapse report --output report.html")]
pub(crate) struct Report {
    /// Where the page goes [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
}

#[derive(Template)]
#[template(path = "report.html")]
struct Page {
    made_at: String,
    status: Status,
    evidence: evidence::Anchor,
    overdue_rows: i64,
    ages: Vec<Age>,
    chart: chart::Chart,
    requests: Table,
    erasures: timeliness::Erasures,
    troubled_jobs: Table,
    at_brake: i64,
    holds: Table,
    schedule: Table,
    runs: Table,
    map: map::Map,
}

/// A dataset's oldest row against its limit.
struct Age {
    dataset: String,
    limit: String,
    oldest: String,
    /// The age as a percentage of the limit. The bar has room for 150.
    percent: i64,
    overdue: i64,
    verdict: String,
}

impl Report {
    pub(crate) async fn run(self) -> Result<()> {
        progress::spinner("Reading the ledger and the tables");
        let html = Page::read(&mut begin().await?).await?.render()?;
        deliver(&html, self.output.as_deref())
    }
}

impl Page {
    async fn read(tx: &mut Tx) -> Result<Self> {
        tx.only_read().await?;
        let (rulebook, now) = (Rulebook::load(tx).await?, tx.now().await?);
        let (policy, ages) = (&rulebook.policy, ages(tx, &rulebook, now).await?);
        let status = Status::read(tx, &rulebook).await?;
        Ok(Self {
            made_at: minute(now),
            troubled_jobs: timeliness::troubled_jobs(&status),
            erasures: timeliness::Erasures::read(tx, policy, now).await?,
            at_brake: status.at_brake.iter().map(|(_, count)| count).sum(),
            status,
            evidence: evidence::head(tx).await?,
            overdue_rows: ages.iter().map(|age| age.overdue).sum(),
            ages,
            chart: chart::Chart::read(tx, now).await?,
            requests: open_requests(tx, policy).await?,
            holds: holds(tx, policy).await?,
            schedule: schedule(policy),
            runs: latest_runs(tx).await?,
            map: map::Map::of(policy),
        })
    }
}

async fn ages(tx: &mut Tx, rulebook: &Rulebook, now: DateTime<Utc>) -> Result<Vec<Age>> {
    let (findings, mut ages) = (audit::past_period(tx, rulebook).await?, Vec::new());
    for (name, dataset) in &rulebook.policy.datasets {
        let retention = dataset.delete_after.as_ref().or(dataset.anonymize_after.as_ref());
        let Some(retention) = retention else { continue };
        let period = rulebook.policy.period(retention);
        let oldest = audit::oldest(tx, rulebook, name).await?;
        let own = findings.iter().filter(|finding| finding.place == *name);
        let overdue = own.map(|finding| finding.count).sum();
        let percent = period.zip(oldest).map_or(0, |(period, oldest)| {
            let limit = period.fewest_seconds().max(1) as i64;
            ((now - oldest).num_seconds().saturating_mul(100) / limit).clamp(0, 150)
        });
        let verdict = match (overdue, oldest) {
            (1.., _) => format!("{overdue} overdue"),
            (_, None) if dataset.expire_if.is_some() => {
                "no dated row meets the condition".to_owned()
            }
            (_, None) => "no dated rows".to_owned(),
            _ if percent >= 100 => {
                "older rows are held, kept by a rule, or await the next run".to_owned()
            }
            _ => "within its limit".to_owned(),
        };
        let verb = if dataset.delete_after.is_some() { "" } else { ", anonymized" };
        let limit = printable(&format!("{}{}{verb}", Lifetime(period), dataset.terms_of_periods()));
        let oldest = or_dash(oldest.map(|time| time.date_naive()));
        ages.push(Age { dataset: printable(name), limit, oldest, percent, overdue, verdict });
    }
    Ok(ages)
}

async fn latest_runs(tx: &mut Tx) -> Result<Table> {
    let rows = runs::history(tx, None, None, MOST_RUNS).await?.into_iter().map(|run| {
        let deleted = run.total.deleted;
        let rewritten = run.total.anonymized + run.total.detached;
        let (policy, detail) = (or_dash(run.policy_version), run.detail.unwrap_or_default());
        cells![minute(run.started_at), run.job, run.state, deleted, rewritten, policy, detail]
    });
    Ok(table(["Started", "Job", "State", "Deleted", "Rewritten", "Policy", "Detail"], rows))
}

async fn open_requests(tx: &mut Tx, policy: &Policy) -> Result<Table> {
    let states =
        ["scheduled", "open", "overdue", "unconfirmed", "deferred", "failed"].map(str::to_owned);
    let mut rows = Vec::new();
    for request in requests::list(tx, Filter { states: &states, ..Filter::default() }).await? {
        let is_workspaces =
            request.due_at.is_some() && request.subject.parts().0.starts_with("workspace");
        let root = policy.workspace.as_ref().filter(|_| is_workspaces).unwrap_or(&policy.account);
        let deadline = root.deadline.after(request.due_at.unwrap_or(request.received_at));
        let (subject, due) = (request::subject(&request), or_dash(request.due_at.map(minute)));
        let received = minute(request.received_at);
        rows.push([subject, minute(deadline), request.event_type, received, due, request.state]);
    }
    rows.sort_by(|one, other| (&one[1], one).cmp(&(&other[1], other)));
    if rows.len() > MOST_REQUESTS {
        let rest = rows.split_off(MOST_REQUESTS).len();
        rows.push(cells![format!("and {rest} later"), "", "", "", "", ""]);
    }
    Ok(table(["Subject", "Deadline", "Request", "Received", "Grace ends", "State"], rows))
}

async fn holds(tx: &mut Tx, policy: &Policy) -> Result<Table> {
    let held = holds::list(tx, None, false).await?.into_iter().map(|held| {
        let scope = wording::scope(&held.scope, Some(policy), MOST_LISTED);
        cells![held.hold_id, "legal hold", scope, minute(held.applied_at), or_dash(held.reason)]
    });
    let in_force = overrides::list(tx).await?.into_iter().filter(|order| order.is_in_force());
    let ordered = in_force.filter_map(|order| {
        let terms = order.terms?;
        let kind = format!("court order: {} {}", terms.kind.as_str(), terms.period);
        let scope = wording::scope(&terms.scope, Some(policy), MOST_LISTED);
        let since = or_dash(order.ordered_at.map(minute));
        Some([order.override_id, kind, scope, since, or_dash(order.reference)])
    });
    Ok(table(["Id", "Kind", "Covers", "Since", "Reason"], held.chain(ordered)))
}

fn schedule(policy: &Policy) -> Table {
    let row = |(name, dataset): (&String, &lapse_policy::Dataset)| {
        let jobs = policy.jobs.iter().filter(|(_, job)| {
            job.delete.contains(name) || job.anonymize.contains(name) || job.sweep.contains(name)
        });
        let jobs = joined(jobs.map(|(name, job)| format!("{name} ({})", job.schedule)), ", ");
        let rules = graph::rules(policy, name).join("; ");
        let roles = joined(dataset.deletable_by.iter().map(|role| role.as_str()), ", ");
        cells![name, if rules.is_empty() { "no period of its own" } else { &rules }, jobs, roles]
    };
    table(["Dataset", "Rule", "Jobs", "Deleted on request of"], policy.datasets.iter().map(row))
}

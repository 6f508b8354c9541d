//! How things stand, for `lapse status`, the metrics and the report.

use chrono::{DateTime, Utc};
use lapse_ledger::backlog::{self, Backlog};
use lapse_ledger::blockers::{self, Blocker};
use lapse_ledger::pause::{self, Pause};
use lapse_ledger::runs::{self, Listed, Wait};
use lapse_ledger::{Tx, brake, policies, requests};
use lapse_policy::{Policy, Problem};
use lapse_rulebook::{Error, Rulebook};
use lapse_witness::warnings;
use serde::Serialize;

#[derive(Serialize)]
pub struct Status {
    pub policy_version: i32,
    /// Until then, the rows that only this version makes due stay.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub policy_waits_until: Option<DateTime<Utc>>,
    pub pause: Option<Pause>,
    pub blockers: Vec<Blocker>,
    pub jobs: Vec<Job>,
    #[serde(flatten)]
    pub backlog: Backlog,
    /// Erasures and requests that are open past their deadline.
    pub overdue: Vec<String>,
    /// What unfinished runs wait for, each with how many do.
    pub waiting: Vec<(Wait, i64)>,
    /// Where the policy in force doesn't fit the database, and its open warnings.
    pub policy_problems: Vec<PolicyProblem>,
    /// For each kind of subject, how many wait at the brake. `lapse status` shows this apart.
    #[serde(skip)]
    pub at_brake: Vec<(String, i64)>,
}

#[derive(Serialize)]
pub struct PolicyProblem {
    pub message: String,
    pub is_error: bool,
    /// Nobody is called erased while it is open.
    pub withholds_erased: bool,
}

#[derive(Serialize)]
pub struct Job {
    pub job: String,
    pub schedule: String,
    pub next_slot: Option<DateTime<Utc>>,
    pub last_run: Option<Listed>,
    /// Since the first slot that no run has begun for, or 0.
    pub late_seconds: i64,
}

impl Job {
    pub fn has_failed(&self) -> bool {
        self.last_run.as_ref().is_some_and(|run| run.state == "failed")
    }
}

impl Status {
    pub async fn read(tx: &mut Tx, rulebook: &Rulebook) -> Result<Self, Error> {
        let (policy_version, policy) = (rulebook.version, &rulebook.policy);
        let problem = |problem: Problem| PolicyProblem {
            is_error: problem.is_error(),
            withholds_erased: problem.concern().may_leave_data(),
            message: problem.message,
        };
        let mut overdue = Vec::new();
        for (kind, root) in policy.roots() {
            let late = requests::overdue(tx, kind, &root.deadline.to_string()).await?;
            overdue.extend(late.into_iter().map(|(name, _)| name));
        }
        Ok(Self {
            policy_version,
            policy_waits_until: rulebook.waits_until(),
            pause: pause::current(tx).await?,
            blockers: blockers::open(tx).await?,
            jobs: jobs(tx, policy).await?,
            backlog: backlog::read(tx).await?,
            overdue,
            policy_problems: warnings::open(tx, rulebook).await?.into_iter().map(problem).collect(),
            at_brake: brake::counts(tx).await?,
            waiting: backlog::waiting_runs(tx).await?,
        })
    }
}

pub async fn jobs(tx: &mut Tx, policy: &Policy) -> Result<Vec<Job>, Error> {
    let (now, mut jobs) = (tx.now().await?, Vec::new());
    let stored_at = policies::history(tx).await?.last().map_or(now, |version| version.created_at);
    for (name, job) in &policy.jobs {
        let last_run = runs::history(tx, Some(name), None, 1).await?.pop();
        let owed =
            job.schedule.next_slot(last_run.as_ref().map_or(stored_at, |run| run.started_at));
        jobs.push(Job {
            job: name.clone(),
            schedule: job.schedule.to_string(),
            next_slot: job.schedule.next_slot(now),
            last_run,
            late_seconds: owed.map_or(0, |slot| (now - slot).num_seconds().max(0)),
        });
    }
    Ok(jobs)
}

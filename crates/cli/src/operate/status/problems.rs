//! What needs a person, the most pressing first, and each kind of trouble once.

mod stalls;

use std::collections::BTreeMap;

use anyhow::Result;
use lapse_broker::QueueState;
use lapse_events::Worker;
use lapse_ledger::Tx;
use lapse_ledger::health::{self, Health};
use lapse_ledger::runs::Wait;
use lapse_ledger::stops::{self, Stop};
use lapse_policy::Policy;
use lapse_rulebook::Rulebook;
use lapse_workers::status::{Job, PolicyProblem, Status};
use serde::Serialize;

use crate::common::output::time;
use crate::common::wording::{self, MOST_LISTED, some_of};

/// These two limits match the alert rules.
const MISSED_AFTER_SECONDS: i64 = 3600;
const STUCK_AFTER_SECONDS: f64 = 60.0;
const MOST_STOPS: i64 = 1000;
const MOST_OF_A_KIND: usize = 10;

#[derive(Serialize)]
pub(super) struct Problem {
    pub(super) what: String,
    pub(super) fix: String,
    #[serde(skip)]
    need: Need,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Need {
    /// A server can't be read, so other problems may be hidden.
    Connection,
    /// No retry and no restart ends it.
    Decision,
    Repair,
    /// It often ends by itself, or when a more pressing problem is fixed.
    Watch,
}

pub(super) struct LedgerState {
    pub(super) status: Status,
    pub(super) health: Health,
    stops: Vec<Stop>,
    policy: Policy,
    /// The datasets whose guard is missing.
    unguarded: Vec<String>,
}

struct Problems(Vec<Problem>);

pub(crate) fn is_late(job: &Job) -> bool {
    !job.has_failed() && job.late_seconds > MISSED_AFTER_SECONDS
}

pub(crate) fn last_detail(job: &Job) -> &str {
    job.last_run.as_ref().and_then(|run| run.detail.as_deref()).unwrap_or_default()
}

impl LedgerState {
    pub(super) async fn read(tx: &mut Tx) -> Result<Self> {
        let rulebook = Rulebook::load(tx).await?;
        let status = Status::read(tx, &rulebook).await?;
        Ok(Self {
            status,
            health: health::read(tx).await?,
            stops: stops::list(tx, MOST_STOPS).await?,
            unguarded: rulebook.unguarded().into_iter().map(str::to_owned).collect(),
            policy: rulebook.policy,
        })
    }
}

pub(super) fn of(
    ledger: &Result<LedgerState>,
    queues: &Result<Vec<QueueState>, lapse_broker::Error>,
) -> Vec<Problem> {
    let mut all = Problems(Vec::new());
    match ledger {
        Ok(ledger) => {
            all.decisions(ledger);
            all.policy(&ledger.status.policy_problems);
            all.jobs(&ledger.status.jobs);
            all.delays(ledger);
            all.stalls(&ledger.health, queues.as_deref().unwrap_or_default());
        }
        Err(error) => {
            let what = format!("the ledger can't be read: {error:#}");
            all.note(Need::Connection, what, "check DATABASE_URL and PostgreSQL");
        }
    }
    match queues {
        Ok(queues) => queues.iter().for_each(|state| all.queue(state)),
        Err(error) => {
            let what = format!("the queues can't be read: {error}");
            all.note(Need::Connection, what, "check AMQP_URL and RabbitMQ");
        }
    }
    all.0.sort_by_key(|problem| problem.need);
    all.0
}

/// The names that go with each cause.
fn by_cause<'c>(
    items: impl Iterator<Item = (&'c str, String)>,
) -> impl Iterator<Item = (&'c str, Vec<String>)> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    items.for_each(|(cause, name)| groups.entry(cause).or_default().push(name));
    groups.into_iter().take(MOST_OF_A_KIND)
}

impl Problems {
    fn note(&mut self, need: Need, what: String, fix: impl Into<String>) {
        self.0.push(Problem { what, fix: fix.into(), need });
    }

    fn decisions(&mut self, LedgerState { status, stops, policy, unguarded, .. }: &LedgerState) {
        if !unguarded.is_empty() {
            let names = some_of(unguarded, MOST_LISTED);
            let what = format!(
                "the guard is missing on {names}, so the application can destroy held rows"
            );
            self.note(Need::Decision, what, "lapse setup --policy FILE");
        }
        let Status { at_brake, blockers, .. } = status;
        for (kind, count) in at_brake.iter().filter(|(_, count)| *count > 0) {
            let what = format!("the brake is applied: {count} {kind}(s) wait to be erased");
            let fix = "lapse brake list, then lapse brake cancel or lapse brake release";
            self.note(Need::Decision, what, fix);
        }
        if let Some(pause) = &status.pause {
            let reason =
                pause.reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default();
            let what = format!("deletion is paused since {}{reason}", time(pause.since));
            self.note(Need::Decision, what, "lapse resume");
        }
        let (narrow, wide): (Vec<_>, Vec<_>) = blockers.iter().partition(|found| found.is_narrowed);
        for blocker in wide.into_iter().chain(narrow).take(MOST_OF_A_KIND) {
            let blocks = wording::blocked(blocker, Some(policy));
            if blocker.is_retried {
                let what = format!(
                    "a {} that is being retried blocks {blocks}: {}",
                    blocker.routing_key, blocker.reason
                );
                self.note(
                    Need::Watch,
                    what,
                    "end the application's long transaction, or read the log of lapse-holds",
                );
                continue;
            }
            self.note(
                Need::Decision,
                format!("a dead {} blocks {blocks}: {}", blocker.routing_key, blocker.reason),
                format!("lapse dlq replay --id ID --body FILE, or lapse dlq discard, or lapse blocker dismiss {} --reason TEXT", blocker.id),
            );
        }
        let stopped =
            stops.iter().map(|stop| (&*stop.reason, format!("{} {}", stop.kind, stop.id)));
        for (reason, names) in by_cause(stopped) {
            let verb = if names.len() == 1 { "is" } else { "are" };
            let (reason, lines) = reason.split_once('\n').unwrap_or((reason, ""));
            let what = format!("{} {verb} stopped: {reason}", some_of(&names, MOST_LISTED));
            let fix = format!("mend that, and run its job; `lapse erasure list` has all\n{lines}")
                .trim_end()
                .to_owned();
            self.note(Need::Decision, what, fix);
        }
        if let count @ 1.. = status.backlog.unconfirmed_requests {
            let fix = "lapse request list --state unconfirmed, then lapse request confirm ID";
            self.note(Need::Decision, format!("{count} request(s) need confirming"), fix);
        }
    }

    fn policy(&mut self, problems: &[PolicyProblem]) {
        let mut problems = Vec::from_iter(problems);
        problems.sort_by_key(|problem| (!problem.withholds_erased, !problem.is_error));
        let (listed, rest) = problems.split_at(problems.len().min(MOST_OF_A_KIND));
        for PolicyProblem { message, is_error, withholds_erased } in listed {
            let what = match (withholds_erased, is_error) {
                (true, _) => format!("nobody is called erased, since {message}"),
                (_, true) => format!("the policy doesn't fit the database: {message}"),
                _ => format!("the policy has an open warning: {message}"),
            };
            self.note(
                Need::Decision,
                what,
                "lapse init --update FILE, lapse check --strict FILE, then lapse setup",
            );
        }
        if !rest.is_empty() {
            self.note(
                Need::Decision,
                format!("the policy has {} more problem(s)", rest.len()),
                "lapse check FILE",
            );
        }
    }

    fn jobs(&mut self, jobs: &[Job]) {
        let rerun = |names: &[String]| {
            let more = if names.len() > 1 { ", and so on" } else { "" };
            format!("lapse job run {} --wait{more}", names[0])
        };
        let failed = jobs.iter().filter(|job| job.has_failed());
        for (cause, names) in by_cause(failed.map(|job| (last_detail(job), job.job.clone()))) {
            let noun = if names.len() == 1 { "job" } else { "jobs" };
            let what = format!("the {noun} {} failed: {cause}", some_of(&names, MOST_LISTED));
            let fix =
                format!("mend that, then lapse dlq replay --queue timers, or {}", rerun(&names));
            self.note(Need::Repair, what, fix);
        }
        let late = Vec::from_iter(jobs.iter().filter(|job| is_late(job)));
        let Some(hours) = late.iter().map(|job| job.late_seconds / 3600).max() else { return };
        let names = Vec::from_iter(late.iter().map(|job| job.job.clone()));
        let listed = some_of(&names, 2);
        let what = match names.len() {
            1 => format!("the job {listed} is {hours} hour(s) late"),
            count => format!("{count} jobs are up to {hours} hour(s) late: {listed}"),
        };
        self.note(Need::Watch, what, format!("start lapse-scheduler, or {}", rerun(&names)));
    }

    fn delays(&mut self, LedgerState { status, health, .. }: &LedgerState) {
        for (waiting, fix) in [
            (Wait::HoldsWorker, "start lapse-holds, or read its log"),
            (Wait::Journal, "read the log of lapse-holds"),
            (Wait::Clock, "set the clock that is wrong"),
            (
                Wait::Policy,
                "run `lapse setup` with the file that lapse-timers has, or `helm upgrade`",
            ),
            (Wait::Lock, "end the application's long transaction: see pg_stat_activity"),
            (Wait::Replica, "see pg_stat_replication; Lapse's role needs pg_read_all_stats"),
            (Wait::Redis, "check REDIS_URL and Redis"),
        ] {
            if let Some((_, runs)) = status.waiting.iter().find(|(cause, _)| *cause == waiting) {
                let mut what = format!("{runs} run(s) wait for {}", waiting.in_words());
                if waiting == Wait::Lock && !health.locked.is_empty() {
                    what += &format!(": {}", some_of(&health.locked, MOST_LISTED));
                }
                self.note(Need::Watch, what, fix);
            }
        }
        let backlog = &status.backlog;
        let refused: i64 = health.refused.iter().map(|(_, count)| count).sum();
        let stuck = if backlog.outbox_lag_seconds > STUCK_AFTER_SECONDS {
            backlog.outbox - refused
        } else {
            0
        };
        for (count, what, fix) in [
            (
                status.overdue.len() as i64,
                "erasure(s) or request(s) are overdue",
                "lapse request list --state overdue --state scheduled --state open --state failed",
            ),
            (backlog.failing_objects, "object(s) can't be removed", "lapse object list"),
            (stuck, "message(s) are stuck in the outbox", "start any worker, or read its log"),
        ] {
            if count > 0 {
                self.note(Need::Repair, format!("{count} {what}"), fix);
            }
        }
    }

    fn queue(&mut self, QueueState { queue, ready, dead, consumers, .. }: &QueueState) {
        // A platform that sends no mail needs no notifier.
        if *consumers == 0 && (*ready > 0 || *queue != Worker::Notifier.as_str()) {
            let blocks =
                if *queue == Worker::Holds.as_str() { ", so all deletion waits" } else { "" };
            let what = format!("nobody consumes the {queue} queue{blocks}");
            self.note(Need::Repair, what, format!("start lapse-{queue}"));
        }
        if *dead > 0 {
            let what = format!("{dead} dead letter(s) of {queue}");
            self.note(Need::Decision, what, format!("lapse dlq list --queue {queue}"));
        }
    }
}

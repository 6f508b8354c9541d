//! `lapse status`.

use anyhow::bail;
use lapse_broker::QueueState;
use lapse_eraser::Waiting;
use lapse_events::Worker;
use lapse_ledger::backlog::Backlog;
use lapse_ledger::stops::{self, Stop};
use lapse_policy::printable;
use lapse_workers::settings;
use lapse_workers::status::Status;
use serde::Serialize;
use serde_json::json;

use super::job;
use crate::common::inputs::begin;
use crate::common::output::{Format, cells, print_fields, print_headed, say, time};

/// As in the alert rules.
const MISSED_AFTER_SECONDS: i64 = 3600;
const STUCK_AFTER_SECONDS: f64 = 60.0;
const MOST_STOPS: i64 = 10;

#[derive(Serialize)]
struct Problem {
    what: String,
    fix: String,
}

/// Reports on either server even while the other is away.
pub(crate) async fn run(format: Format) -> anyhow::Result<()> {
    let (_, broker) = (settings::address()?, settings::broker()?);
    let status = async {
        let mut tx = begin().await?;
        anyhow::Ok((Status::read(&mut tx).await?, stops::list(&mut tx, MOST_STOPS).await?))
    };
    let (status, queues) = tokio::join!(status, broker.queue_states());
    let mut problems = Vec::new();
    let mut note = |what: String, fix: &str| problems.push(Problem { what, fix: fix.to_owned() });
    match &status {
        Ok((status, stopped)) => {
            in_ledger(status, &mut note);
            for Stop { kind, id, reason, .. } in stopped {
                note(
                    format!("{kind} {id} is stopped: {reason}"),
                    "mend that, and run its job; `lapse erasure list` has all",
                );
            }
        }
        Err(error) => note(
            format!("the ledger can't be read: {error:#}"),
            "check DATABASE_URL and PostgreSQL",
        ),
    }
    match &queues {
        Ok(queues) => queues.iter().for_each(|state| in_queue(state, &mut note)),
        Err(error) => {
            note(format!("the queues can't be read: {error}"), "check AMQP_URL and RabbitMQ")
        }
    }
    let (status, queues) = (status.ok().map(|(status, _)| status), queues.ok());
    format.either(&json!({ "problems": problems, "queues": queues, "ledger": status }), || {
        for Problem { what, fix } in &problems {
            say(format!("! {}\n  {}", printable(what), printable(fix)));
        }
        say(if problems.is_empty() { "Nothing needs a person.\n" } else { "" });
        queues.iter().for_each(|queues| print_queues(queues));
        status.iter().for_each(print_ledger);
    })?;
    if !problems.is_empty() {
        bail!("{} thing(s) need a person", problems.len());
    }
    Ok(())
}

fn in_queue(state: &QueueState, note: &mut impl FnMut(String, &str)) {
    let QueueState { queue, ready, dead, consumers, .. } = state;
    // A platform that sends no mail needs no notifier.
    if *consumers == 0 && (*ready > 0 || *queue != Worker::Notifier.as_str()) {
        let blocks = if *queue == Worker::Holds.as_str() { ", so all deletion waits" } else { "" };
        note(format!("nobody consumes the {queue} queue{blocks}"), &format!("start lapse-{queue}"));
    }
    if *dead > 0 {
        let what = format!("{dead} dead letter(s) of {queue}");
        note(what, &format!("lapse dlq list --queue {queue}"));
    }
}

fn in_ledger(status: &Status, note: &mut impl FnMut(String, &str)) {
    if let Some(pause) = &status.pause {
        let reason = pause.reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default();
        note(format!("deletion is paused since {}{reason}", time(pause.since)), "lapse resume");
    }
    for blocker in status.blockers.iter().take(10) {
        let blocks = if blocker.is_narrowed { "its own subject" } else { "all deletion" };
        note(
            format!("a dead {} blocks {blocks}: {}", blocker.routing_key, blocker.reason),
            &format!(
                "lapse dlq replay --id ID --body FILE, or lapse dlq discard, or lapse blocker dismiss {} --reason TEXT",
                blocker.id
            ),
        );
    }
    for job in &status.jobs {
        let (name, rerun) = (&job.job, format!("lapse job run {} --wait", job.job));
        if let Some(run) = job.last_run.as_ref().filter(|_| job.has_failed()) {
            let cause = run.detail.as_deref().unwrap_or_default();
            let what = format!("the job {name} failed: {cause}");
            note(what, &format!("mend that, then lapse dlq replay --queue timers, or {rerun}"));
        } else if job.late_seconds > MISSED_AFTER_SECONDS {
            let what = format!("the job {name} is {} hour(s) late", job.late_seconds / 3600);
            note(what, &format!("start lapse-scheduler, or {rerun}"));
        }
    }
    for (waiting, fix) in [
        (Waiting::HoldsWorker, "start lapse-holds, or read its log"),
        (Waiting::Lock, "end the application's long transaction: see pg_stat_activity"),
        (Waiting::Replica, "see pg_stat_replication; Lapse's role needs pg_read_all_stats"),
        (Waiting::Redis, "check REDIS_URL and Redis"),
    ] {
        if let Some((cause, runs)) =
            status.waiting.iter().find(|(cause, _)| cause == waiting.cause())
        {
            note(format!("{runs} run(s) wait for {cause}"), fix);
        }
    }
    let backlog = &status.backlog;
    for (count, what, fix) in [
        (
            status.overdue.len() as i64,
            "erasure(s) or request(s) are overdue",
            "lapse request list --state overdue --state scheduled --state open --state failed",
        ),
        (
            backlog.unconfirmed_requests,
            "request(s) need confirming",
            "lapse request list --state unconfirmed, then lapse request confirm ID",
        ),
        (backlog.failing_objects, "object(s) can't be removed", "lapse object list"),
        (
            if backlog.outbox_lag_seconds > STUCK_AFTER_SECONDS { backlog.outbox } else { 0 },
            "message(s) are stuck in the outbox",
            "start any worker, or read its log",
        ),
    ] {
        if count > 0 {
            note(format!("{count} {what}"), fix);
        }
    }
}

fn print_queues(queues: &[QueueState]) {
    let row = |state: &QueueState| {
        cells![state.queue, state.ready, state.retrying, state.dead, state.consumers]
    };
    print_headed(["queue", "ready", "retrying", "dead", "consumers"], queues.iter().map(row));
    say("");
}

fn print_ledger(status: &Status) {
    let backlog = &status.backlog;
    print_headed(job::HEADINGS, status.jobs.iter().map(job::line));
    say("");
    let Backlog { scheduled_erasures: scheduled, open_erasures: open, deferred, .. } = backlog;
    let overdue = status.overdue.len();
    let erasures = format!(
        "{scheduled} scheduled, {open} open, {deferred} deferred by holds, {overdue} overdue"
    );
    let outbox =
        format!("{} message(s), {:.0} s behind", backlog.outbox, backlog.outbox_lag_seconds);
    print_fields([
        ("policy", Some(format!("version {}", status.policy_version))),
        ("erasures", Some(erasures)),
        ("outbox", Some(outbox)),
        ("objects", Some(format!("{} waiting", backlog.objects))),
    ]);
}

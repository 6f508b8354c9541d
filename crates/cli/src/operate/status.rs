//! `lapse status`.

mod problems;

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use lapse_broker::QueueState;
use lapse_ledger::backlog::Backlog;
use lapse_policy::printable;
use lapse_workers::settings;
use lapse_workers::status::Status;
use serde_json::json;

use self::problems::{LedgerState, Problem};
pub(crate) use self::problems::{is_late, last_detail};
use super::job;
use crate::common::inputs::begin;
use crate::common::output::{Format, cells, print_fields, print_headed, say, say_wrapped, time};

/// Reports on either server even while the other is away.
pub(crate) async fn run(format: Format) -> Result<()> {
    let (_, broker) = (settings::database()?, settings::broker()?);
    let (ledger, queues) =
        tokio::join!(async { LedgerState::read(&mut begin().await?).await }, broker.queue_states());
    let problems = problems::of(&ledger, &queues);
    let queues = queues.ok();
    let (status, health) = ledger.ok().map(|own| (own.status, own.health)).unzip();
    let at_brake = status.as_ref().map(|own| BTreeMap::from_iter(own.at_brake.clone()));
    let whole = json!({ "problems": problems, "queues": queues, "ledger": status, "brake": at_brake, "health": health });
    format.either(&whole, || {
        for Problem { what, fix, .. } in &problems {
            say_wrapped(what, ["! ", "  "]);
            let (first, lines) = fix.split_once('\n').unwrap_or((fix, ""));
            say_wrapped(first, ["  ", "  "]);
            // They are for the policy, and wrapping would break them.
            lines.lines().for_each(|line| say(format!("    {}", printable(line))));
        }
        say(if problems.is_empty() { "Nothing needs a person.\n" } else { "" });
        queues.iter().for_each(|queues| print_queues(queues));
        status.iter().for_each(|status| print_ledger(status, problems.is_empty()));
    })?;
    ensure!(problems.is_empty(), "{} thing(s) need a person", problems.len());
    Ok(())
}

fn print_queues(queues: &[QueueState]) {
    let row = |state: &QueueState| {
        cells![state.queue, state.ready, state.retrying, state.dead, state.consumers]
    };
    print_headed(["queue", "ready", "retrying", "dead", "consumers"], queues.iter().map(row));
    say("");
}

/// A long table of jobs would push the problems off the screen.
fn print_ledger(status: &Status, has_room: bool) {
    let backlog = &status.backlog;
    if has_room {
        print_headed(job::HEADINGS, status.jobs.iter().map(job::line));
        say("");
    }
    let Backlog { scheduled_erasures: scheduled, open_erasures: open, deferred, .. } = backlog;
    let overdue = status.overdue.len();
    let erasures = format!(
        "{scheduled} scheduled, {open} open, {deferred} deferred by holds, {overdue} overdue"
    );
    let outbox =
        format!("{} message(s), {:.0} s behind", backlog.outbox, backlog.outbox_lag_seconds);
    let wait = status
        .policy_waits_until
        .map(time)
        .map(|end| format!("; what it newly makes due waits until {end}"));
    let wait = wait.unwrap_or_default();
    print_fields([
        ("policy", Some(format!("version {}{wait}", status.policy_version))),
        ("jobs", (!has_room).then(|| format!("{}: see `lapse job list`", status.jobs.len()))),
        ("erasures", Some(erasures)),
        ("outbox", Some(outbox)),
        ("objects", Some(format!("{} waiting", backlog.objects))),
    ]);
}

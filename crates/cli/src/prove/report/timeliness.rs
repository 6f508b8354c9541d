//! Whether the work was done in time: completed erasures, and jobs that failed or are late.

use anyhow::Result;
use chrono::{DateTime, Months, TimeDelta, Utc};
use lapse_ledger::Tx;
use lapse_ledger::requests::{self, Completed};
use lapse_policy::Policy;
use lapse_workers::status::Status;

use super::table::{Table, table};
use crate::common::output::{cells, minute, or_dash};
use crate::common::wording::span;
use crate::operate::status::{is_late, last_detail};

const MOST_ERASURES: i64 = 100;

/// The erasures of the last 12 months.
pub(super) struct Erasures {
    pub(super) total: i64,
    pub(super) late: i64,
    pub(super) table: Table,
}

impl Erasures {
    pub(super) async fn read(tx: &mut Tx, policy: &Policy, now: DateTime<Utc>) -> Result<Self> {
        let deadlines = [&policy.account, policy.workspace.as_ref().unwrap_or(&policy.account)]
            .map(|root| root.deadline.to_string());
        let found =
            requests::completed(tx, now - Months::new(12), deadlines, MOST_ERASURES).await?;
        let (total, late) = found.first().map_or((0, 0), |first| (first.total, first.late));
        let row = |own: Completed| {
            let verdict = match span(own.erased_at - own.deadline) {
                _ if own.erased_at <= own.deadline => "in time".to_owned(),
                over if own.was_deferred => format!("{over} over, after a hold"),
                over => format!("{over} late"),
            };
            let subject = format!("{} {}", own.kind, own.id);
            let [due, erased, deadline] =
                [own.erase_after, own.erased_at, own.deadline].map(minute);
            [subject, due, erased, span(own.erased_at - own.erase_after), deadline, verdict]
        };
        let headings = ["Subject", "Due", "Completed", "Took", "Deadline", "Standing"];
        Ok(Self { total, late, table: table(headings, found.into_iter().map(row)) })
    }
}

pub(super) fn troubled_jobs(status: &Status) -> Table {
    let rows = status.jobs.iter().filter(|job| job.has_failed() || is_late(job)).map(|job| {
        let started = job.last_run.as_ref().map(|run| minute(run.started_at));
        let trouble = match job.has_failed() {
            true => format!("failed: {}", last_detail(job)),
            false => format!("{} late", span(TimeDelta::seconds(job.late_seconds))),
        };
        cells![job.job, job.schedule, or_dash(started), trouble]
    });
    table(["Job", "Schedule", "Last run", "Standing"], rows)
}

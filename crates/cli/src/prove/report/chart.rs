//! The bars of the chart of deletions, one for each day.

use chrono::{DateTime, NaiveDate, NaiveTime, TimeDelta, Utc};
use lapse_ledger::{Tx, backlog};

const DAYS: i64 = 60;
const DAY_WIDTH: i64 = 14;
/// The template draws the axis at this height.
const HEIGHT: i64 = 120;

pub(super) struct Chart {
    pub(super) bars: Vec<Bar>,
    /// The value at the top of the scale.
    pub(super) most: i64,
    pub(super) deleted: i64,
    pub(super) ticks: Vec<(i64, String)>,
}

pub(super) struct Bar {
    pub(super) x: i64,
    pub(super) label: String,
    /// Heights: the rewritten rows are stacked on the deleted ones.
    pub(super) deleted: i64,
    pub(super) rewritten: i64,
}

impl Chart {
    pub(super) async fn read(tx: &mut Tx, now: DateTime<Utc>) -> lapse_ledger::Result<Self> {
        let first = now.date_naive() - TimeDelta::days(DAYS - 1);
        let days = backlog::changes_by_day(tx, first.and_time(NaiveTime::MIN).and_utc()).await?;
        let most = days.iter().map(|(_, deleted, rewritten)| deleted + rewritten).fold(1, i64::max);
        let x = |day: NaiveDate| (day - first).num_days() * DAY_WIDTH;
        let height = |rows: i64| (rows * HEIGHT / most).max(rows.signum());
        let bar = |&(day, deleted, rewritten): &(NaiveDate, i64, i64)| Bar {
            x: x(day),
            label: format!("{day}: {deleted} deleted, {rewritten} rewritten"),
            deleted: height(deleted),
            rewritten: height(rewritten),
        };
        let weeks = (0..DAYS).step_by(7).map(|back| now.date_naive() - TimeDelta::days(back));
        let tick = |day: NaiveDate| (x(day) + DAY_WIDTH / 2, day.format("%-d %b").to_string());
        Ok(Self {
            bars: days.iter().map(bar).collect(),
            most,
            deleted: days.iter().map(|(_, deleted, _)| deleted).sum(),
            ticks: weeks.map(tick).collect(),
        })
    }
}

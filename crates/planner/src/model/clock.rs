//! "A period has passed since this row's clock", as SQL that an index on the clock can serve.

use lapse_policy::{ClockUnit, Period};

use crate::catalog::{Kind, Table};
use crate::sql::{Cond, Now, Row};

/// Adding months lands on the month's last day at most three days early, so the rows up to this
/// far past `now - period` need the exact test.
const MONTH_END_SLACK: &str = "4 days";

#[derive(Clone, Copy, Debug)]
pub enum Reading {
    /// A `timestamp` or `date`, read as UTC.
    Local,
    Zoned,
    Epoch(ClockUnit),
}

/// The first of these columns that is not NULL tells the row's age.
#[derive(Clone, Debug, Default)]
pub struct Clock {
    pub readings: Vec<(String, Reading)>,
    /// Periods count from the first moment of the next year.
    pub(crate) from_year_end: bool,
}

impl Clock {
    pub(crate) fn is_set(&self) -> bool {
        !self.readings.is_empty()
    }

    pub fn columns(&self) -> impl Iterator<Item = &str> {
        self.readings.iter().map(|(name, _)| name.as_str())
    }

    /// `clock + period <= now`.
    pub(crate) fn elapsed(&self, row: Row, period: Period) -> Cond {
        let interval = format!("interval '{period}'");
        let is_calendar = period.is_calendar();
        self.test_period(row, &interval, |it, column| it.elapsed(column, &interval, is_calendar))
    }

    /// `clock + interval <= now`, for an interval that a column of the ledger holds.
    pub(crate) fn elapsed_by(&self, row: Row, interval: &str) -> Cond {
        self.test_period(row, interval, |reading, column| reading.elapsed(column, interval, true))
    }

    /// `clock + interval <= now`, where no index is wanted. One subtraction then settles most rows.
    pub(crate) fn elapsed_by_unindexed(&self, row: Row, interval: &str) -> Cond {
        self.test_period(row, interval, |reading, column| {
            let surely = match reading {
                // Lapse's sessions are in UTC.
                Reading::Zoned => format!("{} - {interval}", reading.of_utc(&Now.to_string())),
                _ => reading.of_utc(&format!("{Now} - {interval}")),
            };
            let exactly = reading.elapsed(column, interval, true);
            Cond::Sql(format!("CASE WHEN {column} <= {surely} THEN true ELSE {exactly} END"))
        })
    }

    /// Applies `test`, unless periods count from the end of the year. Those start on the first of a month, so
    /// subtracting the period is exact.
    fn test_period(&self, row: Row, interval: &str, test: impl Fn(Reading, &str) -> Cond) -> Cond {
        let cutoff = format!("date_trunc('year', {Now} - {interval})");
        self.test(row, |reading, column| match self.from_year_end {
            true => Cond::Sql(format!("{column} < {}", reading.of_utc(&cutoff))),
            false => test(reading, column),
        })
    }

    /// When periods start, as a UTC `timestamp`.
    pub fn start(&self, row: Row) -> String {
        match self.from_year_end {
            true => format!("(date_trunc('year', {}) + interval '1 year')", self.value(row)),
            false => self.value(row),
        }
    }

    /// `time` is a UTC `timestamp`.
    pub(crate) fn is_after(&self, row: Row, time: &str) -> Cond {
        self.test(row, |reading, column| Cond::Sql(format!("{column} > {}", reading.of_utc(time))))
    }

    /// The reading as a UTC `timestamp`.
    pub fn value(&self, row: Row) -> String {
        let read = |(name, reading): &(String, Reading)| reading.as_utc(&row.column(name)) + ", ";
        format!("coalesce({}NULL::timestamp)", self.readings.iter().map(read).collect::<String>())
    }

    /// The smallest step that the first column can tell, as an interval.
    pub(crate) fn grain(&self, table: &Table) -> Option<String> {
        let (name, reading) = self.readings.first()?;
        let column = table.column(name)?;
        let digits =
            column.declared_type.split(['(', ')']).nth(1).and_then(|digits| digits.parse().ok());
        Some(match reading {
            _ if column.kind() == Kind::Date => "2 days".to_owned(),
            Reading::Epoch(unit) => format!("{} milliseconds", 1000 / per_second(*unit)),
            _ => format!("{} microseconds", 10_u32.pow(6 - digits.unwrap_or(6_u32).min(6))),
        })
    }

    fn test(&self, row: Row, test: impl Fn(Reading, &str) -> Cond) -> Cond {
        let is_null = |(name, _): &(String, _)| Cond::Sql(format!("{} IS NULL", row.column(name)));
        Cond::any(self.readings.iter().enumerate().map(|(index, (name, reading))| {
            let earlier_are_null = Cond::all(self.readings[..index].iter().map(is_null));
            earlier_are_null.and(test(*reading, &row.column(name)))
        }))
    }
}

impl Reading {
    fn elapsed(self, column: &str, interval: &str, may_have_months: bool) -> Cond {
        let cutoff = format!("{Now} - {interval}");
        let surely = format!("{column} <= {}", self.of_utc(&cutoff));
        if !may_have_months {
            return Cond::Sql(surely);
        }
        let latest = self.of_utc(&format!("{cutoff} + interval '{MONTH_END_SLACK}'"));
        let exactly = format!("{} + {interval} <= {Now}", self.as_utc(column));
        let maybe = format!("{column} <= {latest}");
        // CASE also keeps the addition away from values that would overflow it.
        let test = format!("CASE WHEN {surely} THEN true\n  WHEN {maybe} THEN {exactly} END");
        Cond::Sql(maybe).and(Cond::Sql(test))
    }

    fn of_utc(self, time: &str) -> String {
        match self {
            Self::Local => time.to_owned(),
            Self::Zoned => format!("({time}) AT TIME ZONE 'UTC'"),
            Self::Epoch(unit) => {
                format!("floor(extract(epoch FROM {time}) * {})::bigint", per_second(unit))
            }
        }
    }

    fn as_utc(self, column: &str) -> String {
        match self {
            Self::Local => column.to_owned(),
            Self::Zoned => format!("({column} AT TIME ZONE 'UTC')"),
            Self::Epoch(unit) => {
                format!("(to_timestamp({column} / {}.0) AT TIME ZONE 'UTC')", per_second(unit))
            }
        }
    }
}

fn per_second(unit: ClockUnit) -> u32 {
    match unit {
        ClockUnit::Seconds => 1,
        ClockUnit::Milliseconds => 1000,
    }
}

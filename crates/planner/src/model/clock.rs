//! "A period has passed since this row's clock", as SQL that an index on the clock can serve.

use lapse_policy::{ClockUnit, Period};

use crate::catalog::{Column, Kind, Table};
use crate::sql::{Cond, Now, Row, literal};

/// Adding months lands on the month's last day at most three days early, so the rows up to this
/// far past `now - period` need the exact test.
const MONTH_END_SLACK: &str = "4 days";

/// As much, and a day more for any zone's offset.
const ZONE_SLACK: &str = "5 days";

/// The seconds from 1970 back to the year 2, and on to the year 10000.
const YEAR_2: i64 = -62_104_060_800;
const YEAR_10000: i64 = 253_402_300_800;

/// A smaller number of milliseconds is before 1974, and far more likely a number of seconds.
const FEWEST_MILLISECONDS: i64 = 100_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reading {
    /// A `timestamp`, in the clock's zone.
    Local,
    /// A `date`, in the clock's zone.
    Day,
    Zoned,
    Epoch(ClockUnit),
}

/// The first of these columns that has a date tells the row's age.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Clock {
    pub readings: Vec<(String, Reading)>,
    /// Periods count from the first moment of the next year.
    pub(crate) from_year_end: bool,
    /// `None` for UTC.
    pub(crate) zone: Option<String>,
}

/// One column of a row, and the present in that column's own calendar.
struct Face {
    reading: Reading,
    column: String,
    now: String,
}

impl Clock {
    /// `None` for a column that is no time.
    pub(crate) fn of_column(column: &Column) -> Option<Self> {
        let readings = vec![(column.name.clone(), Reading::of(column.kind())?)];
        Some(Self { readings, from_year_end: false, zone: column.time_zone.clone() })
    }

    pub(crate) fn is_set(&self) -> bool {
        !self.readings.is_empty()
    }

    pub fn columns(&self) -> impl Iterator<Item = &str> {
        self.readings.iter().map(|(name, _)| name.as_str())
    }

    /// The first column whose values don't say which zone they are in.
    pub(crate) fn without_zone(&self) -> Option<&str> {
        self.readings.iter().find(|(_, reading)| reading.is_local()).map(|(name, _)| &**name)
    }

    pub fn has_date(&self, row: Row) -> Cond {
        Cond::any(self.readings.iter().map(|(name, reading)| reading.is_date(&row.column(name))))
    }

    /// `clock + period <= now`.
    pub(crate) fn elapsed(&self, row: Row, period: Period) -> Cond {
        let interval = format!("interval '{period}'");
        self.test_period(row, &interval, |face| face.elapsed(&interval, period.is_calendar()))
    }

    /// `clock + interval <= now`, for an interval that a column of the ledger holds.
    pub(crate) fn elapsed_by(&self, row: Row, interval: &str) -> Cond {
        self.test_period(row, interval, |face| face.elapsed(interval, true))
    }

    /// `clock + interval <= now`, where no index is wanted. One subtraction then settles most rows.
    pub(crate) fn elapsed_by_unindexed(&self, row: Row, interval: &str) -> Cond {
        self.test_period(row, interval, |face| {
            let Face { reading, column, now } = face;
            let surely = match reading {
                // Lapse's sessions are in UTC.
                Reading::Zoned => format!("{} - {interval}", reading.of_utc(now)),
                _ => reading.of_utc(&format!("{now} - {interval}")),
            };
            let exactly = face.elapsed(interval, true);
            Cond::Sql(format!("CASE WHEN {column} <= {surely} THEN true ELSE {exactly} END"))
        })
    }

    /// Applies `test`, unless periods count from the end of the year. Those start on the first of a month, so
    /// subtracting the period is exact. Days and years are those of the clock's zone.
    fn test_period(&self, row: Row, interval: &str, test: impl Fn(&Face) -> Cond) -> Cond {
        self.test(row, |reading, column| {
            let zone = self.zone.as_deref().filter(|_| reading.is_local());
            let now = zone.map_or(Now.to_string(), |zone| in_zone(&Now.to_string(), zone));
            if self.from_year_end {
                let cutoff = format!("date_trunc('year', {now} - {interval})");
                return Cond::Sql(format!("{column} < {}", reading.of_utc(&cutoff)));
            }
            let Some(zone) = zone.filter(|_| reading == Reading::Local) else {
                return test(&Face { reading, column: column.to_owned(), now });
            };
            // No index serves the converted value, so the stored one gets a bound too.
            let bound = format!("{column} <= {Now} - {interval} + interval '{ZONE_SLACK}'");
            let column = format!("({column} AT TIME ZONE {})", literal(zone));
            Cond::Sql(bound).and(test(&Face {
                reading: Reading::Zoned,
                column,
                now: Now.to_string(),
            }))
        })
    }

    /// When periods start, as a UTC `timestamp`.
    pub fn start(&self, row: Row) -> String {
        self.read(row, |time| match self.from_year_end {
            true => format!("(date_trunc('year', {time}::timestamp) + interval '1 year')"),
            false => time,
        })
    }

    /// `time` is a UTC `timestamp`.
    pub(crate) fn is_after(&self, row: Row, time: &str) -> Cond {
        self.test(row, |reading, column| {
            Cond::Sql(match reading.is_local() {
                true => format!("{} > {time}", self.to_utc(reading, column.to_owned())),
                false => format!("{column} > {}", reading.of_utc(time)),
            })
        })
    }

    /// The reading as a UTC `timestamp`.
    pub fn value(&self, row: Row) -> String {
        self.read(row, |time| time)
    }

    fn read(&self, row: Row, adjust: impl Fn(String) -> String) -> String {
        let read = |(name, reading): &(String, Reading)| {
            let column = row.column(name);
            let time = self.to_utc(*reading, adjust(reading.as_timestamp(&column)));
            format!("CASE WHEN {} THEN {time} END, ", reading.is_date(&column))
        };
        format!("coalesce({}NULL::timestamp)", self.readings.iter().map(read).collect::<String>())
    }

    fn to_utc(&self, reading: Reading, time: String) -> String {
        match self.zone.as_deref().filter(|_| reading.is_local()) {
            Some(zone) => {
                format!("({time}::timestamp AT TIME ZONE {} AT TIME ZONE 'UTC')", literal(zone))
            }
            None => time,
        }
    }

    /// The smallest step that the first column can tell, as an interval.
    pub(crate) fn grain(&self, table: &Table) -> Option<String> {
        let (name, reading) = self.readings.first()?;
        let column = table.column(name)?;
        let digits =
            column.declared_type.split(['(', ')']).nth(1).and_then(|digits| digits.parse().ok());
        Some(match reading {
            Reading::Day => "2 days".to_owned(),
            Reading::Epoch(unit) => format!("{} milliseconds", 1000 / per_second(*unit)),
            _ => format!("{} microseconds", 10_u32.pow(6 - digits.unwrap_or(6_u32).min(6))),
        })
    }

    fn test(&self, row: Row, test: impl Fn(Reading, &str) -> Cond) -> Cond {
        let is_date = |(name, reading): &(String, Reading)| reading.is_date(&row.column(name));
        Cond::any(self.readings.iter().enumerate().map(|(index, own)| {
            let earlier = Cond::any(self.readings[..index].iter().map(is_date));
            Cond::all([earlier.not(), test(own.1, &row.column(&own.0)), is_date(own)])
        }))
    }
}

/// What the wall clocks of the zone show at a UTC `timestamp`.
pub(super) fn in_zone(time: &str, zone: &str) -> String {
    format!("({time} AT TIME ZONE 'UTC' AT TIME ZONE {})", literal(zone))
}

impl Face {
    fn elapsed(&self, interval: &str, may_have_months: bool) -> Cond {
        let Self { reading, column, now } = self;
        let cutoff = format!("{now} - {interval}");
        let surely = format!("{column} <= {}", reading.of_utc(&cutoff));
        if !may_have_months {
            return Cond::Sql(surely);
        }
        let latest = reading.of_utc(&format!("{cutoff} + interval '{MONTH_END_SLACK}'"));
        let exactly = format!("{} + {interval} <= {now}", reading.as_timestamp(column));
        let maybe = format!("{column} <= {latest}");
        // CASE also keeps the addition away from values that would overflow it.
        let test = format!("CASE WHEN {surely} THEN true\n  WHEN {maybe} THEN {exactly} END");
        Cond::Sql(maybe).and(Cond::Sql(test))
    }
}

impl Reading {
    pub(crate) fn of(kind: Kind) -> Option<Self> {
        match kind {
            Kind::Timestamp => Some(Self::Local),
            Kind::Date => Some(Self::Day),
            Kind::TimestampTz => Some(Self::Zoned),
            _ => None,
        }
    }

    fn is_local(self) -> bool {
        matches!(self, Self::Local | Self::Day)
    }

    /// False for what programs write in place of NULL: 0, -1, the year 1, `-infinity`, and the epoch as any zone has it.
    /// `infinity` passes, since it must keep its row even where a later column has a date.
    fn is_date(self, column: &str) -> Cond {
        let (least, [from, to]) = match self {
            Self::Epoch(ClockUnit::Seconds) => (YEAR_2.to_string(), [-1, 0].map(|n| n.to_string())),
            Self::Epoch(ClockUnit::Milliseconds) => {
                ((YEAR_2 * 1000).to_string(), [-1, FEWEST_MILLISECONDS - 1].map(|n| n.to_string()))
            }
            _ => (literal("0002-01-01"), ["1969-12-31", "1970-01-01 15:00"].map(literal)),
        };
        Cond::Sql(format!("({column} >= {least} AND {column} NOT BETWEEN {from} AND {to})"))
    }

    fn of_utc(self, time: &str) -> String {
        match self {
            Self::Local | Self::Day => time.to_owned(),
            Self::Zoned => format!("({time}) AT TIME ZONE 'UTC'"),
            Self::Epoch(unit) => {
                format!("floor(extract(epoch FROM {time}) * {})::bigint", per_second(unit))
            }
        }
    }

    /// In UTC, unless the column has no zone.
    fn as_timestamp(self, column: &str) -> String {
        match self {
            Self::Local | Self::Day => column.to_owned(),
            Self::Zoned => format!("({column} AT TIME ZONE 'UTC')"),
            Self::Epoch(unit) => {
                let seconds = format!("{column} / {}.0", per_second(unit));
                let seconds = format!(
                    "CASE WHEN {seconds} >= {YEAR_10000} THEN 'infinity' ELSE ({seconds})::float8 END"
                );
                format!("(to_timestamp({seconds}) AT TIME ZONE 'UTC')")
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

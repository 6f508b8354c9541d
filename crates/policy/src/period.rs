use std::fmt;
use std::str::FromStr;

use chrono::{DateTime, Months, TimeDelta, Utc};
use serde::Deserialize;

const DAY: u64 = 24 * 60 * 60;

/// Keeps every cut-off inside the range of PostgreSQL's timestamps.
const MAX_SECONDS: u64 = 1000 * 366 * DAY;

const MAX_BYTES: usize = 1024;

const EXAMPLES: &str = "write a whole number and a unit, like \"30 days\" or \"12 months\"";

/// A length of time. Months and years are calendar units in UTC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub enum Period {
    Seconds(u64),
    Months(u64),
}

impl Period {
    pub fn is_calendar(self) -> bool {
        matches!(self, Self::Months(_))
    }

    /// Whether this period ends before `other`, whichever day both start on.
    pub fn is_always_shorter_than(self, other: Self) -> bool {
        match (self, other) {
            (Self::Months(own), Self::Months(other)) => own < other,
            _ => self.seconds_at(366, 31) < other.seconds_at(365, 28),
        }
    }

    /// Whichever day it starts on, the period is no shorter than this.
    pub fn fewest_seconds(self) -> u64 {
        self.seconds_at(365, 28)
    }

    /// A period is at most 1000 years, so this and [`Self::before`] can't overflow for a present-day time.
    pub fn after(self, time: DateTime<Utc>) -> DateTime<Utc> {
        match self {
            Self::Seconds(seconds) => time + TimeDelta::seconds(seconds as i64),
            Self::Months(months) => time + Months::new(months as u32),
        }
    }

    pub fn before(self, time: DateTime<Utc>) -> DateTime<Utc> {
        match self {
            Self::Seconds(seconds) => time - TimeDelta::seconds(seconds as i64),
            Self::Months(months) => time - Months::new(months as u32),
        }
    }

    fn seconds_at(self, days_a_year: u64, days_a_month: u64) -> u64 {
        match self {
            Self::Seconds(seconds) => seconds,
            Self::Months(months) => (months / 12 * days_a_year + months % 12 * days_a_month) * DAY,
        }
    }
}

impl FromStr for Period {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.len() > MAX_BYTES {
            return Err(format!("a period can't be written in over {MAX_BYTES} bytes"));
        }
        let lower = text.trim().to_ascii_lowercase();
        // In ISO 8601 the `T` settles what `M` means.
        let (rest, m_means) = match (lower.strip_prefix("pt"), lower.strip_prefix('p')) {
            (Some(rest), _) => (rest, "minute"),
            (_, Some(rest)) => (rest, "month"),
            _ => (lower.as_str(), "m"),
        };
        let (digits, unit) = rest.split_at(rest.bytes().take_while(u8::is_ascii_digit).count());
        let unit = match unit.trim() {
            _ if digits.is_empty() => return Err(format!("this is not a period: {EXAMPLES}")),
            "m" => m_means,
            unit => unit,
        };
        let too_long = || "a period can't be longer than 1000 years".to_owned();
        let count = u64::from(digits.parse::<u32>().map_err(|_| too_long())?);
        let period = match unit {
            "s" | "sec" | "secs" | "second" | "seconds" => Self::Seconds(count),
            "min" | "mins" | "minute" | "minutes" => Self::Seconds(count * 60),
            "h" | "hr" | "hrs" | "hour" | "hours" => Self::Seconds(count * 3600),
            "d" | "day" | "days" => Self::Seconds(count * DAY),
            "w" | "week" | "weeks" => Self::Seconds(count * 7 * DAY),
            "mo" | "mon" | "mons" | "month" | "months" => Self::Months(count),
            "y" | "yr" | "yrs" | "year" | "years" => Self::Months(count * 12),
            "m" => return Err("`m` is ambiguous: write `minutes` or `months`".to_owned()),
            _ => return Err(format!("the period has no known unit: {EXAMPLES}")),
        };
        if period.seconds_at(366, 31) > MAX_SECONDS { Err(too_long()) } else { Ok(period) }
    }
}

impl TryFrom<String> for Period {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

/// The text is also valid as a PostgreSQL interval.
impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (count, unit) = match *self {
            Self::Months(months) if months % 12 == 0 => (months / 12, "year"),
            Self::Months(months) => (months, "month"),
            Self::Seconds(seconds) if seconds % DAY == 0 => (seconds / DAY, "day"),
            Self::Seconds(seconds) if seconds % 3600 == 0 => (seconds / 3600, "hour"),
            Self::Seconds(seconds) if seconds % 60 == 0 => (seconds / 60, "minute"),
            Self::Seconds(seconds) => (seconds, "second"),
        };
        write!(f, "{count} {unit}{}", if count == 1 { "" } else { "s" })
    }
}

/// A period, or "never".
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Lifetime(pub Option<Period>);

impl fmt::Display for Lifetime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(period) => period.fmt(f),
            None => f.write_str("never"),
        }
    }
}

impl TryFrom<String> for Lifetime {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        if text.trim().eq_ignore_ascii_case("never") {
            return Ok(Self(None));
        }
        text.parse().map(|period| Self(Some(period)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_a_period_agree() {
        for (canonical, spellings) in [
            ("30 days", &["30d", "30 Days", "P30D", " 720 hours "][..]),
            ("1 year", &["1 Year", "12 months", "P1Y", "P12M", "1y"]),
            ("90 minutes", &["PT90M", "90min", "5400 seconds"]),
            ("0 days", &["0 seconds"]),
        ] {
            for spelling in spellings {
                assert_eq!(spelling.parse::<Period>().unwrap().to_string(), canonical);
            }
        }
    }

    #[test]
    fn a_doubtful_period_is_refused_with_its_cause() {
        for (text, cause) in [
            ("1m", "ambiguous"),
            ("-1 days", "not a period"),
            ("", "not a period"),
            ("30", "no known unit"),
            ("1.5 years", "no known unit"),
            ("1 year 6 months", "no known unit"),
            ("1001 years", "1000 years"),
            ("99999999999999999999 days", "1000 years"),
        ] {
            assert!(text.parse::<Period>().unwrap_err().contains(cause), "{text}");
        }
    }

    #[test]
    fn periods_in_different_units_compare_only_when_certain() {
        let shorter = |a: &str, b: &str| {
            a.parse::<Period>().unwrap().is_always_shorter_than(b.parse().unwrap())
        };
        assert!(shorter("27 days", "1 month") && shorter("1 month", "32 days"));
        assert!(!shorter("30 days", "1 month") && !shorter("1 month", "30 days"));
        assert!(!shorter("12 months", "1 year") && !shorter("365 days", "1 year"));
    }
}

use std::fmt;
use std::str::FromStr;

use chrono::{DateTime, Timelike, Utc};
use croner::Cron;
use serde::Deserialize;

const NAMED: [(&str, &str); 4] = [
    ("hourly", "0 * * * *"),
    ("daily", "0 0 * * *"),
    ("monthly", "0 0 1 * *"),
    ("quarterly", "0 0 1 1,4,7,10 *"),
];

/// When a job is meant to run, as a cron line in UTC. Each such time is a slot.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Schedule(pub String);

impl Schedule {
    /// The last slot that is not after `now`.
    pub fn latest_slot(&self, now: DateTime<Utc>) -> Option<DateTime<Utc>> {
        let now = now.with_nanosecond(0)?;
        Cron::from_str(&self.0).ok()?.find_previous_occurrence(&now, true).ok()
    }

    pub fn next_slot(&self, after: DateTime<Utc>) -> Option<DateTime<Utc>> {
        let after = after.with_nanosecond(0)?;
        Cron::from_str(&self.0).ok()?.find_next_occurrence(&after, false).ok()
    }
}

impl TryFrom<String> for Schedule {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let named = NAMED.iter().find(|(name, _)| text.trim().eq_ignore_ascii_case(name));
        let line = named.map_or(text.trim(), |(_, line)| line);
        let expected = |_| "expected hourly, daily, monthly, quarterly or a cron line".to_owned();
        Cron::from_str(line).map(|_| Self(line.to_owned())).map_err(expected)
    }
}

impl fmt::Display for Schedule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let named = NAMED.iter().find(|(_, line)| *line == self.0);
        f.write_str(named.map_or(&self.0, |(name, _)| name))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_follow_the_calendar_in_utc() {
        let time = |text: &str| format!("{text}Z").parse::<DateTime<Utc>>().unwrap();
        for (schedule, now, latest, next) in [
            ("hourly", "2027-12-31T23:59:59.9", "2027-12-31T23:00:00", "2028-01-01T00:00:00"),
            ("daily", "2028-02-29T00:00:00", "2028-02-29T00:00:00", "2028-03-01T00:00:00"),
            ("Monthly", "2028-02-29T12:00:00.5", "2028-02-01T00:00:00", "2028-03-01T00:00:00"),
            ("quarterly", "2028-03-31T23:00:00", "2028-01-01T00:00:00", "2028-04-01T00:00:00"),
            ("0 3 31 * *", "2028-03-01T00:00:00", "2028-01-31T03:00:00", "2028-03-31T03:00:00"),
        ] {
            let schedule = Schedule::try_from(schedule.to_owned()).unwrap();
            assert_eq!(schedule.latest_slot(time(now)), Some(time(latest)), "{schedule}");
            assert_eq!(schedule.next_slot(time(now)), Some(time(next)), "{schedule}");
        }
    }
}

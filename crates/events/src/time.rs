//! An event's time, in any form that can mean only one moment.

use chrono::{DateTime, Datelike, SubsecRound, Utc};

use crate::Unreadable;

/// From 2001 to 2286. No number falls in this range in two units, so its unit is unambiguous.
const EPOCH_SECONDS: std::ops::Range<u64> = 1_000_000_000..10_000_000_000;
const FORMATS: [&str; 6] = [
    "%Y-%m-%d %H:%M:%S%.f %#z",
    "%Y-%m-%d %H:%M %#z",
    "%Y%m%d %H%M%S%.f %#z",
    "%a, %d %b %Y %H:%M:%S %#z",
    "%d %b %Y %H:%M:%S %#z",
    "%a %b %d %Y %H:%M:%S %#z",
];

/// Reads a date and time with an offset or `UTC`, or the time since 1970 in seconds or smaller units.
pub fn parse(text: &str) -> Result<DateTime<Utc>, Unreadable> {
    let text = text.trim();
    let exact = DateTime::parse_from_rfc3339(text).ok().map(|time| time.to_utc());
    let time = exact.or_else(|| since_epoch(text)).or_else(|| written(text));
    // The ledger keeps microseconds, and a stored time must equal itself.
    time.map(|time| time.trunc_subsecs(6)).ok_or(Unreadable::new(
        "`time` needs a date, a time and an offset, as in RFC 3339 (2026-12-20T09:00:00Z), or seconds since 1970",
    ))
}

/// AMQP asks for seconds, and many clients send milliseconds. A number that fits no unit is
/// read as far in the future.
pub(crate) fn of_timestamp(number: u64) -> String {
    let seconds =
        || DateTime::from_timestamp(number.try_into().ok()?, 0).filter(|time| time.year() <= 9999);
    let time = since_epoch(&number.to_string()).or_else(seconds);
    time.map_or("9999-01-01T00:00:00Z".to_owned(), |time| time.to_rfc3339())
}

fn since_epoch(text: &str) -> Option<DateTime<Utc>> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let digits = [whole, fraction].concat();
    if ![10, 13, 16, 19].contains(&whole.len()) || !digits.bytes().all(|byte| byte.is_ascii_digit())
    {
        return None;
    }
    let (seconds, rest) = digits.split_at(10);
    let seconds = seconds.parse().ok().filter(|seconds| EPOCH_SECONDS.contains(seconds))?;
    DateTime::from_timestamp(seconds.try_into().ok()?, format!("{rest:0<9.9}").parse().ok()?)
}

fn written(text: &str) -> Option<DateTime<Utc>> {
    let text = with_plain_offset(text);
    let time = FORMATS.iter().find_map(|format| DateTime::parse_from_str(&text, format).ok())?;
    // With a shorter year, the day could come first.
    (1000..=9999).contains(&time.year()).then(|| time.to_utc())
}

/// Removes what Java, JavaScript and Go add after the offset. Of the zone names only `UTC` and `GMT`
/// are read, since others are ambiguous: `CST` has three meanings.
fn with_plain_offset(text: &str) -> String {
    let text = text.split(['[', '(']).next().unwrap_or_default();
    let text = text.split(" m=").next().unwrap_or_default();
    let mut plain = String::new();
    for (c, next) in text.chars().zip(text.chars().skip(1).chain([' '])) {
        let is_between_digits =
            plain.ends_with(|c: char| c.is_ascii_digit()) && next.is_ascii_digit();
        plain.push(match c {
            'T' | 't' if is_between_digits => ' ',
            ',' if is_between_digits => '.',
            _ => c.to_ascii_uppercase(),
        });
    }
    let mut words = Vec::from_iter(plain.split_whitespace());
    if let [.., offset, name] = words[..]
        && offset.starts_with(['+', '-'])
        && name.chars().all(|c| c.is_ascii_uppercase())
    {
        words.pop();
    }
    let plain = words.join(" ").replace("GMT+", "+").replace("GMT-", "-");
    let plain = plain.replace("UTC+", "+").replace("UTC-", "-");
    let in_utc = plain.strip_suffix("UTC").or(plain.strip_suffix("GMT"));
    in_utc.map(|time| format!("{time}Z")).unwrap_or(plain)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_publishers_form_is_the_same_moment() {
        for (moment, forms) in [
            (
                "2026-12-20T09:00:00Z",
                "2026-12-20T09:00:00+0000|2026-12-20 09:00:00+00|2026-12-20 09:00:00 UTC|2026-12-20t09:00:00 utc|\
                 2026-12-20 04:00:00 -0500|2026-12-20T14:30:00+0530|2026-12-20T09:00Z|20261220T090000Z|\
                 2026-12-20T10:00:00+01:00[Europe/Paris]|2026-12-20 10:00:00 +0100 CET m=+0.01|\
                 2026-12-20 09:00:00 +0000 UTC|Sun, 20 Dec 2026 09:00:00 GMT|20 Dec 2026 10:00:00 +0100|\
                 Sun Dec 20 2026 10:00:00 GMT+0100 (Central European Standard Time)|1797757200| 1797757200000",
            ),
            (
                "2026-12-20T09:00:00.25Z",
                "2026-12-20 09:00:00.250000+00|2026-12-20T09:00:00,25Z|1797757200.25|1797757200250|1797757200250.0|\
                 1797757200250000|1797757200250000999",
            ),
        ] {
            for form in forms.split('|') {
                assert_eq!(parse(form), Ok(moment.parse().unwrap()), "{form}");
            }
        }
    }

    #[test]
    fn what_could_be_two_moments_is_refused() {
        let forms = "2026-12-20T09:00:00|2026-12-20|2026-12-20 09:00:00 CST|Sun, 20 Dec 2026 09:00:00 EST|\
            2026-12-20T09:00:00[Europe/Paris]|01/02/2026 09:00:00 UTC|20-12-26 09:00:00 UTC|20261220|20261220090000|\
            0|-1797757200|0000000001|1797757200.x|179775720é|Mon, 20 Dec 2026 09:00:00 GMT||true";
        for form in forms.split('|') {
            assert!(parse(form).is_err(), "{form}");
        }
    }
}

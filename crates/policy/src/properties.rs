//! No text makes a parser panic.

use chrono::DateTime;
use proptest::prelude::*;

use crate::{Period, Source};

const POLICY: &str = include_str!("../../../tests/fixtures/chat.toml");
const VALUES: &str = r#"(?s).{0,8}|"[0-9]{1,11} (days|years)"|"([-*/,0-9LW#]{1,4} ){4}\*"|"[{}a-z.]{0,9}"|\[\]|\{\}|true|-?[0-9]{1,20}"#;

/// Returns the report, which is empty for a good policy.
fn read(bytes: &[u8]) -> String {
    let source = match Source::decode(bytes) {
        Ok(source) => source,
        Err(cause) => return cause,
    };
    let Err(problems) = source.parse() else { return String::new() };
    let report = source.report("policy.toml", &problems);
    assert!(report.starts_with("policy.toml") && !report.contains('\u{1b}'), "{report:?}");
    report
}

proptest! {
    #[test]
    fn a_period_that_is_read_survives_printing_and_arithmetic(
        text in "(?s).{0,12}|(P|PT)?[0-9]{1,11} ?(s|m|min|h|d|w|mo|Y|years)",
    ) {
        if let Ok(period) = text.parse::<Period>() {
            let now = DateTime::from_timestamp(1_800_000_000, 0).unwrap();
            assert!(period.before(now) <= now && now <= period.after(now));
            let again = period.to_string().parse::<Period>();
            assert_eq!(again, Ok(period));
        }
    }

    #[test]
    fn any_bytes_are_refused_with_a_cause(mark in prop::sample::select(vec![&b""[..], b"\xff\xfe", b"\xfe\xff"]), bytes: Vec<u8>) {
        assert_ne!(read(&[mark, &bytes].concat()), "");
    }

    #[test]
    fn a_policy_with_any_values_is_read_or_explained(
        edits in prop::collection::vec((any::<prop::sample::Index>(), VALUES), 1..4),
    ) {
        let mut lines: Vec<_> = POLICY.lines().map(str::to_owned).collect();
        for (place, value) in edits {
            let line = place.get_mut(&mut lines);
            *line = format!("{}= {value}", line.split('=').next().unwrap());
        }
        read(lines.join("\n").as_bytes());
    }
}

#[test]
fn input_past_a_limit_is_refused_before_it_is_parsed() {
    assert!(read(&vec![b'['; 16 * 1024 * 1024 + 1]).contains("over 16 MiB"));
    assert!("9".repeat(1025).parse::<Period>().unwrap_err().contains("1024 bytes"));
    for deep in [format!("a = {}", "[".repeat(100_000)), format!("{}a = 1", "a.".repeat(100_000))] {
        assert!(read(deep.as_bytes()).contains("recurs"));
    }
}

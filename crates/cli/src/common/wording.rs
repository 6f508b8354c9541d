//! How several commands say the same things.

use chrono::{DateTime, TimeDelta, Utc};
use lapse_ledger::blockers::Blocker;
use lapse_ledger::holds::Targets;
use lapse_policy::Policy;

/// More would not fit on a line.
pub(crate) const MOST_LISTED: usize = 5;

/// Like `a, b and 3 more`.
pub(crate) fn some_of(names: &[impl AsRef<str>], most: usize) -> String {
    let (shown, rest) = names.split_at(names.len().min(most));
    let more = if rest.is_empty() { String::new() } else { format!(" and {} more", rest.len()) };
    Vec::from_iter(shown.iter().map(AsRef::as_ref)).join(", ") + &more
}

/// Like `notes of users 1, 2`. With the policy, that is `notes of account 1, 2`.
pub(crate) fn scope(
    Targets { dataset, narrowed_to, ids }: &Targets,
    policy: Option<&Policy>,
    most_ids: usize,
) -> String {
    let part = narrowed_to.as_ref().map(|name| format!("{name} of "));
    let start = policy
        .and_then(|policy| policy.kind_of(dataset))
        .map_or(dataset.as_str(), |kind| kind.as_str());
    format!("{}{start} {}", part.unwrap_or_default(), some_of(ids, most_ids))
}

pub(crate) fn blocked(found: &Blocker, policy: Option<&Policy>) -> String {
    found.scope.as_ref().map_or("all deletion".to_owned(), |own| {
        format!("the deletion of {}", scope(own, policy, MOST_LISTED))
    })
}

pub(crate) fn day(time: DateTime<Utc>) -> String {
    time.format("%-d %B %Y").to_string()
}

/// In its largest whole unit.
pub(crate) fn span(time: TimeDelta) -> String {
    let units =
        [(time.num_days(), "day"), (time.num_hours(), "hour"), (time.num_minutes(), "minute")];
    units
        .into_iter()
        .find(|(count, _)| *count > 0)
        .map_or("under a minute".to_owned(), |(count, unit)| counted(count, unit))
}

pub(crate) fn counted(count: i64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

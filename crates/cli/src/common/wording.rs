//! How several commands say the same things.

use std::fmt::Display;

use chrono::{DateTime, TimeDelta, Utc};
use lapse_ledger::blockers::Blocker;
use lapse_ledger::holds::Targets;
use lapse_policy::Policy;

/// More would not fit on a line.
pub(crate) const MOST_LISTED: usize = 5;

pub(crate) fn joined(items: impl IntoIterator<Item: Display>, separator: &str) -> String {
    Vec::from_iter(items.into_iter().map(|item| item.to_string())).join(separator)
}

/// Like `a, b and 3 more`.
pub(crate) fn some_of(names: &[impl Display], most: usize) -> String {
    let (shown, rest) = names.split_at(names.len().min(most));
    let more = if rest.is_empty() { String::new() } else { format!(" and {} more", rest.len()) };
    joined(shown, ", ") + &more
}

/// Like `notes of users 1, 2`. With the policy, that is `notes of account 1, 2`.
pub(crate) fn scope(targets: &Targets, policy: Option<&Policy>, most_ids: usize) -> String {
    let part = targets.narrowed_to.as_ref().map(|name| format!("{name} of "));
    let kind = policy.and_then(|policy| policy.kind_of(&targets.dataset));
    let start = kind.map_or(targets.dataset.as_str(), |kind| kind.as_str());
    format!("{}{start} {}", part.unwrap_or_default(), some_of(&targets.ids, most_ids))
}

pub(crate) fn blocked(found: &Blocker, policy: Option<&Policy>) -> String {
    found.scope.as_ref().map_or("all deletion".to_owned(), |own| {
        format!("the deletion of {}", scope(own, policy, MOST_LISTED))
    })
}

pub(crate) fn day(time: DateTime<Utc>) -> String {
    time.format("%-d %B %Y").to_string()
}

/// Names a length of time in its largest whole unit.
pub(crate) fn span(time: TimeDelta) -> String {
    let units =
        [(time.num_days(), "day"), (time.num_hours(), "hour"), (time.num_minutes(), "minute")];
    let largest = units.into_iter().find(|(count, _)| *count > 0);
    largest.map_or("under a minute".to_owned(), |(count, unit)| counted(count, unit))
}

pub(crate) fn counted(count: i64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

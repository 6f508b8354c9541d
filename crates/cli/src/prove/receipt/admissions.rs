//! The places where some of the subject's data may be left, since a person has accepted that.

use anyhow::Result;
use lapse_inspector::disclosure::Shadows;
use lapse_ledger::{Tx, policies};
use lapse_policy::{Concern, Policy, Source, Topic, as_words, printable};
use serde::Serialize;
use serde_json::Value;

#[derive(Serialize)]
pub(super) struct Admission {
    #[serde(flatten)]
    topic: Topic,
    /// In words for the person concerned.
    why: &'static str,
    /// The policy's own. `None` if an operator has dismissed the stop.
    reason: Option<String>,
}

/// Goes by the policy that the subject was erased under, and by what was dismissed in its search.
pub(super) async fn of(
    tx: &mut Tx,
    version: i32,
    search: Option<&Value>,
) -> Result<Vec<Admission>> {
    let source = policies::source(tx, version).await?.unwrap_or_default();
    let policy = Source::new(&source).read().map_err(|_| lapse_rulebook::Error::NoPolicy)?.0;
    let accepted =
        policy.accept.all().into_iter().filter(|(topic, _)| topic.concern.may_leave_data());
    let dismissed = search.and_then(|search| search["dismissed"].as_array()).into_iter().flatten();
    let dismissed =
        dismissed.filter_map(|place| Some((Topic::new(Concern::Remains, place.as_str()?), None)));
    let all = accepted.map(|(topic, reason)| (topic, Some(reason.to_owned()))).chain(dismissed);
    Ok(all.map(|(topic, reason)| Admission { why: why(topic.concern), topic, reason }).collect())
}

fn why(concern: Concern) -> &'static str {
    match concern {
        Concern::Shell => "This is not removed from the records that stay.",
        Concern::Unlinked | Concern::Uncovered => {
            "Records that have your number here may be left as they were."
        }
        Concern::Unreached => {
            "Deletion doesn't reach this, so any details of yours there are left."
        }
        Concern::Files | Concern::LargeObject => "The stored files that this names may be left.",
        Concern::Key => "This identifies you in our note of the deletion, which we keep.",
        Concern::Hook => {
            "Our systems may have made copies of these records, and those may be left."
        }
        Concern::View => "A report may have a copy of your details until it is next made.",
        Concern::Unfinished => "We could not search this for your details.",
        _ => "Your details may be mentioned here.",
    }
}

/// Leaves the person's copy only what it may name, and none of the policy's reasons. Gives each place and why, in words.
/// A table that is no dataset can't be marked confidential, so it has no name there.
pub(super) fn for_page(
    receipt: &mut Value,
    policy: &Policy,
    shadows: &Shadows,
    label: &dyn Fn(&str) -> String,
) -> Vec<[String; 2]> {
    let mut lines = Vec::new();
    receipt["search"].as_object_mut().map(|search| search.remove("dismissed"));
    let Some(all) = receipt["accepted"].as_array_mut() else { return lines };
    all.retain_mut(|admission| {
        admission["reason"] = Value::Null;
        let place = match policy.place(admission["place"].as_str().unwrap_or_default()) {
            Some((dataset, _)) if !shadows.may_name(dataset) => return false,
            Some((dataset, "")) => label(dataset),
            Some((dataset, column)) => {
                format!("{}: {}", label(dataset), printable(&as_words(column).to_lowercase()))
            }
            None => {
                admission["place"] = Value::Null;
                "Other records".to_owned()
            }
        };
        lines.push([place, admission["why"].as_str().unwrap_or_default().to_owned()]);
        true
    });
    lines.sort();
    lines.dedup();
    lines
}

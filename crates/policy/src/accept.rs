//! The `[accept]` section: warnings and findings that a person has looked at.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, de};

use crate::concern::{Concern, Topic};
use crate::problem::Problem;

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
pub struct Accepted(BTreeMap<Concern, BTreeMap<String, Entry>>);

/// TOML reads a place with dots and no quotes as tables within tables.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(untagged, expecting = "expected the reason, as a text that is not empty")]
enum Entry {
    Reason(#[serde(deserialize_with = "not_empty")] String),
    Within(BTreeMap<String, Entry>),
}

fn not_empty<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    let text = String::deserialize(deserializer)?;
    if text.trim().is_empty() { Err(de::Error::custom("it is empty")) } else { Ok(text) }
}

impl Accepted {
    pub fn reason(&self, topic: &Topic) -> Option<&str> {
        find(self.0.get(&topic.concern)?, &topic.place)
    }

    pub fn has(&self, concern: Concern, place: &str) -> bool {
        self.reason(&Topic::new(concern, place)).is_some()
    }

    /// Why an erased subject's value may stay in this column, if it may. A warning about the column counts too.
    pub fn reason_to_remain(&self, table: &str, column: &str) -> Option<&str> {
        use Concern::*;
        let of_column = [Remains, Shell, Unreached, Unlinked, Key, Files]
            .map(|concern| Topic::new(concern, format!("{table}.{column}")));
        of_column.iter().chain([&Topic::new(View, table)]).find_map(|topic| self.reason(topic))
    }

    /// Whether it is an error, or a warning that nobody has accepted. Advice on indexes is neither.
    pub fn leaves_open(&self, problem: &Problem) -> bool {
        problem
            .topic()
            .is_none_or(|topic| topic.concern != Concern::Index && self.reason(&topic).is_none())
    }

    /// Every topic, with its reason.
    pub fn all(&self) -> Vec<(Topic, &str)> {
        let mut all = Vec::new();
        for (concern, entries) in &self.0 {
            let mut pending =
                Vec::from_iter(entries.iter().map(|(name, entry)| (name.clone(), entry)));
            while let Some((place, entry)) = pending.pop() {
                match entry {
                    Entry::Reason(reason) => {
                        all.push((Topic::new(*concern, place), reason.as_str()))
                    }
                    Entry::Within(inner) => pending.extend(
                        inner.iter().map(|(name, entry)| (format!("{place}.{name}"), entry)),
                    ),
                }
            }
        }
        all.sort();
        all
    }
}

fn find<'a>(entries: &'a BTreeMap<String, Entry>, place: &str) -> Option<&'a str> {
    entries.iter().find_map(|(name, entry)| match entry {
        Entry::Reason(reason) => (name == place).then_some(reason.as_str()),
        Entry::Within(inner) => find(inner, place.strip_prefix(name)?.strip_prefix('.')?),
    })
}

//! The `[accept]` section: warnings and findings that a person has looked at. Workers don't read it.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize, de};

use crate::quoting::key;

/// A kind of warning from `lapse check`, or of finding from `lapse rehearse`.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
pub enum Concern {
    Shared,
    Stopped,
    Remains,
    Unfinished,
    Shell,
    Unlinked,
    Uncovered,
    Unreached,
    Lines,
    Ghost,
    Clock,
    LargeObject,
    Hook,
    View,
    Cascade,
    Guard,
    Index,
    Other,
}

/// One concern at one place, like a column.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Topic {
    #[serde(rename = "kind")]
    pub concern: Concern,
    pub place: String,
}

impl Topic {
    pub fn new(concern: Concern, place: impl Into<String>) -> Self {
        Self { concern, place: place.into() }
    }

    /// The line to add under `[accept]`, with a placeholder for the reason.
    pub fn line(&self) -> String {
        let concern = serde_json::json!(self.concern);
        format!("{}.{} = \"WHY\"", concern.as_str().unwrap_or_default(), key(&self.place))
    }
}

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
}

fn find<'a>(entries: &'a BTreeMap<String, Entry>, place: &str) -> Option<&'a str> {
    entries.iter().find_map(|(name, entry)| match entry {
        Entry::Reason(reason) => (name == place).then_some(reason.as_str()),
        Entry::Within(inner) => find(inner, place.strip_prefix(name)?.strip_prefix('.')?),
    })
}

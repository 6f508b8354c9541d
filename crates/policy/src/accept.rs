//! The `[accept]` section: warnings and findings that a person has looked at. Workers don't read it.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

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

    /// The line of `[accept]` for it.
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
    Reason(Reason),
    Within(BTreeMap<String, Entry>),
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
struct Reason(String);

impl TryFrom<String> for Reason {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        if text.trim().is_empty() { Err("it is empty") } else { Ok(Self(text)) }
    }
}

impl Accepted {
    pub fn reason(&self, topic: &Topic) -> Option<&str> {
        find(self.0.get(&topic.concern)?, &topic.place)
    }
}

fn find<'a>(entries: &'a BTreeMap<String, Entry>, place: &str) -> Option<&'a str> {
    entries.iter().find_map(|(name, entry)| match entry {
        Entry::Reason(Reason(reason)) => (name == place).then_some(reason.as_str()),
        Entry::Within(inner) => find(inner, place.strip_prefix(name)?.strip_prefix('.')?),
    })
}

//! The names under which warnings and findings are accepted.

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
    Skipped,
    Shell,
    Unlinked,
    Uncovered,
    Unreached,
    Lines,
    Ghost,
    Counter,
    Clock,
    LargeObject,
    Files,
    Key,
    Hook,
    View,
    Cascade,
    Guard,
    HoldFlag,
    Undecided,
    Index,
    Other,
}

impl Concern {
    /// Whether an erasure may leave some of the subject's data at such a place. While that is open, nobody is called
    /// erased. Once it is accepted, every receipt admits to it.
    pub fn may_leave_data(self) -> bool {
        use Concern::*;
        match self {
            Remains | Unfinished | Shell | Unlinked | Uncovered | Unreached | LargeObject
            | Files | Key | Hook | View => true,
            Shared | Stopped | Skipped | Lines | Ghost | Counter | Clock | Cascade | Guard
            | HoldFlag | Undecided | Index | Other => false,
        }
    }
}

/// One concern at one place, like a column.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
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

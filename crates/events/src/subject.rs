use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The two things that are erased after a grace period.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
pub enum SubjectKind {
    Account,
    Workspace,
}

impl SubjectKind {
    pub const ALL: [Self; 2] = [Self::Account, Self::Workspace];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Account => "account",
            Self::Workspace => "workspace",
        }
    }

    pub fn named(self, id: impl Into<String>) -> Subject {
        match self {
            Self::Account => Subject::AccountId(id.into()),
            Self::Workspace => Subject::WorkspaceId(id.into()),
        }
    }
}

impl fmt::Display for SubjectKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// What an event is about, under the field name that the incoming event used.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Subject {
    AccountId(String),
    WorkspaceId(String),
    HoldId(String),
    OverrideId(String),
    Participant(String),
    Job(String),
    /// For a scope that lists rows.
    Dataset(String),
}

impl Subject {
    pub fn id(&self) -> &str {
        self.parts().1
    }

    /// What kind of thing it is, and which one.
    pub fn parts(&self) -> (&'static str, &str) {
        match self {
            Self::AccountId(id) => ("account", id),
            Self::WorkspaceId(id) => ("workspace", id),
            Self::HoldId(id) => ("hold", id),
            Self::OverrideId(id) => ("override", id),
            Self::Participant(id) => ("participant", id),
            Self::Job(id) => ("job", id),
            Self::Dataset(id) => ("dataset", id),
        }
    }
}

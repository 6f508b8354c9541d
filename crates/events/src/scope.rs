use schemars::JsonSchema;
use serde::Deserialize;

use crate::{Id, Subject, SubjectKind};

/// The rows that an event reaches.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "ScopeFields")]
pub enum Scope {
    /// All of an account or workspace, or only its rows in one dataset.
    Subject {
        kind: SubjectKind,
        id: Id,
        dataset: Option<String>,
    },
    Rows {
        dataset: String,
        ids: Vec<Id>,
    },
}

impl Scope {
    pub fn ids(&self) -> &[Id] {
        match self {
            Self::Subject { id, .. } => std::slice::from_ref(id),
            Self::Rows { ids, .. } => ids,
        }
    }

    pub(crate) fn subject(&self) -> Subject {
        match self {
            Self::Subject { kind, id, .. } => kind.named(id.as_str()),
            Self::Rows { dataset, .. } => Subject::Dataset(dataset.clone()),
        }
    }

    /// The one dataset whose rows are meant, if there is just one.
    pub fn dataset(&self) -> Option<&str> {
        match self {
            Self::Subject { dataset, .. } => dataset.as_deref(),
            Self::Rows { dataset, .. } => Some(dataset),
        }
    }

    /// The dataset that narrows an account or a workspace.
    pub fn narrowed_to(&self) -> Option<&str> {
        match self {
            Self::Subject { dataset, .. } => dataset.as_deref(),
            Self::Rows { .. } => None,
        }
    }
}

// A misspelt field would change which rows are meant, so here it is an error.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Scope", extend("oneOf" = [
    { "required": ["account_id"] },
    { "required": ["workspace_id"] },
    { "required": ["dataset", "ids"] },
]))]
struct ScopeFields {
    account_id: Option<Id>,
    workspace_id: Option<Id>,
    /// With `ids`, the dataset of those rows. With an account or workspace, narrows it.
    dataset: Option<Id>,
    #[schemars(length(min = 1))]
    ids: Option<Vec<Id>>,
}

impl TryFrom<ScopeFields> for Scope {
    type Error = &'static str;

    fn try_from(fields: ScopeFields) -> Result<Self, Self::Error> {
        let dataset = fields.dataset.map(|name| name.to_string());
        let subject = |kind, id| Self::Subject { kind, id, dataset: dataset.clone() };
        match (fields.account_id, fields.workspace_id, fields.ids) {
            (Some(id), None, None) => Ok(subject(SubjectKind::Account, id)),
            (None, Some(id), None) => Ok(subject(SubjectKind::Workspace, id)),
            (None, None, Some(ids)) if ids.is_empty() => Err("`ids` is empty"),
            (None, None, Some(ids)) => {
                Ok(Self::Rows { dataset: dataset.ok_or("`ids` needs a `dataset`")?, ids })
            }
            _ => Err("a scope has exactly one of `account_id`, `workspace_id` and `ids`"),
        }
    }
}

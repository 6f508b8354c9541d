//! The sections about data outside PostgreSQL: Redis, and other services.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::{KeyPath, Period, Problem, Subjects};

const IDS: [&str; 2] = ["account_id", "workspace_id"];

/// A key, or a pattern of keys, with `{account_id}` and the like in it.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
pub struct KeyTemplate(pub String);

impl KeyTemplate {
    /// Replaces the placeholders in one pass, so that an id which looks like one stays as it is.
    /// Any other braces are part of the key, as in Redis's hash tags.
    pub fn fill(&self, value: impl Fn(&str) -> String) -> String {
        let mut filled = String::new();
        let mut rest = self.0.as_str();
        let next = |rest: &str| {
            IDS.into_iter().filter_map(|id| Some((rest.find(&format!("{{{id}}}"))?, id))).min()
        };
        while let Some((at, id)) = next(rest) {
            filled += &(rest[..at].to_owned() + &value(id));
            rest = &rest[at + id.len() + 2..];
        }
        filled + rest
    }

    fn names(&self, id: &str) -> bool {
        self.0.contains(&format!("{{{id}}}"))
    }
}

/// A `[redis.NAME]` section.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Sessions {
    pub pattern: Option<KeyTemplate>,
    #[serde(default)]
    pub fields: Fields,
    pub index: Option<KeyTemplate>,
    /// What each member of the index stands for.
    pub key: Option<KeyTemplate>,
    /// A request for all of a subject's rows of this dataset revokes these too.
    pub dataset: Option<String>,
}

/// The fields of a session's value that name its owner.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Fields {
    pub account_id: Option<String>,
    pub workspace_id: Option<String>,
}

impl Sessions {
    /// Whether the keys or their values contain this id, which is `account_id` or `workspace_id`.
    pub fn names(&self, id: &str) -> bool {
        let field = if id == IDS[0] { &self.fields.account_id } else { &self.fields.workspace_id };
        field.is_some() || self.pattern.iter().chain(&self.index).any(|template| template.names(id))
    }

    pub(crate) fn problem(&self, at: KeyPath) -> Option<Problem> {
        // A glob, or another id, right beside an id would let 1 match 10.
        let marked = self.pattern.as_ref().map(|pattern| pattern.fill(|_| "\0".to_owned()));
        let pairs = ["*\0", "?\0", "]\0", "\0*", "\0?", "\0[", "\0\0"];
        let has_glob_beside_id = |pattern: &String| pairs.iter().any(|pair| pattern.contains(pair));
        let is_misplaced = |key: &KeyTemplate| {
            let has_one_member = key.0.matches("{member}").count() == 1;
            self.index.is_none() || !has_one_member || IDS.iter().any(|id| key.names(id))
        };
        let (message, fix) = if self.pattern.is_some() == self.index.is_some() {
            ("sessions need one of `pattern` and `index`", "give one, and not both")
        } else if self.index.is_some() && self.fields != Fields::default() {
            ("`fields` goes with `pattern`", "remove it")
        } else if self.key.as_ref().is_some_and(is_misplaced) {
            let fix = "write it like \"session:{member}\"";
            ("`key` goes with `index`, and has one `{member}` and no id", fix)
        } else if !IDS.iter().any(|id| self.names(id)) {
            let fix = "use {account_id} or {workspace_id}, or `fields`";
            ("nothing tells whose these keys are", fix)
        } else if marked.as_ref().is_some_and(has_glob_beside_id) {
            let fix = "put a separator between the id and the glob";
            ("this pattern would match other ids too", fix)
        } else {
            return None;
        };
        Some(Problem::error(at, message).fix(fix))
    }
}

/// A service that keeps its own copy, and confirms each erasure.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Participant {
    pub erases: Vec<Subjects>,
    #[serde(default = "an_hour")]
    pub remind_after: Period,
    /// Whether it is asked, and has to confirm, before Lapse takes any of the subject's rows.
    #[serde(default)]
    pub first: bool,
}

fn an_hour() -> Period {
    Period::Seconds(60 * 60)
}

use std::fmt;
use std::ops::Range;

use crate::concern::{Concern, Topic};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    #[default]
    Error,
    Warning,
}

/// The place of a key in the policy file, such as `datasets.users.links.0`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KeyPath(pub(crate) Vec<String>);

impl KeyPath {
    pub fn top(key: &str) -> Self {
        Self(vec![key.to_owned()])
    }

    pub fn dataset(name: &str) -> Self {
        Self::top("datasets").join(name)
    }

    pub fn join(&self, key: impl ToString) -> Self {
        Self([self.0.as_slice(), &[key.to_string()]].concat())
    }
}

/// Something to change in a policy.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Problem {
    pub severity: Severity,
    pub message: String,
    pub fix: Option<String>,
    pub(crate) at: KeyPath,
    /// Set by the TOML parser, which knows bytes and not keys.
    pub(crate) span: Option<Range<usize>>,
    topic: Option<Topic>,
    /// A cause that several problems share, and this problem's item in the list that follows it.
    pub(crate) cause: Option<(String, String)>,
}

impl Problem {
    pub fn error(at: KeyPath, message: impl Into<String>) -> Self {
        Self { severity: Severity::Error, message: message.into(), at, ..Self::default() }
    }

    pub fn warning(at: KeyPath, message: impl Into<String>) -> Self {
        Self { severity: Severity::Warning, ..Self::error(at, message) }
    }

    pub fn fix(self, fix: impl Into<String>) -> Self {
        Self { fix: Some(fix.into()), ..self }
    }

    /// Says what the problem is about. For a warning, that is its name in `[accept]`.
    pub fn about(self, concern: Concern, place: impl Into<String>) -> Self {
        Self { topic: Some(Topic::new(concern, place)), ..self }
    }

    /// Problems with an equal `cause` are reported once, as that cause followed by their items.
    pub fn one_of(self, cause: impl Into<String>, item: impl Into<String>) -> Self {
        Self { cause: Some((cause.into(), item.into())), ..self }
    }

    /// A warning's name in `[accept]`. An error has none, since it can't be accepted.
    pub fn topic(&self) -> Option<Topic> {
        let by_key = || Topic::new(Concern::Other, self.at.0.join("."));
        (!self.is_error()).then(|| self.topic.clone().unwrap_or_else(by_key))
    }

    pub fn concern(&self) -> Concern {
        self.topic.as_ref().map_or(Concern::Other, |topic| topic.concern)
    }

    /// Adds the nearest of `known` as the fix, if there is one.
    pub fn suggest<'a>(self, name: &str, known: impl IntoIterator<Item = &'a str>) -> Self {
        let nearest = known.into_iter().min_by_key(|key| strsim::damerau_levenshtein(name, key));
        match nearest {
            Some(nearest) => self.fix(format!("did you mean `{nearest}`?")),
            None => self,
        }
    }

    pub fn is_error(&self) -> bool {
        self.severity == Severity::Error
    }

    /// The dataset whose section the problem is in.
    pub fn dataset(&self) -> Option<&str> {
        match self.at.0.as_slice() {
            [section, name, ..] if section == "datasets" => Some(name),
            _ => None,
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        self.fix.iter().try_for_each(|fix| write!(f, " ({fix})"))
    }
}

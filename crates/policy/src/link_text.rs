//! A link, as the policy file has it.

use std::fmt;

use crate::extras::LinkExtras;
use crate::file::{Link, OnDelete};
use crate::quoting::{columns, key, quoted};
use crate::values::{Columns, Constant};

impl Link {
    /// One that refers to the parent's key, in every row.
    pub fn plain(column: Vec<String>, to: &str, on_delete: OnDelete) -> Self {
        let (references, path, when, ignore_case, ghost, on_leave) = Default::default();
        Self {
            column: Columns(column),
            to: to.to_owned(),
            references,
            path,
            when,
            ignore_case,
            ghost,
            on_delete,
            on_leave,
        }
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text(LinkExtras::default()))
    }
}

impl Link {
    pub fn text(&self, extras: LinkExtras) -> String {
        let constant = |value: &Constant| match value {
            Constant::Text(text) => quoted(text),
            other => other.to_string(),
        };
        let action = |how: OnDelete| quoted(&format!("{how:?}").to_lowercase());
        let when = Vec::from_iter(
            self.when.iter().map(|(name, value)| format!("{} = {}", key(name), constant(value))),
        );
        let fields = [
            ("column", Some(columns(&self.column.0))),
            ("path", self.path.as_deref().map(quoted)),
            ("to", Some(quoted(&self.to))),
            ("references", self.references.as_ref().map(|names| columns(&names.0))),
            ("when", (!when.is_empty()).then(|| format!("{{ {} }}", when.join(", ")))),
            ("ignore_case", self.ignore_case.then(|| "true".to_owned())),
            ("ghost", self.ghost.as_ref().map(constant)),
            ("on_delete", Some(action(self.on_delete))),
            ("on_leave", self.on_leave.map(action)),
            ("owns_parent", extras.owns_parent.then(|| "true".to_owned())),
            ("optional", extras.optional.then(|| "true".to_owned())),
            ("extract", extras.extract.map(|is_theirs| is_theirs.to_string())),
        ];
        let fields = Vec::from_iter(
            fields.into_iter().filter_map(|(name, value)| Some(format!("{name} = {}", value?))),
        );
        format!("{{ {} }}", fields.join(", "))
    }
}

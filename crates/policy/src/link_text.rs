//! Writes a link as an inline TOML table, for drafts and fixes.

use std::fmt;

use crate::quoting::{columns, key, quoted};
use crate::{Constant, Extract, Link, OnDelete};

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let constant = |value: &Constant| match value {
            Constant::Text(text) => quoted(text),
            other => other.to_string(),
        };
        let action = |how: OnDelete| quoted(&format!("{how:?}").to_lowercase());
        let extract = |extract: &Extract| match extract {
            Extract::Whole(is_theirs) => is_theirs.to_string(),
            Extract::Columns(names) => {
                format!("[{}]", Vec::from_iter(names.iter().map(|name| quoted(name))).join(", "))
            }
        };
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
            ("owns_parent", self.owns_parent.then(|| "true".to_owned())),
            ("optional", self.optional.then(|| "true".to_owned())),
            ("extract", self.extract.as_ref().map(extract)),
        ];
        let fields = Vec::from_iter(
            fields.into_iter().filter_map(|(name, value)| Some(format!("{name} = {}", value?))),
        );
        write!(f, "{{ {} }}", fields.join(", "))
    }
}

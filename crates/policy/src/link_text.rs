//! Writes a link as an inline TOML table, for drafts and fixes.

use std::collections::BTreeMap;
use std::fmt;

use crate::quoting::{columns, key, quoted};
use crate::{Constant, Expected, Extract, Link, OnDelete};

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
        let expected = |value: &Expected| match value {
            Expected::Value(value) => constant(value),
            Expected::Named(values) => inline(values, constant),
        };
        let fields = [
            ("column", Some(columns(&self.column.0))),
            ("path", self.path.as_deref().map(quoted)),
            ("to", Some(quoted(&self.to))),
            ("references", self.references.as_ref().map(|names| columns(&names.0))),
            ("when", (!self.when.is_empty()).then(|| inline(&self.when, expected))),
            ("ignore_case", self.ignore_case.then(|| "true".to_owned())),
            ("ghost", self.ghost.as_ref().map(constant)),
            ("on_delete", Some(action(self.on_delete))),
            ("counter", self.counter.as_deref().map(quoted)),
            ("pins", self.pins.map(|pins| pins.to_string())),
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

fn inline<T>(table: &BTreeMap<String, T>, write: impl Fn(&T) -> String) -> String {
    let pairs = table.iter().map(|(name, value)| format!("{} = {}", key(name), write(value)));
    format!("{{ {} }}", Vec::from_iter(pairs).join(", "))
}

//! What Lapse writes into the rows that stay.

use super::assignment::{Assignment, Value};
use super::dataset::{DatasetId, LinkId};
use super::graph::Model;
use super::link::Pair;

impl Model {
    /// A shell keeps its links, so that later holds still reach what is below it.
    pub(crate) fn shell_rewrite(&self, id: DatasetId) -> Vec<Assignment> {
        let pairs = || self.links_of(id).flat_map(|link| &link.pairs);
        let spare_links = |rule: &Assignment| {
            let mut linked = pairs().filter(|pair| pair.child.name == rule.column.name).peekable();
            let value = match &rule.value {
                value if linked.peek().is_none() => value.clone(),
                Value::Paths(paths) => {
                    let linked: Vec<_> = linked.map(|pair| pair.path.as_ref()).collect();
                    let others = paths.iter().filter(|(path, _)| !linked.contains(&Some(path)));
                    Value::Paths(others.cloned().collect())
                }
                _ => return None,
            };
            Some(Assignment { column: rule.column.clone(), value })
        };
        self[id].rewrite.iter().filter_map(spare_links).collect()
    }

    /// What clears a link. Part of a composite link may have to stay for another link.
    pub(crate) fn clearing(&self, id: LinkId) -> Vec<Assignment> {
        let link = &self[id];
        // Links that apply to different rows share a column in name only.
        let others =
            self[link.child].links.iter().filter(|other| **other != id).map(|other| &self[*other]);
        let others = others.filter(|other| other.when.is_empty() || link.when.is_empty());
        let is_shared = |pair: &Pair| {
            others
                .clone()
                .flat_map(|other| &other.pairs)
                .any(|other| (&other.child.name, &other.path) == (&pair.child.name, &pair.path))
        };
        let clear = |pair: &Pair| {
            let value = match (&pair.path, &link.ghost) {
                (Some(path), ghost) => {
                    Value::Paths(vec![(path.clone(), serde_json::json!(ghost).to_string())])
                }
                (None, Some(ghost)) => Value::Constant(ghost.to_string()),
                (None, None) if pair.child.not_null => return None,
                (None, None) => Value::Null,
            };
            (!pair.child.generated && !is_shared(pair))
                .then(|| Assignment { column: pair.child.clone(), value })
        };
        link.pairs.iter().filter_map(clear).collect()
    }

    /// The links into a dataset that its own anonymizing would cut, such as one by mail address.
    pub(crate) fn links_cut_by_rewrite(&self, id: DatasetId) -> Vec<LinkId> {
        let is_rewritten =
            |pair: &Pair| self[id].rewrite.iter().any(|rule| rule.column.name == pair.parent.name);
        let links = self[id].children.iter().copied();
        links.filter(|link| self[*link].pairs.iter().any(is_rewritten)).collect()
    }

    /// Why nothing may rewrite the column, if it has such a role.
    pub(crate) fn role_of(&self, id: DatasetId, column: &str) -> Option<&'static str> {
        let dataset = &self[id];
        let mut referenced = self.links_into(id).flat_map(|link| &link.pairs);
        let tells_age = dataset.delete_after.is_some() || dataset.floor.is_some();
        if referenced.any(|pair| pair.parent.name == column) {
            Some("what a link refers to")
        } else if matches!(dataset.key.as_slice(), [key] if key.name == column) {
            Some("the key")
        } else if dataset.hold_flag.as_deref() == Some(column) {
            Some("the hold flag")
        } else if tells_age && dataset.clock.0.iter().any(|(name, _)| name == column) {
            Some("the clock")
        } else {
            None
        }
    }
}

//! What Lapse writes into the rows that stay.

use std::collections::BTreeMap;

use lapse_events::SubjectKind;

use super::assignment::{Assignment, Value, all_in_place};
use super::dataset::{DatasetId, LinkId};
use super::graph::Model;
use super::link::{Link, Pair, SecretDigest};
use crate::catalog::Column;
use crate::sql::{Cond, Row};

impl Model {
    /// The dataset's rewrite without what its links need, so that later holds still reach the row.
    pub(crate) fn rewrite_but_links(&self, id: DatasetId) -> Vec<Assignment> {
        let spare_links = |rule: &Assignment| {
            let links = self.links_of(id).filter(|link| link.element.is_none());
            let pairs = links.flat_map(|link| &link.pairs);
            let pairs = pairs.filter(|pair| pair.child.name == rule.column.name);
            let paths: Vec<_> = pairs.map(|pair| pair.path.clone()).collect::<Option<_>>()?;
            let value = rule.value.clone();
            let value = if paths.is_empty() { value } else { Value::Around(value.into(), paths) };
            (!self.tells_type(id, &rule.column.name))
                .then(|| Assignment { column: rule.column.clone(), value })
        };
        self[id].rewrite.iter().filter_map(spare_links).collect()
    }

    /// What a shell gets: the dataset's rewrite, and NULL for the files and owned parents that it can do without. A
    /// dataset with no rewrite keeps those too.
    pub(crate) fn shell_rewrite(&self, id: DatasetId) -> Vec<Assignment> {
        let (dataset, mut rules) = (&self[id], self.rewrite_but_links(id));
        let is_free = |file: &&Column| {
            let is_linked = self.links_of(id).any(|link| link.has_column(&file.name));
            let is_listed = dataset.rewrite_of(&file.name).is_some();
            !(is_linked || is_listed || file.generated) && self.role_of(id, &file.name).is_none()
        };
        let files = dataset.file_columns().filter(|_| !dataset.rewrite.is_empty()).filter(is_free);
        for file in BTreeMap::from_iter(files.map(|file| (&file.name, file))).into_values() {
            let empty = file.element().map(|_| Value::Constant("{}".to_owned()));
            let value = if file.not_null { empty } else { Some(Value::Null) };
            rules.extend(value.map(|value| Assignment { column: file.clone(), value }));
        }
        let owning = dataset.links.iter().filter(|link| self.is_cleared_in_shell(**link));
        rules.extend(owning.flat_map(|link| self.clearing(*link)));
        rules
    }

    /// Whether a shell lets go of the parent that it owns by this link.
    pub fn is_cleared_in_shell(&self, id: LinkId) -> bool {
        let (link, dataset) = (&self[id], self.child_of(id));
        let can_be_null = |rule: &Assignment| {
            let name = &rule.column.name;
            matches!(rule.value, Value::Null)
                && !rule.column.may_refuse_null
                && self.role_of(link.child, name).is_none()
        };
        let is_a_way = |kind| dataset.ways(kind).any(|way| way == id);
        let may_let_go = link.owns_parent && !SubjectKind::ALL.into_iter().any(is_a_way);
        let can_clear = |rules: Vec<_>| !rules.is_empty() && rules.iter().all(can_be_null);
        may_let_go && !dataset.rewrite.is_empty() && can_clear(self.clearing(id))
    }

    /// Whether a shell has lost its files, and all that `anonymize` lists but the ids in its links.
    pub fn is_empty_shell(&self, id: DatasetId, row: Row) -> Cond {
        let (dataset, rules) = (&self[id], self.shell_rewrite(id));
        let is_spared = |name: &String| rules.iter().all(|rule| rule.column.name != *name);
        let holds_id =
            |name: &str| self.links_of(id).any(|link| link.holds_id && link.columns() == [name]);
        let is_needed = |name: &str| holds_id(name) || self.tells_type(id, name);
        let spared = dataset.rewrite.iter().filter(|rule| is_spared(&rule.column.name));
        let spared = spared.filter(|rule| !is_needed(&rule.column.name));
        let files = dataset.files.iter().filter(|file| is_spared(&file.name));
        let is_empty = |file: &Column| {
            Cond::Sql(format!("coalesce({}::text, '') = ''", row.column(&file.name)))
        };
        if dataset.rewrite.len() <= dataset.disable.len() {
            return Cond::FALSE;
        }
        let has_lost_keys =
            (!dataset.made_keys.is_empty()).then(|| Cond::any(dataset.is_recorded_shell(row)));
        let has_no_files = Cond::all(files.map(is_empty).chain(has_lost_keys));
        Cond::all([dataset.has_written(&rules, row), all_in_place(spared, row), has_no_files])
    }

    fn tells_type(&self, id: DatasetId, column: &str) -> bool {
        self.links_of(id).flat_map(|link| &link.when).any(|rule| rule.column.name == column)
    }

    /// What clears a link. Part of a composite link may have to stay for another link.
    pub fn clearing(&self, id: LinkId) -> Vec<Assignment> {
        let link = &self[id];
        // Links that apply to different rows share a column in name only.
        let others =
            self[link.child].links.iter().filter(|other| **other != id).map(|other| &self[*other]);
        let others = others.filter(|other| !(other.is_conditional() && link.is_conditional()));
        let is_shared = |pair: &Pair| {
            let mut pairs = others.clone().flat_map(|other| &other.pairs);
            pairs.any(|other| (&other.child.name, &other.path) == (&pair.child.name, &pair.path))
        };
        let clear = |pair: &Pair| {
            let value = match (&pair.path, &link.ghost) {
                _ if link.element.is_some() => Value::Shortened,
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

    /// Whether writing these values into the child could take it from its parent.
    pub(crate) fn may_cut(&self, link: &Link, rules: &[Assignment]) -> bool {
        let conditions = link.when.iter().map(|rule| &rule.column);
        let mut own = link.pairs.iter().map(|pair| &pair.child).chain(conditions);
        own.any(|column| self[link.child].may_change(column, rules))
    }

    /// The links into a dataset that these values would cut, such as one by mail address.
    pub(crate) fn links_cut_by(&self, id: DatasetId, rules: &[Assignment]) -> Vec<LinkId> {
        let is_cut = |pair: &Pair| {
            pair.secret.is_none() && rules.iter().any(|rule| rule.column.name == pair.parent.name)
        };
        let links = self[id].children.iter().copied();
        links.filter(|link| self[*link].pairs.iter().any(is_cut)).collect()
    }

    /// The dataset's columns whose digests `lapse.cut_links` keeps.
    pub(crate) fn secrets(&self, id: DatasetId) -> Vec<(&Column, &SecretDigest)> {
        let pairs = self.links_into(id).flat_map(|link| &link.pairs);
        let mut secrets =
            Vec::from_iter(pairs.filter_map(|pair| Some((&pair.parent, pair.secret.as_ref()?))));
        secrets.sort_by_key(|(column, _)| &column.name);
        secrets.dedup_by_key(|(column, _)| &column.name);
        secrets
    }

    /// The links that clearing this one would cut too, and so leave their rows with no way to be found.
    pub(crate) fn links_behind(&self, link: LinkId) -> Vec<LinkId> {
        self.links_cut_by(self[link].child, &self.clearing(link))
    }

    /// Whether the link is cleared only by the statement that deletes its parent, which may be found by it.
    pub(crate) fn is_cut_with_parent(&self, link: LinkId) -> bool {
        !self[link].on_delete.owns()
            && self[link].element.is_none()
            && !self.child_of(link).immutable
            && !self.links_behind(link).is_empty()
    }

    /// Why nothing may rewrite the column, if it has such a role.
    pub fn role_of(&self, id: DatasetId, column: &str) -> Option<&'static str> {
        let dataset = &self[id];
        let tells_age = dataset.delete_after.is_some() || dataset.floor.is_some();
        if self.links_into(id).any(|link| link.refers_to(column)) {
            Some("what a link refers to")
        } else if matches!(dataset.key.as_slice(), [key] if key.name == column) {
            Some("the key")
        } else if dataset.hold_flag.as_deref() == Some(column) {
            Some("the hold flag")
        } else if tells_age && dataset.clock.columns().any(|name| name == column) {
            Some("the clock")
        } else {
            None
        }
    }
}

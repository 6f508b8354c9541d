//! Folders of one kind of subject that can contain those of the other.

use std::cmp::max_by_key;

use lapse_events::SubjectKind;
use lapse_policy::{KeyPath, Problem};

use crate::model::{Key, Model};

/// What is in a folder is all taken to be its subject's, so no other subject's folder may be in it.
pub(super) fn problems(model: &Model) -> Vec<Problem> {
    let problem = |kind: SubjectKind| {
        let (outer, own) = model.template(kind)?;
        let (inner, other) = model.template(other(kind))?;
        let message = format!(
            "with some id, the folder {outer} contains {inner}, which is another subject's"
        );
        let fix = "give each kind a folder of its own, like \"users/{id}/\" and \"tenants/{id}/\"";
        may_contain(outer, Some(&own), inner, &other)
            .then(|| Problem::error(KeyPath::top(kind.as_str()).join("prefix"), message).fix(fix))
    };
    SubjectKind::ALL.into_iter().filter_map(problem).collect()
}

impl Model {
    /// Whether one subject's folder could contain that of a subject of the other kind.
    pub fn may_contain_other_folder(&self, kind: SubjectKind, folder: &str) -> bool {
        self.template(other(kind))
            .is_some_and(|(inner, key)| may_contain(folder, None, inner, &key))
    }

    fn template(&self, kind: SubjectKind) -> Option<(&str, Key)> {
        let root = &self[self.root(kind)?];
        Some((root.prefix.as_deref()?, root.id_key()?))
    }
}

fn other(kind: SubjectKind) -> SubjectKind {
    if kind == SubjectKind::Account { SubjectKind::Workspace } else { SubjectKind::Account }
}

/// No id has a slash, so the two are compared one segment at a time. Without `own`, `outer` is a plain folder.
fn may_contain(outer: &str, own: Option<&Key>, inner: &str, other: &Key) -> bool {
    let outer = Vec::from_iter(outer.split_terminator('/'));
    let inner = Vec::from_iter(inner.split_terminator('/'));
    let fills = |(before, after): (&str, &str), key: &Key, text: &str| {
        let id = text.strip_prefix(before).and_then(|rest| rest.strip_suffix(after));
        id.is_some_and(|id| key.fits(id))
    };
    let may_equal = |(outer, inner): (&&str, &&str)| {
        match (outer.split_once("{id}").zip(own), inner.split_once("{id}")) {
            (None, None) => outer == inner,
            (Some((around, key)), None) => fills(around, key, inner),
            (None, Some(around)) => fills(around, other, outer),
            // The text that one template has around its id must be part of the other's id.
            (Some((around, key)), Some(others)) => [key, other].iter().any(|sample| {
                let id =
                    if sample.fits("1") { "1" } else { "00000000-0000-0000-0000-000000000001" };
                let before = max_by_key(around.0, others.0, |text| text.len());
                let after = max_by_key(around.1, others.1, |text| text.len());
                let text = format!("{before}{id}{after}");
                fills(around, key, &text) && fills(others, other, &text)
            }),
        }
    };
    outer.len() <= inner.len() && outer.iter().zip(&inner).all(may_equal)
}

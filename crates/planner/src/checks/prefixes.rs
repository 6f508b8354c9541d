//! Folders of one kind of subject that can contain those of the other.

use lapse_events::SubjectKind;
use lapse_policy::{KeyPath, Problem};

use crate::model::{Key, Model};

/// What is in a folder is all taken to be its subject's, so no other subject's folder may be in it.
pub(super) fn problems(model: &Model) -> Vec<Problem> {
    let problem = |kind: SubjectKind| {
        let (own, other) = (model.template(kind)?, model.template(other(kind))?);
        let message = format!(
            "with some id, the folder {} contains {}, which is another subject's",
            own.0, other.0
        );
        let fix = "give each kind a folder of its own, like \"users/{id}/\" and \"tenants/{id}/\"";
        may_contain((own.0, Some(&own.1)), (other.0, &other.1))
            .then(|| Problem::error(KeyPath::top(kind.as_str()).join("prefix"), message).fix(fix))
    };
    SubjectKind::ALL.into_iter().filter_map(problem).collect()
}

impl Model {
    /// Whether one subject's folder could contain that of a subject of the other kind.
    pub fn may_contain_other_folder(&self, kind: SubjectKind, folder: &str) -> bool {
        self.template(other(kind))
            .is_some_and(|other| may_contain((folder, None), (other.0, &other.1)))
    }

    fn template(&self, kind: SubjectKind) -> Option<(&str, Key)> {
        let root = &self[self.root(kind)?];
        Some((root.prefix.as_deref()?, root.id_key()?))
    }
}

fn other(kind: SubjectKind) -> SubjectKind {
    if kind == SubjectKind::Account { SubjectKind::Workspace } else { SubjectKind::Account }
}

/// No id has a slash, so the two are compared one segment at a time. With no key, `outer` is no template.
fn may_contain((outer, own): (&str, Option<&Key>), (inner, other): (&str, &Key)) -> bool {
    let (outer, inner) =
        (Vec::from_iter(outer.split_terminator('/')), Vec::from_iter(inner.split_terminator('/')));
    let fills = |(before, after): (&str, &str), key: &Key, text: &str| {
        text.strip_prefix(before)
            .and_then(|rest| rest.strip_suffix(after))
            .is_some_and(|id| key.fits(id))
    };
    let may_equal = |(outer, inner): (&&str, &&str)| match (
        outer.split_once("{id}").zip(own),
        inner.split_once("{id}"),
    ) {
        (None, None) => outer == inner,
        (Some((around, key)), None) => fills(around, key, inner),
        (None, Some(around)) => fills(around, other, outer),
        // The text that one template has around its id must be part of the other's id.
        (Some((around, key)), Some(others)) => [key, other].iter().any(|sample| {
            let id = if sample.fits("1") { "1" } else { "00000000-0000-0000-0000-000000000001" };
            let longer = |one: &'_ str, other: &'_ str| {
                if one.len() > other.len() { one.to_owned() } else { other.to_owned() }
            };
            let text = longer(around.0, others.0) + id + &longer(around.1, others.1);
            fills(around, key, &text) && fills(others, other, &text)
        }),
    };
    outer.len() <= inner.len() && outer.iter().zip(&inner).all(may_equal)
}

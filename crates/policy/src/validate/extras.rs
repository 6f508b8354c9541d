//! The errors in the keys of [`crate::Extras`].

use crate::{Document, KeyPath, LastAdmin, Problem};

pub(super) fn errors(Document { policy, extras }: &Document) -> Vec<Problem> {
    let mut problems = Vec::new();
    let mut error =
        |at, message: String, fix: &str| problems.push(Problem::error(at, message).fix(fix));
    let knows_admins = policy.members.iter().any(|members| members.admin_if.is_some());
    if extras.members.last_admin == Some(LastAdmin::Refuse) && !knows_admins {
        let at = KeyPath::top("members").join("last_admin");
        error(at, "nothing tells who is an admin".to_owned(), "add `admin_if`");
    }
    if extras.brake.workspaces_per_day.is_some() && policy.workspace.is_none() {
        let at = KeyPath::top("brake").join("workspaces_per_day");
        error(at, "the policy has no [workspace]".to_owned(), "remove this key");
    }
    for (name, dataset) in &policy.datasets {
        let (own, at) = (extras.dataset(name), KeyPath::dataset(name));
        if let Some(kind) = policy.kind_of(name).filter(|_| own.confidential) {
            error(
                at.join("confidential"),
                format!("the {kind}s themselves can't be confidential"),
                "name their secret columns in `extract_columns`",
            );
        }
        if own.extract == Some(true) && (own.confidential || dataset.revoke) {
            error(
                at.join("extract"),
                "no extract has credentials or confidential rows".to_owned(),
                "remove this key",
            );
        }
        if own.counts_from.is_some() && dataset.clock.0.is_empty() {
            error(
                at.join("counts_from"),
                format!("`{name}` has no `clock`"),
                "name the column whose year counts",
            );
        }
        let owning = dataset
            .links
            .iter()
            .enumerate()
            .filter(|(index, _)| extras.link(name, *index).owns_parent);
        for (index, link) in owning.clone() {
            if let Some(kind) = policy.kind_of(&link.to) {
                let message = format!("{kind}s are deleted only on request, after their grace");
                error(
                    at.join("links").join(index).join("owns_parent"),
                    message,
                    "remove `owns_parent`",
                );
            }
        }
        if dataset.drop_partitions && (!own.folders.is_empty() || owning.count() > 0) {
            let message =
                "rows with `folders`, or that own their parents, can't go with their partition"
                    .to_owned();
            error(at.join("drop_partitions"), message, "remove this key");
        }
    }
    problems
}

//! Finds each dataset's chains of `delete` and `keep` links to its account and its workspace.

use std::collections::BTreeMap;

use lapse_events::{Role, SubjectKind};
use lapse_policy::{Columns, KeyPath, Policy, Problem};

use crate::model::{DatasetId, LinkId, Model};

pub(super) fn find_chains(model: &mut Model, policy: &Policy) {
    for kind in SubjectKind::ALL {
        let Some(root) = model.root(kind) else { continue };
        search(model, policy, kind, root);
        let problems = problems(model, policy, kind, root);
        model.problems.extend(problems);
    }
}

fn chosen<'p>(policy: &'p Policy, dataset: &str, kind: SubjectKind) -> Option<&'p Columns> {
    let declared = &policy.datasets[dataset];
    match kind {
        SubjectKind::Account => declared.account_via.as_ref(),
        SubjectKind::Workspace => declared.workspace_via.as_ref(),
    }
}

fn search(model: &mut Model, policy: &Policy, kind: SubjectKind, root: DatasetId) {
    let mut level = vec![root];
    while !level.is_empty() {
        let mut candidates: BTreeMap<DatasetId, Vec<LinkId>> = BTreeMap::new();
        for &link in level.iter().flat_map(|id| &model[*id].children) {
            let child = &model[model[link].child];
            // What is in a workspace doesn't become the property of whoever founded it.
            let is_open = !child.has_owner(kind) && child.kind != Some(SubjectKind::Workspace);
            let via = chosen(policy, &child.name, kind);
            let is_allowed = via.is_none_or(|via| via.0 == columns(model, link));
            if is_open && is_allowed && model[link].on_delete.owns() {
                candidates.entry(model[link].child).or_default().push(link);
            }
        }
        level = candidates.keys().copied().collect();
        for (id, links) in candidates {
            model.datasets[id.0].owner_links[kind as usize] = links;
        }
    }
}

fn problems(model: &Model, policy: &Policy, kind: SubjectKind, root: DatasetId) -> Vec<Problem> {
    let is_erased = match kind {
        SubjectKind::Workspace => whose_workspace_matters(model, root),
        SubjectKind::Account => vec![false; model.datasets.len()],
    };
    let role = if kind == SubjectKind::Account { Role::User } else { Role::CompanyAdmin };
    let mut problems = Vec::new();
    // Below a fault, a chain may be missing or longer only for that reason.
    let is_in_doubt = model.below(model.ids().filter(|id| model[*id].fault.is_some()));
    for id in model.ids().filter(|id| !is_in_doubt[id.0]) {
        let (name, links) = (&model[id].name, model[id].owner_links(kind));
        let at = KeyPath::dataset(name);
        let is_granted = policy.datasets[name].deletable_by.contains(&role);
        if links.len() > 1 && (is_erased[id.0] || is_granted) {
            let ways: Vec<_> = links.iter().map(|link| columns(model, *link).join(", ")).collect();
            let message =
                format!("a row of `{name}` could belong to the {kind} of {}", ways.join(" or of "));
            // A request is refused where the chains disagree, while an erasure has to decide.
            let problem = if is_erased[id.0] { Problem::error } else { Problem::warning };
            let fix = format!("choose one, like `{kind}_via = \"{}\"`", ways[0]);
            problems.push(problem(at, message).fix(fix));
        } else if links.is_empty() && chosen(policy, name, kind).is_some() {
            let problem = Problem::error(
                at.join(format!("{kind}_via")),
                format!("this column leads to no {kind}"),
            );
            problems.push(problem.fix("name the column of a `delete` or `keep` link that does"));
        } else if is_granted && !model[id].has_owner(kind) {
            let message = format!("no row of `{name}` has a {kind}, so a {role} can delete none");
            let problem = Problem::warning(at.join("deletable_by"), message);
            problems.push(
                problem.fix(format!("add a `delete` or `keep` link that leads to the {kind}")),
            );
        }
    }
    problems
}

fn columns(model: &Model, link: LinkId) -> Vec<String> {
    model[link].pairs.iter().map(|pair| pair.child.name.clone()).collect()
}

/// The datasets that a workspace's erasure reaches, and those on their chains.
fn whose_workspace_matters(model: &Model, root: DatasetId) -> Vec<bool> {
    let mut matters = model.reach(root, Some(SubjectKind::Workspace));
    let mut pending: Vec<_> = model.ids().filter(|id| matters[id.0]).collect();
    while let Some(id) = pending.pop() {
        let first = model[id].owner_links(SubjectKind::Workspace).first();
        if let Some(parent) = first.map(|link| model[*link].parent)
            && !std::mem::replace(&mut matters[parent.0], true)
        {
            pending.push(parent);
        }
    }
    matters
}

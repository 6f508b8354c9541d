//! Where the policy leaves open whose a row is, or grants a right on rows that are nobody's.

use lapse_events::{Role, SubjectKind};
use lapse_policy::{KeyPath, Policy, Problem};

use crate::model::{DatasetId, Model};
use crate::rules::chosen_way;

pub(super) fn problems(model: &Model, policy: &Policy, kind: SubjectKind) -> Vec<Problem> {
    let Some(root) = model.root(kind) else { return Vec::new() };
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
        let tie = model.tie_among(links);
        // One column may have two parents. Nothing could choose between those, so the row belongs to both.
        let is_open = !tie.is_empty() && chosen_way(policy, name, kind).is_none();
        if is_open && (is_erased[id.0] || is_granted) {
            let ways: Vec<_> = tie.iter().map(|link| model[*link].columns().join(", ")).collect();
            let message =
                format!("a row of `{name}` could belong to the {kind} of {}", ways.join(" or of "));
            // A request is refused where the chains disagree, while an erasure has to decide.
            let problem = if is_erased[id.0] { Problem::error } else { Problem::warning };
            let fix = format!("choose one, like `{kind}_via = \"{}\"`", ways[0]);
            problems.push(problem(at, message).fix(fix));
        } else if links.is_empty() && chosen_way(policy, name, kind).is_some() {
            let message = format!("this column leads to no {kind}");
            let fix = "name the column of a `delete` or `keep` link that does";
            problems.push(Problem::error(at.join(format!("{kind}_via")), message).fix(fix));
        } else if is_granted && !model[id].has_owner(kind) {
            let message = format!("no row of `{name}` has a {kind}, so a {role} can delete none");
            let fix = format!("add a `delete` or `keep` link that leads to the {kind}");
            problems.push(Problem::warning(at.join("deletable_by"), message).fix(fix));
        }
    }
    problems
}

/// The datasets that a workspace's erasure reaches, and those on their chains.
fn whose_workspace_matters(model: &Model, root: DatasetId) -> Vec<bool> {
    let reached = model.reach(root, Some(SubjectKind::Workspace));
    model.spread(model.ids().filter(|id| reached[id.0]), |id| {
        model[id].owner_links(SubjectKind::Workspace).first().map(|link| model[*link].parent)
    })
}

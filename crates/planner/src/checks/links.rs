//! Links that could not do what they say.

use lapse_events::SubjectKind;
use lapse_policy::{KeyPath, OnDelete, Problem};
use petgraph::algo::tarjan_scc;
use petgraph::graph::DiGraph;

use crate::model::{Assignment, Link, LinkId, Model};
use crate::sql::{Cond, ROW};

pub(super) fn problem(model: &Model, id: LinkId, at: KeyPath) -> Option<Problem> {
    let link = &model[id];
    let (child, parent) = (&model[link.child], &model[link.parent]);
    let is_read = |rule: &Assignment| {
        link.has_column(&rule.column.name)
            || link.when.iter().any(|own| own.column.name == rule.column.name)
    };
    let is_cut_on_leave = link.on_leave.is_some_and(|how| !how.owns());
    let deletes_with_subject = link.on_delete == OnDelete::Delete && parent.kind.is_some();
    if link.counter.is_some() && child.disable.iter().any(is_read) {
        let message = "`disable` writes a column of this link, and a cancellation writes it back, with no change to the counter";
        Some(Problem::error(at.join("counter"), message).fix("have a trigger keep this counter"))
    } else if let Some(cause) = reason_to_pin(model, link).filter(|_| !link.pins) {
        Some(
            Problem::error(at.join("pins"), format!("this link has to pin: {cause}"))
                .fix("remove this key"),
        )
    } else if link.on_leave.is_some() && !child.has_owner(SubjectKind::Workspace) {
        let message =
            format!("the rows of `{}` are in no workspace that a member could leave", child.name);
        Some(Problem::error(at.join("on_leave"), message).fix("remove it"))
    } else if link.is_ever_cleared() && !child.immutable && model.clearing(id).is_empty() {
        let message = "the link can't be cleared: its column is NOT NULL, or another link uses it";
        let fix = "allow NULL there, name a `ghost`, or use \"keep\" or \"delete\"";
        Some(Problem::error(at, message).fix(fix))
    } else if is_cut_on_leave && model.is_anchor(id, ROW) == Cond::TRUE {
        let message = format!(
            "only this link puts a row of `{}` in its workspace, so a member's removal doesn't cut it",
            child.name
        );
        let fix = "give the dataset a link of its own to the workspace";
        Some(Problem::warning(at.join("on_leave"), message).fix(fix))
    } else if deletes_with_subject && !model.cascades(id, parent.kind) {
        let message = format!(
            "rows of `{}` go only through their own flow, so this link acts as \"keep\"",
            child.name
        );
        Some(Problem::warning(at, message).fix("write \"keep\", \"detach\" or \"anonymize\""))
    } else if !model.is_unique_parent(link) {
        let message =
            format!("no unique index makes this link name just one row of `{}`", parent.name);
        let fix =
            "make sure that it does: a child of several people stays until the last is erased";
        Some(Problem::warning(at, message).fix(fix))
    } else {
        None
    }
}

fn reason_to_pin(model: &Model, link: &Link) -> Option<&'static str> {
    let reasons = [
        (
            !link.has_ids(),
            "it goes by no id, so a shell could lose the value that the held row has",
        ),
        (link.owns_parent, "a hold covers what a row owns"),
        (
            model[link.child].kind.is_some(),
            "a held account or workspace would count as erased with its parent",
        ),
        (model.has_first, "a `first` participant would be asked to delete the held row"),
    ];
    reasons.into_iter().find_map(|(applies, reason)| applies.then_some(reason))
}

/// Links from lists that would do more than remove an id. Release 0.1 accepted them, since a `path` with a `*` found
/// nothing there.
pub(super) fn misused_lists(model: &Model) -> Vec<Problem> {
    let is_misused = |link: &Link| {
        let mut fates = [link.on_delete].into_iter().chain(link.on_leave);
        let changes_row = fates.any(|how| matches!(how, OnDelete::Delete | OnDelete::Anonymize));
        link.element.is_some() && (link.ghost.is_some() || changes_row)
    };
    let links = model.ids().flat_map(|id| model.declared_links(id));
    let problem = |(index, link): (usize, LinkId)| {
        let at = model.child_of(link).link_path(index);
        let message =
            "a list names several parents, so one of them can take only its own id from the row";
        Problem::error(at, message).fix("write \"detach\", with no `ghost`")
    };
    links.filter(|(_, link)| is_misused(&model[*link])).map(problem).collect()
}

pub(super) fn delete_cycles(model: &Model) -> Vec<Problem> {
    let links = (0..model.links.len()).map(LinkId);
    let cascading = links.filter(|id| model.cascades(*id, Some(SubjectKind::Workspace)));
    let edges = cascading.map(|id| (model[id].child.0, model[id].parent.0));
    let cycles = tarjan_scc(&DiGraph::<(), (), usize>::from_edges(edges));
    let mut problems = Vec::new();
    for members in cycles.iter().filter(|members| members.len() > 1) {
        let mut names =
            Vec::from_iter(members.iter().map(|node| &*model.datasets[node.index()].name));
        names.sort_unstable();
        let message = format!("the `delete` links of {} form a cycle", names.join(", "));
        let fix = "make one of them \"detach\", so that it is cleared first. \
                   That column has to allow NULL, or have a `ghost`";
        problems.push(Problem::error(KeyPath::dataset(names[0]).join("links"), message).fix(fix));
    }
    problems
}

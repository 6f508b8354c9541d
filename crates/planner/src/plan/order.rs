//! The order in which datasets are emptied.

use std::collections::HashMap;

use lapse_events::SubjectKind;
use petgraph::algo::tarjan_scc;
use petgraph::graph::DiGraph;

use crate::model::{DatasetId, Link, LinkId, Model};

/// Children come before their parents. In a cycle, `anonymize` and `detach` links give way first,
/// since they are cleared before their parent goes.
pub(super) fn children_first(model: &Model, mut left: Vec<DatasetId>) -> Vec<DatasetId> {
    let mut is_left = vec![false; model.datasets.len()];
    left.iter().for_each(|id| is_left[id.0] = true);
    let mut order = Vec::with_capacity(left.len());
    while !left.is_empty() {
        let ready_by = |counts: &dyn Fn(LinkId) -> bool| {
            let waits_for = |link: LinkId| {
                let Link { child, parent, .. } = model[link];
                child != parent && is_left[child.0] && counts(link)
            };
            left.iter().position(|id| !model[*id].children.iter().copied().any(waits_for))
        };
        let next = ready_by(&|_| true)
            .or_else(|| ready_by(&|link| model[link].on_delete.owns()))
            .or_else(|| ready_by(&|link| model.cascades(link, Some(SubjectKind::Workspace))))
            .unwrap_or(0);
        let id = left.remove(next);
        is_left[id.0] = false;
        order.push(id);
    }
    order
}

/// For each dataset, those with which `delete` and `keep` links join it in a cycle, in the given order. Each list has
/// at least the dataset itself.
pub(super) fn cycles(model: &Model, order: &[DatasetId]) -> Vec<Vec<DatasetId>> {
    let mut graph = DiGraph::<(), ()>::new();
    let places = HashMap::<_, _>::from_iter(order.iter().map(|id| (*id, graph.add_node(()))));
    for link in model.links.iter().filter(|link| link.on_delete.owns()) {
        if let (Some(child), Some(parent)) = (places.get(&link.child), places.get(&link.parent)) {
            graph.add_edge(*child, *parent, ());
        }
    }
    let mut cycles = vec![Vec::new(); order.len()];
    for mut cycle in tarjan_scc(&graph) {
        cycle.sort_unstable();
        let members = Vec::from_iter(cycle.iter().map(|place| order[place.index()]));
        cycle.iter().for_each(|own| cycles[own.index()] = members.clone());
    }
    cycles
}

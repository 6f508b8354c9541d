//! A walk as many small queries, one for each state, for a caller that remembers which rows it has asked about. On a large
//! schema, one query for the whole walk takes far longer to plan than all of these take to run.

use petgraph::algo::kosaraju_scc;
use petgraph::graph::NodeIndex;

use super::{Edge, Hop, MAX_FREE_WEIGHT, Rule, Walk};
use crate::model::{Dataset, Model};
use crate::sql::{Cond, ROW};

/// A state no heavier than this is settled by one nested test.
const MAX_STAGE_WEIGHT: u64 = 16;
/// A row may have too many children in a table of this size for the caller to remember.
const LARGE_TABLE_PAGES: u32 = 1000;

/// The stages are numbered so that, but for cycles, each leads only to later ones.
pub struct Stages<'a, R: Rule> {
    walk: Walk<'a, R>,
    weights: Vec<Option<u64>>,
    nodes: Vec<NodeIndex>,
    /// The stage of each node.
    stages: Vec<usize>,
    /// Whether the size of a table has a say in where the stages end.
    goes_by_size: bool,
    /// The stage of each start. `None` if no chain from it can reach a goal.
    pub first: Vec<Option<usize>>,
}

impl<'a, R: Rule> Stages<'a, R> {
    pub(crate) fn new(model: &'a Model, rule: R, starts: &[R::State]) -> Self {
        let walk = Walk::from_all(model, rule, starts);
        let nodes = Vec::from_iter(kosaraju_scc(&walk.graph).into_iter().flatten().rev());
        let mut stages = vec![0; nodes.len()];
        nodes.iter().enumerate().for_each(|(stage, node)| stages[node.index()] = stage);
        let stage = |start: &R::State| nodes.iter().position(|node| walk.graph[*node] == *start);
        let first = starts.iter().map(stage).collect();
        Self { weights: walk.weights(), first, walk, nodes, stages, goes_by_size: true }
    }

    /// Stages whose SQL stays the same as the tables grow.
    pub(crate) fn lasting(model: &'a Model, rule: R, starts: &[R::State]) -> Self {
        Self { goes_by_size: false, ..Self::new(model, rule, starts) }
    }

    pub(crate) fn count(&self) -> usize {
        self.nodes.len()
    }

    pub fn dataset(&self, stage: usize) -> &'a Dataset {
        &self.walk.model[self.walk.rule.dataset(self.walk.graph[self.nodes[stage]])]
    }

    /// Whether [`ROW`] is known to reach a goal with no further stage.
    pub fn test(&self, stage: usize) -> Cond {
        let (walk, node) = (&self.walk, self.nodes[stage]);
        let hops = walk.hops(node).filter(|(hop, next)| self.is_nested(node, *hop, *next));
        let further = |next| walk.nested(next, ROW.next(), usize::MAX);
        let nested = hops.map(|(hop, next)| walk.across(hop, ROW, next, further(next)));
        walk.passes(node, ROW).and(Cond::any(walk.goals(node, ROW).into_iter().chain(nested)))
    }

    /// The further stages, each with what joins [`ROW`] to the next row.
    pub fn onward(&self, stage: usize) -> Vec<(usize, Cond)> {
        let (walk, node) = (&self.walk, self.nodes[stage]);
        let hops = walk.hops(node).filter(|(hop, next)| !self.is_nested(node, *hop, *next));
        let joins = |hop| walk.passes(node, ROW).and(walk.joins(hop, ROW, ROW.next()));
        hops.map(|(hop, next)| (self.stages[next.index()], joins(hop))).collect()
    }

    fn is_nested(&self, node: NodeIndex, (hop, ..): Edge<R::State>, next: NodeIndex) -> bool {
        let weighs_up_to =
            |node: NodeIndex, most| self.weights[node.index()].is_some_and(|own| own <= most);
        let is_large = self.goes_by_size
            && self.dataset(self.stages[next.index()]).table.pages > LARGE_TABLE_PAGES;
        weighs_up_to(node, MAX_STAGE_WEIGHT)
            || matches!(hop, Hop::ToChild(_)) && is_large && weighs_up_to(next, MAX_FREE_WEIGHT)
    }
}

//! Selects rows where chains can be of any length. In a table that links to itself, most rows also have a direct way to
//! the goal, and a recursion through them all would start anew for every range of the table.

use std::collections::HashSet;

use petgraph::graph::NodeIndex;
use petgraph::visit::{DfsEvent, EdgeRef, depth_first_search};

use super::{MAX_SEPARATE_CHAINS, Rule, Walk};
use crate::sql::{Cond, Row};

impl<R: Rule> Walk<'_, R> {
    /// The chains that pass no state twice, and one recursion for the rest. That starts from the rows which are one hop
    /// round a cycle away from such a chain, and have none of their own. `None` if there is no cycle, or too many chains.
    pub(super) fn direct_and_circuitous(&self, start: NodeIndex, row: Row) -> Option<Vec<Cond>> {
        let mut closing = HashSet::new();
        depth_first_search(&self.graph, [start], |event| {
            if let DfsEvent::BackEdge(from, to) = event {
                closing.insert((from, to));
            }
        });
        let mut graph = self.graph.clone();
        graph.retain_edges(|graph, edge| {
            graph.edge_endpoints(edge).is_some_and(|ends| !closing.contains(&ends))
        });
        let direct = Self { model: self.model, rule: self.rule.clone(), graph };
        if closing.is_empty() || !direct.has_chains_up_to(MAX_SEPARATE_CHAINS) {
            return None;
        }
        let (from, mut seeds) = (row.next(), Vec::new());
        for edge in self
            .graph
            .edge_references()
            .filter(|edge| closing.contains(&(edge.source(), edge.target())))
        {
            let is_direct = direct.nested(edge.source(), from, usize::MAX);
            for chain in direct.chains(edge.target(), from.next()) {
                let seed = self
                    .across(*edge.weight(), from, edge.target(), chain)
                    .and(is_direct.clone().not());
                seeds.push((edge.source(), seed));
            }
            if seeds.len() as u64 > MAX_SEPARATE_CHAINS {
                return None;
            }
        }
        let mut selections = direct.chains(start, row);
        selections.extend((!seeds.is_empty()).then(|| self.search_from_seeds(row, seeds)));
        Some(selections)
    }
}

//! "Some chain of links leads from this row to a row that ...", written as SQL.
//!
//! A [`Rule`] is a small state machine over datasets. While its chains are few, they become nested
//! EXISTS clauses, which PostgreSQL plans best. With a cycle, or diamonds that multiply the chains,
//! they become one recursive query whose size grows only with the number of links.

mod cyclic;
mod recursive;
mod stages;

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use petgraph::algo::{is_cyclic_directed, kosaraju_scc, toposort};
use petgraph::graph::{DiGraph, NodeIndex};
use petgraph::visit::{Dfs, EdgeRef, Reversed};

pub use self::stages::Stages;
use crate::model::{DatasetId, LinkId, Model};
use crate::sql::{Cond, ROW, Row, indented};

/// Beyond these limits, planning the nested form takes longer than running the recursive one.
const MAX_NESTED_TESTS: u64 = 200;
const MAX_NESTED_DEPTH: usize = 8;
const MAX_SEPARATE_CHAINS: u64 = 16;
/// Past this [weight](Walk::weights), parents beyond the first hop are looked up row by row, which is planned only once.
const MAX_FREE_WEIGHT: u64 = 500;

#[derive(Clone, Copy, Debug)]
pub enum Hop {
    ToParent(LinkId),
    ToChild(LinkId),
}

/// A hop, with the states before and after it.
type Edge<State> = (Hop, State, State);

pub trait Rule {
    type State: Copy + Eq + Hash;

    fn dataset(&self, state: Self::State) -> DatasetId;

    /// Any one of these, on a row reached in this state, ends the search.
    fn goals(&self, state: Self::State, row: Row) -> Vec<Cond>;

    fn hops(&self, state: Self::State) -> Vec<(Hop, Self::State)>;

    /// Text values that [`Walk::gather`] takes from a row reached in this state.
    fn names(&self, _state: Self::State, _row: Row) -> Vec<String> {
        Vec::new()
    }

    /// Text arrays that [`Walk::gather`] takes from a row reached in this state.
    fn lists_of_names(&self, _state: Self::State, _row: Row) -> Vec<String> {
        Vec::new()
    }

    /// What two rows must meet, besides the link between them, for the search to go from one to the other.
    fn allows(&self, _states: (Self::State, Self::State), _hop: Hop, _rows: (Row, Row)) -> Cond {
        Cond::TRUE
    }

    /// Whether the goals read a queue, which may have grown since PostgreSQL last looked at it.
    fn reads_queue(&self) -> bool {
        false
    }

    /// What every row of the chain must meet, the first and the last too.
    fn passes(&self, _state: Self::State, _row: Row) -> Cond {
        Cond::TRUE
    }
}

pub struct Walk<'a, R: Rule> {
    model: &'a Model,
    rule: Arc<R>,
    /// Only the states that can lead to a goal. The first is the start.
    graph: DiGraph<R::State, Edge<R::State>>,
}

impl<'a, R: Rule> Walk<'a, R> {
    pub(crate) fn new(model: &'a Model, rule: R, start: R::State) -> Self {
        Self::from_all(model, rule, &[start])
    }

    fn from_all(model: &'a Model, rule: R, starts: &[R::State]) -> Self {
        let (mut graph, mut nodes, mut pending) = (DiGraph::new(), HashMap::new(), Vec::new());
        for &start in starts {
            nodes.entry(start).or_insert_with(|| {
                pending.push(start);
                graph.add_node(start)
            });
        }
        let mut with_goals = Vec::new();
        while let Some(state) = pending.pop() {
            if rule.passes(state, ROW) == Cond::FALSE {
                continue;
            }
            let from = nodes[&state];
            if Cond::any(rule.goals(state, ROW)) != Cond::FALSE {
                with_goals.push(from);
            }
            let is_open = |(hop, next): &(Hop, _)| {
                rule.allows((state, *next), *hop, (ROW, ROW.next())) != Cond::FALSE
            };
            for (hop, next) in rule.hops(state).into_iter().filter(is_open) {
                let to = *nodes.entry(next).or_insert_with(|| {
                    pending.push(next);
                    graph.add_node(next)
                });
                graph.add_edge(from, to, (hop, state, next));
            }
        }

        let mut useful = Dfs::empty(Reversed(&graph));
        useful.stack = with_goals;
        while useful.next(Reversed(&graph)).is_some() {}
        let keep =
            |node: NodeIndex, state: &R::State| useful.discovered[node.index()].then_some(*state);
        Self { model, rule: Arc::new(rule), graph: graph.filter_map(keep, |_, hop| Some(*hop)) }
    }

    /// Tests one row, at a cost that depends only on the rows that its chains pass.
    pub fn test(&self, row: Row) -> Cond {
        self.nested_test(row).unwrap_or_else(|| self.search_from_row(row))
    }

    /// Tests one of the rows that meet `among`. Where chains can be of any length, they are followed once for all those
    /// rows.
    pub(crate) fn test_among(&self, row: Row, among: &Cond) -> Cond {
        match self.start().filter(|_| is_cyclic_directed(&self.graph)) {
            Some(start) => self.search_from_many(start, row, among),
            None => self.test(row),
        }
    }

    /// As [`Self::test_from_goals`], for one of the few rows that meet `among`.
    pub(crate) fn test_in_batch(&self, row: Row, among: &Cond) -> Cond {
        if is_cyclic_directed(&self.graph) {
            self.test_among(row, among)
        } else {
            self.test_from_goals(row)
        }
    }

    /// An array with the names of a row that meets a goal, on one of the row's chains. It is quicker if the row is known to be
    /// one of the few that meet `among`.
    pub(crate) fn gather_from_goals(&self, row: Row, among: Option<&Cond>) -> String {
        match (self.start().filter(|_| is_cyclic_directed(&self.graph)), among) {
            (Some(start), Some(among)) => self.names_from_many(start, row, among),
            (Some(_), None) => self.names_from_goals(row),
            (None, _) => self.gather(row),
        }
    }

    /// Tests one row by searching back from the goals. That suits rules whose goals are few while their chains may be
    /// very long.
    pub fn test_from_goals(&self, row: Row) -> Cond {
        self.nested_test(row).unwrap_or_else(|| self.search_from_goals(row))
    }

    /// Conditions that together select the rows, each of which indexes can serve from its goal.
    pub fn selections(&self, row: Row) -> Vec<Cond> {
        match self.start() {
            None => Vec::new(),
            Some(start) if self.has_chains_up_to(MAX_SEPARATE_CHAINS) => self.chains(start, row),
            Some(start) => self
                .direct_and_circuitous(start, row)
                .unwrap_or_else(|| vec![self.search_from_goals(row)]),
        }
    }

    /// The same, unless that takes the row's address, which a trigger's copy of it lacks.
    pub(crate) fn few_chains(&self, row: Row) -> Option<Vec<Cond>> {
        self.has_chains_up_to(MAX_SEPARATE_CHAINS).then(|| self.selections(row))
    }

    /// An array of the names on all the row's chains, which may have NULLs and repeats.
    pub fn gather(&self, row: Row) -> String {
        let Some(start) = self.start() else { return "ARRAY[]::text[]".to_owned() };
        if self.has_chains_up_to(MAX_SEPARATE_CHAINS) {
            return self.gather_nested(start, row);
        }
        let names = |node, row| format!(", {}", self.names(node, row));
        let result = "SELECT unnest(names) FROM lapse_walk";
        let search = self.search_onward(start, row, ", names", names, result);
        format!("{} || ARRAY({})", self.names(start, row), indented(&search))
    }

    /// The names on the row's chains, if gathering them reads nothing of the row but its links and what the rule names.
    pub(crate) fn gather_if_nested(&self, row: Row) -> Option<String> {
        self.has_chains_up_to(MAX_SEPARATE_CHAINS).then(|| self.gather(row))
    }

    fn gather_nested(&self, node: NodeIndex, row: Row) -> String {
        let onward = self.hops(node).map(|(hop, next)| {
            let (to, table) = (row.next(), self.table(next));
            let names = self.gather_nested(next, to);
            let joins = self.joins(hop, row, to);
            format!(" || ARRAY(SELECT unnest({names}) FROM {table} {to} WHERE {joins})")
        });
        self.names(node, row) + &onward.collect::<String>()
    }

    fn names(&self, node: NodeIndex, row: Row) -> String {
        let own = format!("ARRAY[{}]::text[]", self.rule.names(self.graph[node], row).join(", "));
        [vec![own], self.rule.lists_of_names(self.graph[node], row)].concat().join(" || ")
    }

    fn start(&self) -> Option<NodeIndex> {
        self.graph.node_indices().next()
    }

    fn table(&self, node: NodeIndex) -> String {
        self.model[self.rule.dataset(self.graph[node])].table.sql()
    }

    fn goals(&self, node: NodeIndex, row: Row) -> Vec<Cond> {
        let mut goals = self.rule.goals(self.graph[node], row);
        goals.retain(|goal| *goal != Cond::FALSE);
        goals
    }

    fn passes(&self, node: NodeIndex, row: Row) -> Cond {
        self.rule.passes(self.graph[node], row)
    }

    /// In the order that the rule gave them, which petgraph reverses.
    fn hops(&self, node: NodeIndex) -> impl Iterator<Item = (Edge<R::State>, NodeIndex)> {
        let hops: Vec<_> =
            self.graph.edges(node).map(|edge| (*edge.weight(), edge.target())).collect();
        hops.into_iter().rev()
    }

    fn joins(&self, (hop, state, next): Edge<R::State>, from: Row, to: Row) -> Cond {
        let linked = match hop {
            Hop::ToParent(link) => self.model[link].joins(from, to),
            Hop::ToChild(link) => self.model[link].joins(to, from),
        };
        linked.and(self.rule.allows((state, next), hop, (from, to)))
    }

    fn has_chains_up_to(&self, limit: u64) -> bool {
        let Ok(order) = toposort(&self.graph, None) else { return false };
        let mut chains = vec![0_u64; order.len()];
        let mut depths = vec![0; order.len()];
        for node in order.into_iter().rev() {
            let deeper = self.graph.neighbors(node).map(|next| depths[next.index()] + 1).max();
            depths[node.index()] = deeper.unwrap_or(0);
            let own = self.goals(node, ROW).len() as u64;
            let onward = self.graph.neighbors(node).map(|next| chains[next.index()]);
            chains[node.index()] = onward.fold(own, u64::saturating_add);
        }
        self.graph.edge_count() == 0 || (chains[0] <= limit && depths[0] <= MAX_NESTED_DEPTH)
    }

    /// What the nested test from each state costs to plan. PostgreSQL plans an EXISTS twice, as a look-up and as a set, so
    /// each level doubles that. `None` where chains can be of any length.
    fn weights(&self) -> Vec<Option<u64>> {
        let mut weights = vec![None; self.graph.node_count()];
        for node in kosaraju_scc(&self.graph).into_iter().flatten() {
            let add = |sum: u64, next: NodeIndex| {
                let onward: u64 = weights[next.index()]?;
                Some(sum.saturating_add(onward.saturating_add(1).saturating_mul(2)))
            };
            weights[node.index()] =
                self.graph.neighbors(node).try_fold(self.goals(node, ROW).len() as u64, add);
        }
        weights
    }

    fn nested_test(&self, row: Row) -> Option<Cond> {
        let test = |start: NodeIndex| {
            let is_heavy = self.weights()[start.index()] > Some(MAX_FREE_WEIGHT);
            self.nested(start, row, if is_heavy { 1 } else { usize::MAX })
        };
        self.has_chains_up_to(MAX_NESTED_TESTS).then(|| self.start().map_or(Cond::FALSE, test))
    }

    /// For `free_hops` more hops, PostgreSQL chooses how to find a parent.
    fn nested(&self, node: NodeIndex, row: Row, free_hops: usize) -> Cond {
        let onward = self.hops(node).map(|(hop, next)| {
            let further = self.nested(next, row.next(), free_hops.saturating_sub(1));
            match self.across(hop, row, next, further) {
                parent @ Cond::Parent(..) if free_hops == 0 => parent.row_by_row(),
                test => test,
            }
        });
        let planned = |goal: Cond| if self.rule.reads_queue() { goal.row_by_row() } else { goal };
        let goals = self.goals(node, row).into_iter().map(planned);
        self.passes(node, row).and(Cond::any(goals.chain(onward)))
    }

    fn chains(&self, node: NodeIndex, row: Row) -> Vec<Cond> {
        let onward = self.hops(node).flat_map(|(hop, next)| {
            let chains = self.chains(next, row.next()).into_iter();
            chains.map(move |chain| self.across(hop, row, next, chain))
        });
        let ends = self.goals(node, row).into_iter().chain(onward);
        ends.map(|end| end.and(self.passes(node, row))).collect()
    }

    fn across(&self, hop: Edge<R::State>, row: Row, next: NodeIndex, condition: Cond) -> Cond {
        let (table, join) = (self.table(next), self.joins(hop, row, row.next()));
        match hop.0 {
            Hop::ToParent(link) if self.model.has_one_parent(link) => {
                Cond::parent(&table, row.next(), join, condition)
            }
            _ => Cond::exists(&table, row.next(), join.and(condition)),
        }
    }
}

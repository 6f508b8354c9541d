//! Follows a plan's links down from its top rows, and works out which of those it meets would go.

use std::collections::{BTreeMap, HashMap};

use lapse_planner::model::DatasetId;
use lapse_planner::{Action, CleanupOwner, Plan, Statement};
use lapse_rulebook::{Error, RowAddress, Tid, Values};
use lapse_witness::KeepReason;
use sqlx::postgres::types::Oid;

use super::protected::{self, Questions};
use super::queries::{self, Relation, RowFate};
use super::{DryRun, ROWS_PER_QUERY};

/// A row that the deletion meets.
#[derive(Default)]
struct Node {
    dataset: usize,
    is_due: bool,
    is_held: bool,
    /// Why it stays as it is, if it is not due.
    reason: Option<KeepReason>,
    /// The strongest action among those of the links that it loses.
    loss: Option<Action>,
    /// The due rows that can't go while it is there.
    parents: Vec<RowAddress>,
}

#[derive(Default)]
struct Graph {
    /// In the order in which they were met. A [`Node`] names its dataset by an index into this list.
    datasets: Vec<DatasetId>,
    nodes: HashMap<RowAddress, Node>,
    /// Each row that would lose a link unless it is protected, with how, and the parent that it would otherwise keep.
    losses: Vec<(RowAddress, Action, Option<RowAddress>)>,
}

impl Graph {
    fn dataset(&mut self, id: DatasetId) -> usize {
        self.datasets.iter().position(|known| *known == id).unwrap_or_else(|| {
            self.datasets.push(id);
            self.datasets.len() - 1
        })
    }

    /// The due rows that are not held, but have something below them that stays.
    fn shells(&mut self) -> BTreeMap<usize, Vec<RowAddress>> {
        let stays = self.nodes.values().filter(|node| node.is_held || !node.is_due);
        let mut pending: Vec<_> = stays.flat_map(|node| node.parents.clone()).collect();
        let mut shells: BTreeMap<_, Vec<_>> = BTreeMap::new();
        while let Some(address) = pending.pop() {
            let Some(node) = self.nodes.get_mut(&address) else { continue };
            if node.is_due && !node.is_held {
                (node.is_due, node.reason) = (false, None);
                shells.entry(node.dataset).or_default().push(address);
                pending.extend(&node.parents);
            }
        }
        shells
    }
}

type Child = (Oid, Tid, Option<Oid>, Option<Tid>, bool, bool, bool);

impl DryRun<'_> {
    pub(super) async fn cascade(&mut self, plan: &Plan<'_>, ids: &[String]) -> Result<(), Error> {
        let values = Values::new(self.now, ids);
        let top = values.all(self.tx, &queries::top(plan, &self.holds)).await?;
        let top = top.into_iter().map(|(oid, tid, is_held)| (RowAddress::new(oid, tid), is_held));
        self.follow(plan, values, top.collect()).await?;
        self.take_parents(plan.subjects().map_or(CleanupOwner::Job, CleanupOwner::Rehearsal), ids)
            .await
    }

    /// `top` has the rows that go, each with whether it is held.
    pub(super) async fn follow(
        &mut self,
        plan: &Plan<'_>,
        values: Values<'_>,
        top: Vec<(RowAddress, bool)>,
    ) -> Result<(), Error> {
        let mut graph = self.explore(plan, values, top).await?;
        self.heed_holds(plan, values, &mut graph).await?;
        let mut shells = graph.shells();
        if plan.is_sweep() {
            // A sweep keeps nothing of its own accord, and has steps for only a part of what it could reach.
            shells.clear();
            let has_step = |id| plan.steps().iter().any(|step| step.dataset == id);
            let is_counted = Vec::from_iter(graph.datasets.iter().copied().map(has_step));
            graph.nodes.retain(|_, node| is_counted[node.dataset]);
        }
        let name = |place: usize| plan.model[graph.datasets[place]].name.as_str();
        let asked =
            shells.iter().map(|(place, rows)| ((name(*place), true), rows.clone())).collect();
        let pinned = protected::among(self.tx, &self.holds, values, &asked).await?;
        let mut fates = BTreeMap::<_, Vec<_>>::new();
        for (dataset, rows) in shells {
            let name = name(dataset);
            let query = queries::shells(plan, graph.datasets[dataset]);
            let free =
                Vec::from_iter(rows.iter().copied().filter(|row| !pinned.contains(&(*row, true))));
            self.keep(name, KeepReason::Pinned, (rows.len() - free.len()) as i64);
            self.keep(name, KeepReason::Shell, free.len() as i64);
            for rows in free.chunks(ROWS_PER_QUERY) {
                let anonymized = values.of_batch(rows).count(self.tx, &query).await?;
                self.count(name, Action::Anonymize, anonymized);
            }
            self.shells.extend(&rows);
            fates.insert((dataset, RowFate::Shell), rows);
        }
        for (address, node) in graph.nodes {
            let name = name(node.dataset);
            match (node.is_due, node.is_held, node.reason) {
                (true, false, _) => {
                    self.deleted.insert(address);
                    fates.entry((node.dataset, RowFate::Deleted)).or_default().push(address);
                    self.count(name, Action::Delete, 1);
                    continue;
                }
                _ if plan.is_sweep() => {}
                (true, true, _) => self.keep(name, KeepReason::Hold, 1),
                (false, _, Some(reason)) => self.keep(name, reason, 1),
                (false, _, None) => {}
            }
            node.loss.into_iter().for_each(|action| self.count(name, action, 1));
            if node.loss == Some(Action::Anonymize) {
                fates.entry((node.dataset, RowFate::Anonymized)).or_default().push(address);
            }
        }
        for ((dataset, fate), rows) in fates {
            self.let_go(plan, values, graph.datasets[dataset], fate, &rows).await?;
        }
        Ok(())
    }

    async fn heed_holds(
        &mut self,
        plan: &Plan<'_>,
        values: Values<'_>,
        graph: &mut Graph,
    ) -> Result<(), Error> {
        let mut asked = Questions::new();
        let due = graph.nodes.iter().filter(|(_, node)| node.is_due).map(|(row, _)| (*row, false));
        for (row, pins) in due.chain(graph.losses.iter().map(|(row, ..)| (*row, true))) {
            let dataset = &plan.model[graph.datasets[graph.nodes[&row].dataset]];
            asked.entry((&dataset.name, pins)).or_default().push(row);
        }
        let found = protected::among(self.tx, &self.holds, values, &asked).await?;
        for (row, node) in &mut graph.nodes {
            node.is_held |= found.contains(&(*row, false));
        }
        for (row, action, parent) in std::mem::take(&mut graph.losses) {
            let node = graph.nodes.entry(row).or_default();
            if found.contains(&(row, true)) {
                node.reason = Some(KeepReason::Hold);
                node.parents.extend(parent);
            } else if node.loss != Some(Action::Anonymize) {
                node.loss = Some(action);
            }
        }
        Ok(())
    }

    async fn explore(
        &mut self,
        plan: &Plan<'_>,
        values: Values<'_>,
        rows: Vec<(RowAddress, bool)>,
    ) -> Result<Graph, Error> {
        let mut graph = Graph::default();
        let (top, mut first) = (graph.dataset(plan.deletion.top), Vec::new());
        for (address, is_held) in rows {
            if !self.deleted.contains(&address) {
                let node = Node { dataset: top, is_due: true, is_held, ..Node::default() };
                graph.nodes.insert(address, node);
                first.push(address);
            }
        }
        // Lowest first, so that a dataset mostly comes up once, after all its parents.
        let (mut pending, mut branches) = (BTreeMap::from([(top, first)]), HashMap::new());
        // Children that need a costly test to tell whether they go. Most turn out to go by another link, so they are
        // tested last.
        let mut doubts: BTreeMap<usize, (Statement, Vec<RowAddress>)> = BTreeMap::new();
        loop {
            let Some((dataset, mut parents)) = pending.pop_first() else {
                let Some((dataset, (sql, mut rows))) = doubts.pop_first() else { return Ok(graph) };
                rows.retain(|address| !graph.nodes[address].is_due);
                rows.sort_unstable();
                rows.dedup();
                for rows in rows.chunks(ROWS_PER_QUERY) {
                    for address in values.of_batch(rows).all(self.tx, &sql).await? {
                        graph.nodes.entry(address).and_modify(|node| node.is_due = true);
                        pending.entry(dataset).or_default().push(address);
                    }
                }
                continue;
            };
            if parents.len() > ROWS_PER_QUERY {
                pending.insert(dataset, parents.split_off(ROWS_PER_QUERY));
            }
            let id = graph.datasets[dataset];
            let new = || queries::branches(plan, &self.holds, id, &self.purged);
            let batch = values.of_batch(&parents);
            for branch in branches.entry(id).or_insert_with(new).iter() {
                let child = graph.dataset(branch.dataset);
                let retained = KeepReason::of_retained(&plan.model[branch.dataset]);
                let children: Vec<Child> = batch.all(self.tx, &branch.sql).await?;
                for (oid, tid, above, parent, may_touch, follows, is_gone) in children {
                    let address = RowAddress::new(oid, tid);
                    let parent = above.zip(parent).map(|(oid, tid)| RowAddress::new(oid, tid));
                    let is_cut = parent.is_some_and(|parent| self.cut.contains(&(address, parent)));
                    if is_gone || is_cut || self.deleted.contains(&address) {
                        continue;
                    }
                    let new = || Node { dataset: child, ..Node::default() };
                    let node = graph.nodes.entry(address).or_insert_with(new);
                    if let Some(sql) = branch.doubt_sql.as_ref().filter(|_| !node.is_due) {
                        let (_, rows) =
                            doubts.entry(child).or_insert_with(|| (sql.clone(), Vec::new()));
                        rows.push(address);
                    }
                    match branch.relation {
                        Relation::Follows if follows && !node.is_due => {
                            node.is_due = true;
                            pending.entry(child).or_default().push(address);
                        }
                        Relation::Follows if follows => {}
                        Relation::Loses(action) if may_touch => {
                            graph.losses.push((address, action, parent));
                            continue;
                        }
                        // It has been counted as a shell already.
                        Relation::Stays
                            if plan.is_follow_up() && self.shells.contains(&address) => {}
                        _ if !may_touch => node.reason = Some(retained),
                        _ if branch.is_for_strays => node.reason = Some(KeepReason::Stray),
                        Relation::Follows => node.reason = Some(KeepReason::OtherWorkspace),
                        _ => node.reason = Some(KeepReason::Policy),
                    }
                    node.parents.extend(parent);
                }
            }
        }
    }
}

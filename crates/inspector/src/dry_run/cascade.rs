//! Follows a plan's links down from its top rows, and works out which of those it meets would go.

use std::collections::{BTreeMap, HashMap};

use lapse_planner::inspection::{Outlook, Parting, Relation};
use lapse_planner::{Action, Claimant, Plan, Statement};
use lapse_rulebook::{Address, Error, Tid, Values};
use sqlx::postgres::types::Oid;

use super::protected::{self, Questions};
use super::{DryRun, HELD, ROWS_PER_QUERY};

/// A row that the deletion meets.
#[derive(Default)]
struct Node {
    dataset: usize,
    is_due: bool,
    is_held: bool,
    /// Why it stays as it is, if it is not due.
    reason: Option<&'static str>,
    /// The most that is done to it for the links that it loses.
    loss: Option<Action>,
    /// The due rows that can't go while it is there.
    parents: Vec<Address>,
}

#[derive(Default)]
struct Graph {
    datasets: Vec<String>,
    nodes: HashMap<Address, Node>,
    /// Each row that would lose a link unless it is protected, with how, and the parent that it would otherwise keep.
    losses: Vec<(Address, Action, Option<Address>)>,
}

impl Graph {
    fn dataset(&mut self, name: &str) -> usize {
        self.datasets.iter().position(|known| known == name).unwrap_or_else(|| {
            self.datasets.push(name.to_owned());
            self.datasets.len() - 1
        })
    }

    /// The due rows that are not held, but have something below them that stays.
    fn shells(&mut self) -> BTreeMap<usize, Vec<Address>> {
        let stays = self.nodes.values().filter(|node| node.is_held || !node.is_due);
        let mut pending: Vec<_> = stays.flat_map(|node| node.parents.clone()).collect();
        let mut shells: BTreeMap<_, Vec<_>> = BTreeMap::new();
        while let Some(address) = pending.pop() {
            if let Some(node) =
                self.nodes.get_mut(&address).filter(|node| node.is_due && !node.is_held)
            {
                (node.is_due, node.reason) = (false, None);
                shells.entry(node.dataset).or_default().push(address);
                pending.extend(&node.parents);
            }
        }
        shells
    }
}

type Child = (Oid, Tid, Option<Oid>, Option<Tid>, bool, bool, bool, bool);

impl DryRun<'_> {
    pub(super) async fn cascade(
        &mut self,
        plan: &Plan<'_>,
        subjects: &[String],
    ) -> Result<(), Error> {
        let values = Values::new(self.now, subjects);
        let top = values.all(self.tx, &Outlook::new(plan, &self.holds).top()).await?;
        let top = top
            .into_iter()
            .map(|(partition, tid, is_held)| (Address::new(partition, tid), is_held));
        self.follow(plan, values, top.collect()).await?;
        self.take_parents(plan.subjects().map_or(Claimant::Job, Claimant::Rehearsal)).await
    }

    /// `top` has the rows that go, each with whether it is held.
    pub(super) async fn follow(
        &mut self,
        plan: &Plan<'_>,
        values: Values<'_>,
        top: Vec<(Address, bool)>,
    ) -> Result<(), Error> {
        let mut graph = self.explore(plan, values, top).await?;
        self.heed_holds(plan, values, &mut graph).await?;
        let (shells, mut partings) = (graph.shells(), BTreeMap::<_, Vec<_>>::new());
        let name = |dataset: &usize| graph.datasets[*dataset].as_str();
        let asked = shells.iter().map(|(dataset, rows)| ((name(dataset), true), rows.clone()));
        let asked = asked.filter(|_| !plan.is_sweep()).collect();
        let pinned = protected::among(self.tx, (plan, &self.holds), values, &asked).await?;
        let lifted = self.holds.clone().lifted();
        // A sweep has steps for only a part of what it could reach, and keeps nothing of its own accord.
        let is_counted = |name: &str| {
            !plan.is_sweep() || plan.steps().iter().any(|step| plan.dataset(step) == name)
        };
        for (dataset, rows) in shells {
            let name = &graph.datasets[dataset];
            let sql = Outlook::new(plan, &lifted).shells(name);
            let Some(sql) = sql.filter(|_| !plan.is_sweep()) else { continue };
            let free =
                Vec::from_iter(rows.iter().copied().filter(|row| !pinned.contains(&(*row, true))));
            self.keep(name, "a held row that refers to them", (rows.len() - free.len()) as i64);
            self.keep(name, "as shells, for kept rows that refer to them", free.len() as i64);
            for rows in free.chunks(ROWS_PER_QUERY) {
                let (_, anonymized): (i64, _) = values.of_batch(rows).one(self.tx, &sql).await?;
                self.count(name, Action::Anonymize, anonymized);
            }
            self.shells.extend(&rows);
            partings.insert((dataset, Parting::Shell), rows);
        }
        let counted: Vec<_> = graph.datasets.iter().map(|name| is_counted(name)).collect();
        for (address, node) in graph.nodes.into_iter().filter(|(_, node)| counted[node.dataset]) {
            let name = &graph.datasets[node.dataset];
            match (node.is_due, node.is_held, node.reason) {
                (true, false, _) => {
                    self.deleted.insert(address);
                    partings.entry((node.dataset, Parting::Deleted)).or_default().push(address);
                    self.count(name, Action::Delete, 1);
                    continue;
                }
                _ if plan.is_sweep() => {}
                (true, true, _) => self.keep(name, HELD, 1),
                (false, _, Some(reason)) => self.keep(name, reason, 1),
                (false, _, None) => {}
            }
            node.loss.into_iter().for_each(|action| self.count(name, action, 1));
            if node.loss == Some(Action::Anonymize) {
                partings.entry((node.dataset, Parting::Anonymized)).or_default().push(address);
            }
        }
        for ((dataset, parting), rows) in partings {
            self.let_go(plan, (&graph.datasets[dataset], parting), &rows).await?;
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
            asked.entry((&graph.datasets[graph.nodes[&row].dataset], pins)).or_default().push(row);
        }
        let found = protected::among(self.tx, (plan, &self.holds), values, &asked).await?;
        for (row, node) in &mut graph.nodes {
            node.is_held |= found.contains(&(*row, false));
        }
        for (row, action, parent) in std::mem::take(&mut graph.losses) {
            let node = graph.nodes.entry(row).or_default();
            if found.contains(&(row, true)) {
                node.reason = Some(HELD);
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
        rows: Vec<(Address, bool)>,
    ) -> Result<Graph, Error> {
        let mut graph = Graph::default();
        let (top, mut first) = (graph.dataset(plan.top()), Vec::new());
        let outlook = Outlook::new(plan, &self.holds);
        for (address, is_held) in rows {
            if !self.deleted.contains(&address) {
                let node = Node { dataset: top, is_due: true, is_held, ..Node::default() };
                graph.nodes.insert(address, node);
                first.push(address);
            }
        }
        // Lowest first, so that a dataset mostly comes up once, after all its parents.
        let (mut pending, mut branches) = (BTreeMap::from([(top, first)]), HashMap::new());
        // Most of these turn out to go by another link, and so their costly test comes last.
        let mut doubts: BTreeMap<usize, (Statement, Vec<Address>)> = BTreeMap::new();
        loop {
            let Some((dataset, mut parents)) = pending.pop_first() else {
                let Some((dataset, (sql, mut rows))) = doubts.pop_first() else { return Ok(graph) };
                rows.retain(|address| !graph.nodes[address].is_due);
                rows.sort_unstable();
                rows.dedup();
                for rows in rows.chunks(ROWS_PER_QUERY) {
                    for (partition, tid) in values.of_batch(rows).all(self.tx, &sql).await? {
                        let address = Address::new(partition, tid);
                        graph.nodes.entry(address).and_modify(|node| node.is_due = true);
                        pending.entry(dataset).or_default().push(address);
                    }
                }
                continue;
            };
            if parents.len() > ROWS_PER_QUERY {
                pending.insert(dataset, parents.split_off(ROWS_PER_QUERY));
            }
            let name = graph.datasets[dataset].clone();
            let branches = branches
                .entry(dataset)
                .or_insert_with(|| outlook.bare_branches(&name, &self.purged));
            for branch in branches.iter() {
                let child = graph.dataset(&branch.dataset);

                let children: Vec<Child> =
                    values.of_batch(&parents).all(self.tx, &branch.sql).await?;
                for (oid, tid, above, parent, may_touch, follows, _, is_gone) in children {
                    let (address, parent) = (
                        Address::new(oid, tid),
                        above.zip(parent).map(|(oid, tid)| Address::new(oid, tid)),
                    );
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
                        relation => {
                            node.reason = Some(match relation {
                                _ if !may_touch => self.why_untouched(&branch.dataset),
                                _ if branch.is_for_strays => {
                                    "no `when` covers them, so the work would stop"
                                }
                                Relation::Follows => "in another workspace",
                                _ => "a `keep` link",
                            });
                        }
                    }
                    node.parents.extend(parent);
                }
            }
        }
    }
}

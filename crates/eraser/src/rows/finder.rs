//! Chooses rows, behind a cursor. This takes no fence and no row lock.

use std::collections::HashMap;
use std::time::Instant;

use lapse_ledger::Patience;
use lapse_planner::model::DatasetId;
use lapse_planner::statements::links_within;
use lapse_planner::{Holds, Plan, Statement, Step};
use lapse_rulebook::{RowAddress, Scan, Values};

use super::culprits::{pass_over, passes_over_rows};
use super::extent::{Extent, QUICK, narrow};
use crate::turn::{Halt, Turn};

pub(super) struct Finder<'a> {
    turn: &'a Turn<'a>,
    plan: &'a Plan<'a>,
    dataset: DatasetId,
    values: Values<'a>,
    scan: Scan,
    limit: usize,
}

impl<'a> Finder<'a> {
    pub(super) fn new(
        turn: &'a Turn,
        (plan, dataset): (&'a Plan, DatasetId),
        values: Values<'a>,
        scan: Scan,
        limit: usize,
    ) -> Self {
        Self { turn, plan, dataset, values, scan, limit }
    }

    pub(super) fn scan(&self) -> Scan {
        self.scan
    }

    /// After a failure it gives none, and looks at less next time.
    pub(super) async fn next(
        &mut self,
        query: impl Fn(&Holds) -> Statement,
    ) -> Result<Vec<RowAddress>, Halt> {
        let mut tx = self.turn.ledger.begin(Patience::Short).await?;
        let query = query(&self.turn.rulebook.holds(&mut tx).await?);
        let mut values = self.values.in_range(self.scan).up_to(self.limit);
        if values.parents.is_some_and(|parents| !parents.is_empty()) {
            tx.plan_for_lookups(true).await?;
            values = values.one_off();
        }
        let began = Instant::now();
        match values.addresses(&mut tx, &query).await {
            Ok(rows) => {
                self.scan = match rows.last().filter(|_| rows.len() >= self.limit) {
                    Some(last) => {
                        let pages = Extent::of(&mut tx, self.plan, self.dataset).await?.longest;
                        self.scan.past_last(*last, pages as u32)
                    }
                    None => self.scan.past_range(began.elapsed() < QUICK),
                };
                Ok(tx.commit().await.map(|()| rows)?)
            }
            Err(error) => {
                drop(tx);
                self.isolate(error.into()).await.map(|()| Vec::new())
            }
        }
    }

    /// A query that only reads meets no lock but that of a whole table.
    async fn isolate(&mut self, halt: Halt) -> Result<(), Halt> {
        let Self { turn, plan, dataset, scan, .. } = *self;
        let may_pass = passes_over_rows(plan);
        if !turn.isolates(&halt) || halt.is_lock() || !(may_pass || halt.is_lock_or_timeout()) {
            return Err(halt);
        }
        self.scan = match narrow(turn, plan, dataset, scan).await? {
            Some(narrowed) => narrowed,
            None if may_pass && !pass_over(turn, plan.model[dataset].table.label(), &halt) => {
                scan.past_range(true)
            }
            None => return Err(halt),
        };
        Ok(())
    }

    /// Of rows that may link to one another, takes out those with a child among them, and orders them so that each comes
    /// before its parent. `None` if they are no such rows. In the table's order, a long chain of
    /// them would lose only its last batch in each pass.
    pub(super) async fn take_out_parents(
        &self,
        step: &Step,
        rows: &mut Vec<RowAddress>,
    ) -> Result<Option<Vec<RowAddress>>, Halt> {
        let Some(query) = links_within(self.plan, step).filter(|_| rows.len() > 1) else {
            return Ok(None);
        };
        let mut tx = self.turn.ledger.begin(Patience::Short).await?;
        let links = Values::default().of_batch(rows).all(&mut tx, &query).await?;
        tx.commit().await?;
        let link =
            |(oid, tid, above, parent)| (RowAddress::new(oid, tid), RowAddress::new(above, parent));
        let (mut order, leaves) =
            children_first(rows, &Vec::from_iter(links.into_iter().map(link)));
        let parents = order.split_off(leaves);
        *rows = order;
        Ok(Some(parents))
    }
}

/// Orders the rows so that each comes before its parent. Rows in a cycle, and above one, come last. Also gives how many
/// have no child.
fn children_first(
    rows: &[RowAddress],
    links: &[(RowAddress, RowAddress)],
) -> (Vec<RowAddress>, usize) {
    let (mut parents, mut children) = (HashMap::<_, Vec<_>>::new(), HashMap::<_, usize>::new());
    for (child, parent) in
        links.iter().filter(|(child, parent)| child != parent && rows.binary_search(parent).is_ok())
    {
        parents.entry(child).or_default().push(*parent);
        *children.entry(*parent).or_default() += 1;
    }
    let mut order: Vec<_> =
        rows.iter().copied().filter(|row| !children.contains_key(row)).collect();
    let (leaves, mut place) = (order.len(), 0);
    while let Some(&row) = order.get(place) {
        for parent in parents.remove(&row).unwrap_or_default() {
            if *children.entry(parent).and_modify(|left| *left -= 1).or_default() == 0 {
                order.push(parent);
            }
        }
        place += 1;
    }
    order.extend(rows.iter().filter(|row| children.get(row).is_some_and(|left| *left > 0)));
    (order, leaves)
}

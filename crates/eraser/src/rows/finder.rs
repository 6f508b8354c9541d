//! Chooses rows, behind a cursor. This takes no fence and no row lock.

use std::collections::HashMap;

use lapse_ledger::{Fault, Patience};
use lapse_planner::statements::links_within;
use lapse_planner::{Holds, Plan, Statement, Step};
use lapse_rulebook::{RowAddress, Scan, Values};

use crate::turn::{Halt, Turn};

pub(super) struct Finder<'a> {
    turn: &'a Turn<'a>,
    values: Values<'a>,
    scan: Scan,
    limit: usize,
}

impl<'a> Finder<'a> {
    pub(super) fn new(turn: &'a Turn, values: Values<'a>, scan: Scan, limit: usize) -> Self {
        Self { turn, values, scan, limit }
    }

    pub(super) fn scan(&self) -> Scan {
        self.scan
    }

    /// After a time-out it gives none, and looks at fewer pages next time.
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
        let rows = match values.addresses(&mut tx, &query).await {
            Err(error) if error.fault == Fault::Timeout && self.turn.retries() => {
                self.scan = self.scan.narrowed().ok_or(error)?;
                return Ok(Vec::new());
            }
            rows => rows?,
        };
        self.scan = self.scan.past_query(&rows, self.limit);
        Ok(tx.commit().await.map(|()| rows)?)
    }

    /// Reorders rows that may link to one another, and gives whether it did. In the table's order, a long chain of
    /// them would lose only its last batch in each pass.
    pub(super) async fn put_children_first(
        &self,
        plan: &Plan<'_>,
        step: &Step,
        rows: &mut Vec<RowAddress>,
    ) -> Result<bool, Halt> {
        let Some(query) = links_within(plan, step).filter(|_| rows.len() > 1) else {
            return Ok(false);
        };
        let mut tx = self.turn.ledger.begin(Patience::Short).await?;
        let links = Values::default().of_batch(rows).all(&mut tx, &query).await?;
        tx.commit().await?;
        let link =
            |(oid, tid, above, parent)| (RowAddress::new(oid, tid), RowAddress::new(above, parent));
        *rows = children_first(rows, &Vec::from_iter(links.into_iter().map(link)));
        Ok(true)
    }
}

/// Orders the rows so that each comes before its parent. Rows in a cycle, and above one, come last.
fn children_first(rows: &[RowAddress], links: &[(RowAddress, RowAddress)]) -> Vec<RowAddress> {
    let (mut parents, mut children) = (HashMap::<_, Vec<_>>::new(), HashMap::<_, usize>::new());
    for (child, parent) in
        links.iter().filter(|(child, parent)| child != parent && rows.binary_search(parent).is_ok())
    {
        parents.entry(child).or_default().push(*parent);
        *children.entry(*parent).or_default() += 1;
    }
    let mut order: Vec<_> =
        rows.iter().copied().filter(|row| !children.contains_key(row)).collect();
    let mut place = 0;
    while let Some(&row) = order.get(place) {
        for parent in parents.remove(&row).unwrap_or_default() {
            if *children.entry(parent).and_modify(|left| *left -= 1).or_default() == 0 {
                order.push(parent);
            }
        }
        place += 1;
    }
    order.extend(rows.iter().filter(|row| children.get(row).is_some_and(|left| *left > 0)));
    order
}

//! The queries that find, lock and count a step's rows. Finding only proposes rows: the statement that changes
//! them tests every condition again.

use super::addresses::{as_arrays, first, in_batch, in_range, is_among, prefixed, select, union};
use super::rows::{StepRows, going, own_and_other_links};
use crate::model::LinkId;
use crate::plan::{Plan, Rows, Step};
use crate::rules::Holds;
use crate::sql::{Cond, ROW, Statement, Stretches, joined};

/// Selects the partitions and addresses of the next expired rows at the plan's top, as two arrays.
pub fn find_expired(plan: &Plan, holds: &Holds) -> Statement {
    let top = plan.deletion.top;
    Statement(first(&plan.model[top], &[holds.periods.is_due(top, ROW)]))
}

/// Where the step deletes rows that link to one another: selects the partition and address of
/// each such row of the batch, and those of its parent.
pub fn links_within(plan: &Plan, step: &Step) -> Option<Statement> {
    let (dataset, (own, _)) = (&plan.model[step.dataset], own_and_other_links(plan.model, step));
    let (table, parent) = (dataset.table.sql(), ROW.next());
    let select = |link: &LinkId| {
        let joins = plan.model[*link].joins(ROW, parent).and(in_batch(dataset));
        let (own, above) = (ROW.address(), parent.address());
        format!("SELECT {own}, {above} FROM {table} {ROW}, {table} {parent} WHERE {joins}")
    };
    let links = joined(own.iter().map(select), "\nUNION ALL\n");
    (step.rows == Rows::Due && !own.is_empty()).then_some(Statement(links))
}

impl StepRows<'_> {
    /// Selects the partitions and addresses of the next candidates, as two arrays.
    pub fn find(&self) -> Statement {
        prefixed(&going(self.plan, self.holds, true), &first(self.dataset(), &self.selections()))
    }

    /// Locks the rows of the batch that nobody else has locked, and selects them as two arrays.
    pub fn lock(&self) -> Statement {
        if self.step.rows == Rows::Cycle {
            return self.lock_cycles();
        }
        // The weaker lock would let the application insert a child.
        let rows = select(self.dataset(), in_batch(self.dataset()));
        Statement(as_arrays(&(rows + "\nFOR UPDATE SKIP LOCKED")))
    }

    /// Selects all the candidates, for PostgreSQL's estimate of them.
    pub fn candidates(&self) -> Statement {
        let selections = self.selections().into_iter().chain([Cond::FALSE]);
        Statement(joined(selections.map(|rows| select(self.dataset(), rows)), "\nUNION ALL\n"))
    }

    /// Selects the places, in `$stretches`, of the stretches that have candidates.
    pub fn stretches(&self) -> Statement {
        let places = format!("SELECT DISTINCT width_bucket(ctid, {Stretches}) - 1 AS place FROM (");
        let places = self.candidates().between(&places, ") found");
        places.between("SELECT place FROM (", ") places WHERE place >= 0 ORDER BY place")
    }

    /// Counts the rows between `$after` and `$until` that could be candidates, going by their own columns.
    pub fn count_in_range(&self) -> Statement {
        let rows = select(self.dataset(), in_range().and(self.test(None)).without_joins());
        Statement(format!("SELECT count(*) FROM ({rows}) found"))
    }

    /// Counts the rows that the step would still change, below any expired parent.
    pub fn count(&self) -> Statement {
        self.left("count(*)")
    }

    /// Selects the addresses of the rows that the step would still change. A step for a cycle can only count them.
    pub fn addresses(&self) -> Statement {
        self.left(&ROW.address())
    }

    fn left(&self, columns: &str) -> Statement {
        let mut with = going(self.plan, self.holds, false);
        let chosen = match self.selections().as_slice() {
            [only] => in_range().and(only.clone()),
            several => is_among(&union(self.dataset(), several)),
        };
        if self.step.rows == Rows::Cycle {
            return self.count_cycles(chosen);
        }
        let rows = self.permitted(chosen.clone(), &chosen, &mut with);
        prefixed(&with, &self.dataset().select(columns, &rows))
    }

    /// Counts the rows of one partition, and those of them that the step may delete. `partition` is
    /// as written in SQL.
    pub fn census(&self, partition: &str) -> Statement {
        let free = self.permitted(self.test(None), &Cond::TRUE, &mut Vec::new());
        let count = format!("SELECT count(*) FROM {partition}");
        Statement(format!("SELECT ({count}), ({count} {ROW} WHERE {free})"))
    }
}

//! Which rows a step is about, and the queries that find, lock and count them. Finding only proposes
//! rows: the statement that changes them tests every condition again.

use super::addresses::{as_arrays, first, in_batch, in_range, is_among, prefixed, select, union};
use super::flags::has_own_flag;
use crate::model::{Dataset, Link, LinkId, Model, Value, all_in_place};
use crate::plan::{Plan, Rows, Step};
use crate::rules::{Cause, Holds, kept_alive};
use crate::sql::{Cond, Parents, ROW, Statement, indented};

/// Selects the partitions and addresses of the next expired rows at the plan's top, as two arrays.
pub fn find_expired(plan: &Plan, holds: &Holds) -> Statement {
    let top = plan.deletion.top;
    Statement(first(&plan.model[top], &[holds.periods.is_due(top, ROW)]))
}

/// Locks those of the batch that nobody else has locked, and selects them as two arrays.
pub fn lock(plan: &Plan, step: &Step) -> Statement {
    let dataset = &plan.model[step.dataset];
    // The weaker lock would let the application insert a child.
    Statement(as_arrays(&(select(dataset, in_batch(dataset)) + "\nFOR UPDATE SKIP LOCKED")))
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
    (step.rows == Rows::Due && !own.is_empty())
        .then(|| Statement(own.iter().map(select).collect::<Vec<_>>().join("\nUNION ALL\n")))
}

/// Counts all the rows between `$after` and `$until`.
pub fn count_in_range(plan: &Plan, step: &Step) -> Statement {
    Statement(format!(
        "SELECT count(*) FROM ({}) found",
        select(&plan.model[step.dataset], in_range())
    ))
}

/// A step under the holds of one moment.
#[derive(Clone, Copy)]
pub struct StepRows<'a> {
    pub(super) plan: &'a Plan<'a>,
    pub(super) step: &'a Step,
    pub(super) holds: &'a Holds<'a>,
}

impl<'a> StepRows<'a> {
    pub fn new(plan: &'a Plan, step: &'a Step, holds: &'a Holds) -> Self {
        Self { plan, step, holds }
    }

    /// Selects the partitions and addresses of the next candidates, as two arrays.
    pub fn find(&self) -> Statement {
        prefixed(&going(self.plan, self.holds, true), &first(self.dataset(), &self.selections()))
    }

    /// Selects all the candidates, for PostgreSQL's estimate of them.
    pub fn candidates(&self) -> Statement {
        let selections = self.selections().into_iter().chain([Cond::FALSE]);
        let selects: Vec<_> = selections.map(|rows| select(self.dataset(), rows)).collect();
        Statement(selects.join("\nUNION ALL\n"))
    }

    /// Counts the rows that the step would still change, below any expired parent.
    pub fn count(&self) -> Statement {
        let mut with = going(self.plan, self.holds, false);
        let chosen = match self.selections().as_slice() {
            [only] => in_range().and(only.clone()),
            several => is_among(&union(self.dataset(), several)),
        };
        let rows = self.permitted((chosen.clone(), &chosen), &mut with);
        let table = self.dataset().table.sql();
        prefixed(&with, &format!("SELECT count(*) FROM {table} {ROW}\nWHERE {rows}"))
    }

    /// Counts the rows of one partition, and those of them that the step may delete. `partition` is
    /// as written in SQL.
    pub fn census(&self, partition: &str) -> Statement {
        let free = self.permitted((self.test(), &Cond::TRUE), &mut Vec::new());
        Statement(format!(
            "SELECT (SELECT count(*) FROM {partition}), (SELECT count(*) FROM {partition} {ROW} WHERE {free})"
        ))
    }

    pub(super) fn dataset(&self) -> &'a Dataset {
        &self.plan.model[self.step.dataset]
    }

    /// The rows that the step is about, as alternatives that indexes can serve.
    pub(super) fn selections(&self) -> Vec<Cond> {
        let Self { plan, step, holds } = *self;
        let (id, periods) = (step.dataset, &holds.periods);
        let selections = match step.rows {
            Rows::Due | Rows::Shells => plan.deletion.rows_of(id, periods).selections(ROW),
            Rows::Losing(link) => plan.deletion.rows_losing(link, periods).selections(ROW),
            Rows::Unflagged => holds.legal().covered(id).selections(ROW),
            _ => return vec![self.test()],
        };
        selections.into_iter().map(|selection| selection.and(is_pending(step))).collect()
    }

    /// The same rows, as a test on one of them.
    pub(super) fn test(&self) -> Cond {
        let Self { plan, step, holds } = *self;
        let (model, id, periods) = (plan.model, step.dataset, &holds.periods);
        let test = match (step.rows, plan.deletion.cause) {
            (Rows::Expired, _) => periods.is_due(id, ROW),
            (Rows::DueForAnonymizing, _) => periods.is_due_for_anonymizing(id, ROW),
            (Rows::Due | Rows::Shells, _) => {
                plan.deletion.rows_of(id, periods).test_from_goals(ROW)
            }
            (Rows::Losing(link), _) => {
                plan.deletion.rows_losing(link, periods).test_from_goals(ROW)
            }
            (Rows::Named, Cause::Request { aim, ends_access }) => Cond::all([
                aim.reaches(model, id, ROW),
                model[id].existed(ROW),
                if ends_access { Cond::TRUE } else { periods.may_touch(id, ROW) },
            ]),
            (Rows::Named, _) => Cond::FALSE,
            (Rows::Unflagged, _) => holds.legal().covered(id).test(ROW),
            (Rows::Released, _) => {
                has_own_flag(self.dataset()).and(holds.legal().covered(id).test(ROW).not())
            }
        };
        test.and(is_pending(step))
    }

    /// Those of the `chosen` rows that nothing protects. They all meet `among`.
    pub(super) fn permitted(&self, (chosen, among): (Cond, &Cond), with: &mut Vec<String>) -> Cond {
        let Self { plan, step, holds } = *self;
        let children = &plan.model[step.dataset].children;
        let is_protected = match step.rows {
            Rows::Due | Rows::Shells if plan.deletion.cause.takes_only_credentials() => Cond::FALSE,
            // A pinned row has a child, which is reason enough not to delete it.
            Rows::Expired | Rows::Due => holds.protect_among(step.dataset, false, among),
            _ if plan.is_revocation() || plan.is_flagging() => Cond::FALSE,
            _ => holds.protect_among(step.dataset, true, among),
        };
        let free = chosen.and(is_protected.not());
        match step.rows {
            Rows::Shells => {
                // Anonymized first, it would leave these children behind with no way to find them.
                let waits =
                    plan.model.has_child(&plan.model.links_cut_by_rewrite(step.dataset), ROW);
                free.and(plan.model.has_child(children, ROW)).and(waits.not())
            }
            Rows::Due => {
                let (own, others) = own_and_other_links(plan.model, step);
                let free = free.and(plan.model.has_child(&others, ROW).not());
                if own.is_empty() { free } else { self.whole_subtrees(&own, free, with) }
            }
            _ => free,
        }
    }

    /// In a table that links to itself, a row may go together with all that is below it.
    fn whole_subtrees(&self, links: &[LinkId], free: Cond, with: &mut Vec<String>) -> Cond {
        let (dataset, child) = (self.dataset(), ROW.next());
        let table = dataset.table.sql();
        let joined = Cond::any(links.iter().map(|link| self.plan.model[*link].joins(child, ROW)));
        let stays = Cond::Sql(format!("({}) NOT IN (TABLE lapse_free)", child.address()));
        let has_child_that_stays = Cond::exists(&table, child, joined.clone().and(stays));
        let stuck = format!(
            "{}\nUNION\nSELECT {} FROM lapse_stuck s\n\
             JOIN {table} {child} ON {child}.tableoid = s.tableoid AND {child}.ctid = s.ctid\n\
             JOIN {table} {ROW} ON {joined}",
            select(dataset, is_among("TABLE lapse_free").and(has_child_that_stays)),
            ROW.address()
        );
        with.push(format!("lapse_free AS MATERIALIZED ({})", indented(&select(dataset, free))));
        with.push(format!("lapse_stuck AS ({})", indented(&stuck)));
        is_among("TABLE lapse_free EXCEPT TABLE lapse_stuck")
    }
}

/// Defines `lapse_going`, the expired parents that may go, so that what is below one is searched once
/// and not for each child.
pub(crate) fn going(plan: &Plan, holds: &Holds, only_in_chunk: bool) -> Vec<String> {
    if !plan.has_expiring_parents() {
        return Vec::new();
    }
    let top = plan.deletion.top;
    let in_chunk = only_in_chunk.then(|| Cond::Sql(format!("{ROW}.ctid = ANY({Parents})")));
    let due = Cond::all(in_chunk).and(holds.periods.is_due(top, ROW));
    let going = Cond::all([
        due.clone(),
        kept_alive(&holds.periods, top).test_among(ROW, &due).not(),
        holds.protect_among(top, true, &due).not(),
    ]);
    vec![format!("lapse_going AS MATERIALIZED ({})", indented(&select(&plan.model[top], going)))]
}

/// The `delete` and `keep` links from the step's dataset to itself, and all other links into it.
fn own_and_other_links(model: &Model, step: &Step) -> (Vec<LinkId>, Vec<LinkId>) {
    let is_own = |link: &Link| link.child == step.dataset && link.on_delete.owns();
    model[step.dataset].children.iter().partition(|link| is_own(&model[**link]))
}

pub(crate) fn is_pending(step: &Step) -> Cond {
    match step.rows {
        Rows::Expired | Rows::Due | Rows::Released => Cond::TRUE,
        // A row whose parent is the ghost has nowhere else to go.
        Rows::Losing(_)
            if step.assignments.iter().all(|rule| matches!(rule.value, Value::Null)) =>
        {
            Cond::TRUE
        }
        _ => all_in_place(&step.assignments, ROW).not(),
    }
}

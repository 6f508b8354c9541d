//! The DELETE or UPDATE of a step. Where needed, it also says whose rows it took, and queues their
//! objects.

use std::collections::BTreeSet;

use super::addresses::{in_batch, in_range, prefixed};
use super::counters;
use super::history::History;
use super::notes::Notes;
use super::objects::objects;
use super::rows::{StepRows, going, own_and_other_links};
use crate::model::Link;
use crate::plan::{Action, Plan, Rows, Step};
use crate::rules::Holds;
use crate::sql::{Batch, Cond, Destructive, Footprint, Limit, ROW, Statement, indented, joined};

pub struct Change<'a> {
    rows: StepRows<'a>,
    history: &'a [History],
}

impl<'a> Change<'a> {
    pub fn new(plan: &'a Plan, step: &'a Step, holds: &'a Holds) -> Self {
        Self { rows: StepRows::new(plan, step, holds), history: &[] }
    }

    /// Has the statement note the rows about which triggers write this history.
    pub fn noting(self, history: &'a [History]) -> Self {
        Self { history, ..self }
    }

    /// For the rows in `$batch`.
    pub fn of_batch(&self) -> Destructive {
        if self.rows.step.rows == Rows::Cycle {
            return self.destructive(self.rows.change_cycles(self.history));
        }
        // If a row changes while this waits for it, PostgreSQL tests the new version against the
        // old snapshot, where a new parent under a hold is invisible. The new version has a new
        // address, so this leaves it to the next pass. Older TID scans skip their own recheck, and
        // the CASE keeps the planner from counting the condition twice and expecting one row.
        let is_unmoved = Cond::Sql(format!("CASE WHEN {ROW}.ctid = ANY({Batch}) THEN true END"));
        self.among(in_batch(self.rows.dataset()), is_unmoved)
    }

    /// For the rows between `$after` and `$until`.
    pub fn of_pages(&self) -> Destructive {
        self.among(in_range(), is_settled())
    }

    /// For up to `$limit` rows below the subjects, or the expired parents.
    pub fn of_subjects(&self) -> Destructive {
        let chosen = Cond::any(self.rows.selections());
        let free = self.rows.permitted(chosen.clone(), &chosen, &mut Vec::new());
        let free = self.rows.dataset().select(&format!("{ROW}.ctid"), &free);
        let some = format!("{free}\nLIMIT {Limit}");
        let rows = Cond::Sql(format!("{ROW}.ctid = ANY(ARRAY({}))", indented(&some)));
        self.statement(rows.and(is_settled()), None, going(self.rows.plan, self.rows.holds, true))
    }

    /// Whether the statement returns rows, and is not a plain DELETE. Each row says whether the new values are in
    /// place, which subjects the changed rows may belong to, and how many they are. If the step has several parts, the
    /// part's index comes first.
    pub fn reports(&self) -> bool {
        self.rows.step.action != Action::Delete
            || self.rows.plan.tells_owners()
            || self.rows.step.rows == Rows::Cycle
            || self.takes_notes()
    }

    pub fn queues_objects(&self) -> bool {
        let StepRows { plan, step, .. } = self.rows;
        !plan.is_flagging() && step.parts().iter().any(|part| !objects(plan, part).is_empty())
    }

    /// To run after the statement, in its transaction.
    pub fn of_counters(&self) -> Vec<Destructive> {
        let updates = counters::updates(self.rows.plan.model, self.rows.step).into_iter();
        updates.map(|(statement, footprint)| self.with_footprint(statement, footprint)).collect()
    }

    fn destructive(&self, statement: Statement) -> Destructive {
        self.with_footprint(statement, Footprint::of_step(self.rows.plan, self.rows.step))
    }

    fn with_footprint(&self, statement: Statement, footprint: Footprint) -> Destructive {
        match self.rows.plan.is_revocation() || self.rows.plan.is_flagging() {
            true => Destructive::unfenced(statement, footprint),
            false => Destructive::new(statement, footprint),
        }
    }

    fn takes_notes(&self) -> bool {
        !Notes::of(self.rows.plan, self.rows.step, "", self.history).statements.is_empty()
    }

    fn among(&self, among: Cond, recheck: Cond) -> Destructive {
        let mut with = going(self.rows.plan, self.rows.holds, true);
        let rows =
            self.rows.permitted(among.clone().and(self.rows.test(Some(&among))), &among, &mut with);
        self.statement(rows.and(recheck), Some(&among), with)
    }

    fn statement(&self, rows: Cond, among: Option<&Cond>, mut with: Vec<String>) -> Destructive {
        let delete = self.rows.delete(&rows);
        if !self.reports() {
            return self.destructive(prefixed(&with, &delete));
        } else if let Some(sql) = self.tallied_by_links(&delete) {
            return self.destructive(Statement(sql));
        }
        with.extend(self.rows.changes("lapse_changed", rows, among, self.history));
        let report = "SELECT in_place, owners, count(*) FROM lapse_changed GROUP BY 1, 2";
        self.destructive(prefixed(&with, report))
    }

    /// Rows with the same links have the same owners, which are then looked up once for them all.
    fn tallied_by_links(&self, delete: &str) -> Option<String> {
        let (StepRows { plan, step, holds }, dataset) = (self.rows, self.rows.dataset());
        let links = dataset.links.iter().filter(|link| plan.deletion.passes_down(**link));
        let links = links.map(|link| &plan.model[*link]);
        let is_simple =
            links.clone().all(Link::is_plain) && dataset.kind.is_none() && !plan.is_follow_up();
        if !is_simple || !plan.takes_pages(step) || self.takes_notes() {
            return None;
        }
        let columns = links.flat_map(Link::columns).map(|name| ROW.column(name));
        let columns = joined(BTreeSet::from_iter(columns), ", ");
        let owners = plan.deletion.rows_of(step.dataset, &holds.periods).gather_if_nested(ROW)?;
        Some(format!(
            "WITH lapse_changed AS ({})\nSELECT true, {owners}, lapse_rows\n\
             FROM (SELECT {columns}, count(*) AS lapse_rows FROM lapse_changed {ROW} GROUP BY {columns}) {ROW}",
            indented(&format!("{delete}\nRETURNING {columns}"))
        ))
    }
}

/// Whether [`Change::of_subjects`] suits the step.
pub fn takes_subjects(plan: &Plan, step: &Step) -> bool {
    let has_one_way =
        StepRows::new(plan, step, &Holds::disregarded(plan.model)).selections().len() == 1;
    (plan.tells_owners() || plan.has_expiring_parents())
        && plan.takes_sets(step)
        && plan.model[step.dataset].table.partitions.is_empty()
        && has_one_way
}

/// Whether the step does the same if it is run for a few of the subjects at a time.
pub fn splits_by_subject(plan: &Plan, step: &Step) -> bool {
    plan.tells_owners()
        && match step.rows {
            Rows::Due => own_and_other_links(plan.model, step).0.is_empty(),
            // A list would be written, and counted, once for each range.
            Rows::Losing(link) => plan.model[link].element.is_none(),
            _ => false,
        }
}

/// Leaves out a row that changed while the statement waited for it, where no list of addresses can. PostgreSQL locks a
/// row's new version before it tests that again, which sets its `xmax`, and such a version is younger than the
/// snapshot's oldest transaction. Either test alone would pass over many other rows: those that were once locked, or
/// written since a long transaction began. With `<>`, the planner expects rows to pass.
fn is_settled() -> Cond {
    let oldest = "(SELECT age(pg_snapshot_xmin(pg_current_snapshot())::xid))";
    Cond::Sql(format!("({ROW}.xmax = '0' OR age({ROW}.xmin) > {oldest})::integer <> 0"))
}

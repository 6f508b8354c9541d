//! A step's DELETE or UPDATE as part of a larger statement, with the notes that follow from it.

use super::addresses::in_batch;
use super::history::History;
use super::notes::Notes;
use super::rows::StepRows;
use crate::model::{all_in_place, set_clause};
use crate::plan::Action;
use crate::sql::{Cond, ROW, indented, joined};

impl StepRows<'_> {
    pub(super) fn delete(&self, rows: &Cond) -> String {
        format!("DELETE FROM {} {ROW}\nWHERE {rows}", self.dataset().table.sql())
    }

    /// Defines a query of this name with the changed rows, and what follows from it.
    pub(super) fn changes(
        &self,
        name: &str,
        rows: Cond,
        among: Option<&Cond>,
        history: &[History],
    ) -> Vec<String> {
        let (StepRows { plan, step, .. }, dataset) = (*self, self.dataset());
        let table = dataset.table.sql();
        let Notes { mut before, after, is_new, statements } = Notes::of(plan, step, name, history);
        let needs_old_row = plan.tells_owners() || !before.is_empty();
        let owners = plan.tells_owners().then(|| self.walk().gather_from_goals(ROW, among));
        before.insert(0, ("owners".to_owned(), owners.unwrap_or("NULL::text[]".to_owned())));
        let names = joined(before.iter().chain(&after).map(|(name, _)| name), ", ");
        let values = joined(before.iter().map(|(_, value)| value), ",\n  ");
        let new: String = after.iter().map(|(_, value)| format!(", {value}")).collect();
        let (set, in_place) = self.shortening().unwrap_or_else(|| {
            (set_clause(&step.assignments), all_in_place(&step.assignments, ROW))
        });
        let update = format!("UPDATE {table} {ROW}\nSET {set}");
        let in_place = in_place.and(Cond::all(is_new)).is_true();
        let change = if step.action == Action::Delete {
            format!("{}\nRETURNING true, {values}", self.delete(&rows))
        } else if !needs_old_row {
            format!("{update}\nWHERE {rows}\nRETURNING {in_place}, {values}{new}")
        } else {
            // RETURNING sees only the new row. The odd names keep clear of those in `expire_if`.
            let old = joined(before.iter().map(|(name, _)| format!("lapse_{name}")), ", ");
            let (address, batch) = (ROW.address(), in_batch(dataset));
            format!(
                "{update}\nFROM ({}) lapse_old (lapse_rel, lapse_tid, {old})\n\
                 WHERE ({address}) = (lapse_rel, lapse_tid) AND {rows}\nRETURNING {in_place}, {old}{new}",
                indented(&format!("SELECT {address}, {values}\nFROM {table} {ROW} WHERE {batch}")),
            )
        };
        let changed = format!("{name} (in_place, {names}) AS ({})", indented(&change));
        let note =
            |(sql, index): (&String, _)| format!("{name}_note_{index} AS ({})", indented(sql));
        [changed].into_iter().chain(statements.iter().zip(1..).map(note)).collect()
    }
}

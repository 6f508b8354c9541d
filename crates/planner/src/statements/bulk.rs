//! Deleting without finding the rows first: a range of pages, a few subjects, or a whole partition.

use super::{Parents, ROW, in_range};
use crate::model::Span;
use crate::plan::{Action, Plan, Rows, Step};
use crate::rules::Holds;
use crate::sql::{Cond, indented, literal};

impl Plan<'_> {
    /// Whether the step deletes rows that nothing links to, so that none has to be locked first.
    pub fn takes_pages(&self, step: &Step) -> bool {
        step.action == Action::Delete
            && !self.locks_first(step)
            && !self.has_expiring_parents()
            && !self.sets_off_hooks(step)
    }

    /// How large the step's table was when it was last vacuumed or analyzed.
    pub fn pages(&self, step: &Step) -> u32 {
        self.model[step.dataset].table.pages
    }

    /// Selects the step's candidates, for the planner's estimate of them.
    pub fn candidates_sql(&self, step: &Step, holds: &Holds) -> String {
        let selections = self.selections(step, holds).into_iter().chain([Cond::FALSE]);
        Vec::from_iter(selections.map(|selection| self.select(step.dataset, selection)))
            .join("\nUNION ALL\n")
    }

    /// As [`Self::apply_sql`], for the rows between `$6` and `$7`.
    pub fn apply_to_pages_sql(&self, step: &Step, holds: &Holds) -> String {
        self.change_sql(step, holds, in_range(), is_settled())
    }

    /// Whether a step that [takes pages](Self::takes_pages) can take a few subjects at a time instead.
    pub fn takes_subjects(&self, step: &Step) -> bool {
        let dataset = &self.model[step.dataset];
        let has_one_way = self.selections(step, &Holds::disregarded(self.model)).len() == 1;
        self.tells_owners() && dataset.table.partitions.is_empty() && has_one_way
    }

    /// As [`Self::apply_sql`], for up to `$8` rows of the subjects.
    pub fn apply_to_subjects_sql(&self, step: &Step, holds: &Holds) -> String {
        let chosen = Cond::any(self.selections(step, holds));
        let free = self.permitted(step, holds, (chosen.clone(), &chosen), &mut Vec::new());
        let table = self.model[step.dataset].table.sql();
        let some = format!("SELECT {ROW}.ctid FROM {table} {ROW}\nWHERE {free}\nLIMIT $8");
        let rows = Cond::Sql(format!("{ROW}.ctid = ANY(ARRAY({}))", indented(&some)));
        self.statement(step, holds, rows.and(is_settled()), Vec::new())
    }

    /// Where the policy opts in: selects the name of each partition whose whole range is past
    /// the period, and that Lapse may drop. A subscriber would never hear of a drop.
    pub fn expired_partitions_sql(&self, step: &Step) -> Option<String> {
        let dataset = Some(&self.model[step.dataset]).filter(|dataset| dataset.drops_partitions)?;
        let period = match dataset.delete_after.as_ref()? {
            Span::Fixed(period) => *period,
            Span::Setting(_, setting) => setting.default.0,
        }?;
        let [clock] = Vec::from_iter(dataset.clock.columns())[..] else { return None };
        (step.rows == Rows::Due && self.takes_pages(step) && !self.reports(step)).then(|| {
            format!(
                r"SELECT c.oid::regclass::text
FROM pg_inherits i JOIN pg_class c ON c.oid = inhrelid
JOIN pg_partitioned_table p ON partrelid = inhparent AND partstrat = 'r' AND partnatts = 1
JOIN pg_attribute a ON attrelid = inhparent AND attnum = partattrs[0]
WHERE inhparent = {} AND attname = {} AND relkind = 'r' AND pg_has_role(relowner, 'USAGE')
AND NOT EXISTS (SELECT FROM pg_publication_tables
                WHERE format('%I.%I', schemaname, tablename)::regclass IN (c.oid, inhparent))
AND CASE WHEN atttypid IN ('timestamptz'::regtype, 'timestamp'::regtype, 'date'::regtype)
         THEN substring(pg_get_expr(relpartbound, c.oid) FROM ' TO [(]''(.*)''[)]$')::timestamp
              + interval '{period}' <= $1 END",
                dataset.table.oid,
                literal(clock)
            )
        })
    }

    /// Counts the rows of one partition, and those of them that the step may delete. `partition` is
    /// as written in SQL.
    pub fn census_sql(&self, step: &Step, holds: &Holds, partition: &str) -> String {
        let mut with = self.going(holds, Parents::All);
        let free = self.permitted(step, holds, (self.test(step, holds), &Cond::TRUE), &mut with);
        format!(
            "SELECT (SELECT count(*) FROM {partition}), (SELECT count(*) FROM {partition} {ROW} WHERE {free})"
        )
    }
}

/// Stands in for the address test in [`Plan::apply_sql`]: a version that the snapshot can't see is
/// younger than the snapshot's oldest transaction. With `<>`, the planner expects rows to pass.
fn is_settled() -> Cond {
    let oldest = "(SELECT age(pg_snapshot_xmin(pg_current_snapshot())::xid))";
    Cond::Sql(format!("(age({ROW}.xmin) > {oldest})::integer <> 0"))
}

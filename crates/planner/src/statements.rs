//! The SQL of a step: find its rows, lock a batch of them, change the batch, count what is left.
//!
//! All statements take the same parameters, and use those that they need:
//!
//! | | |
//! |---|---|
//! | `$1 timestamp` | now, in UTC |
//! | `$2 text[]` | the ids of the subjects, or those in a request |
//! | `$3 tid[]` | the chunk of expiring parents |
//! | `$4 tid[]`, `$5 oid[]` | the batch: each row's address and partition |
//! | `$6 tid`, `$7 tid` | the part of the table to look at |
//! | `$8 bigint` | how many rows to find |
//! | `$9 timestamp`, `$10 text[]` | a request's time in UTC, and the owner that it is confined to |
//! | `$11 uuid` | the run |
//!
//! Finding only proposes rows. The statement that changes them tests every condition again.

use crate::assignment::{Value, all_in_place};
use crate::model::{DatasetId, LinkId};
use crate::plan::{Plan, Rows, Step};
use crate::rules::{Cause, Holds, is_kept_alive_among};
use crate::sql::{Cond, Row, indented};

mod bulk;
mod changes;
mod dry_run;
mod flags;
mod requests;

pub use dry_run::{Branch, Relation};
pub use requests::Question;

const ROW: Row = Row::TARGET;

#[derive(Clone, Copy, PartialEq)]
enum Parents {
    InChunk,
    All,
}

impl Plan<'_> {
    /// Selects the partitions and addresses of the next expired rows, as two arrays.
    pub fn find_expired_sql(&self, holds: &Holds) -> String {
        let top = self.doom.top;
        self.find(top, vec![holds.periods.is_due(top, ROW)], Vec::new())
    }

    /// The same by the policy alone, whatever workspaces have chosen and courts have ordered.
    pub fn find_parents_sql(&self) -> String {
        self.find_expired_sql(&Holds::disregarded(self.model))
    }

    /// Selects the partitions and addresses of the step's next candidates, as two arrays.
    pub fn find_sql(&self, step: &Step, holds: &Holds) -> String {
        let going = self.going(holds, Parents::InChunk);
        self.find(step.dataset, self.selections(step, holds), going)
    }

    /// Where the step deletes rows that link to one another: selects the partition and address of
    /// each such row of the batch, and those of its parent.
    pub fn links_sql(&self, step: &Step) -> Option<String> {
        let (own, _) = self.links_into(step);
        let (table, parent) = (self.model[step.dataset].table.sql(), ROW.next());
        let select = |link: &LinkId| {
            let joins = self.model[*link].joins(ROW, parent).and(self.in_batch(step));
            format!(
                "SELECT {}, {} FROM {table} {ROW}, {table} {parent} WHERE {joins}",
                ROW.address(),
                parent.address()
            )
        };
        (step.rows == Rows::Doomed && !own.is_empty())
            .then(|| own.iter().map(select).collect::<Vec<_>>().join("\nUNION ALL\n"))
    }

    /// The `delete` and `keep` links from the step's dataset to itself, and all other links into it.
    fn links_into(&self, step: &Step) -> (Vec<LinkId>, Vec<LinkId>) {
        self.model[step.dataset].children.iter().partition(|link| {
            self.model[**link].child == step.dataset && self.model[**link].on_delete.owns()
        })
    }

    /// Locks those of the batch that nobody else has locked, and selects them as two arrays.
    pub fn lock_sql(&self, step: &Step) -> String {
        // The weaker lock would let the application insert a child.
        let locked = self.select(step.dataset, self.in_batch(step)) + "\nFOR UPDATE SKIP LOCKED";
        as_arrays(&locked)
    }

    /// Changes the batch. See [`Self::reports`] for what it returns.
    pub fn apply_sql(&self, step: &Step, holds: &Holds) -> String {
        // If a row changes while this waits for it, PostgreSQL tests the new version against the
        // old snapshot, where a new parent under a hold is invisible. The new version has a new
        // address, so this leaves it to the next pass. Older TID scans skip their own recheck, and
        // the CASE keeps the planner from counting the condition twice and expecting one row.
        let is_unmoved = Cond::Sql(format!("CASE WHEN {ROW}.ctid = ANY($4) THEN true END"));
        self.change_sql(step, holds, self.in_batch(step), is_unmoved)
    }

    fn change_sql(&self, step: &Step, holds: &Holds, among: Cond, recheck: Cond) -> String {
        let mut with = self.going(holds, Parents::InChunk);
        let chosen = among.clone().and(self.test(step, holds));
        let rows = self.permitted(step, holds, (chosen, &among), &mut with).and(recheck);
        self.statement(step, holds, rows, with)
    }

    fn statement(&self, step: &Step, holds: &Holds, rows: Cond, mut with: Vec<String>) -> String {
        let table = self.model[step.dataset].table.sql();
        if !self.reports(step) {
            return prefixed(&with, &format!("DELETE FROM {table} {ROW}\nWHERE {rows}"));
        } else if let Some(sql) = self.tallied_by_links(step, holds, &rows) {
            return sql;
        }
        with.extend(self.changes(step, holds, rows));
        prefixed(&with, "SELECT in_place, owners, count(*) FROM lapse_changed GROUP BY 1, 2")
    }

    /// Counts the rows that the step would still change, below any expired parent.
    pub fn count_sql(&self, step: &Step, holds: &Holds) -> String {
        let mut with = self.going(holds, Parents::All);
        let chosen = match self.selections(step, holds).as_slice() {
            [only] => in_range().and(only.clone()),
            several => is_among(&self.union(step.dataset, several)),
        };
        let rows = self.permitted(step, holds, (chosen.clone(), &chosen), &mut with);
        let table = self.model[step.dataset].table.sql();
        prefixed(&with, &format!("SELECT count(*) FROM {table} {ROW}\nWHERE {rows}"))
    }

    fn find(&self, dataset: DatasetId, selections: Vec<Cond>, with: Vec<String>) -> String {
        // No index is in this order, so the planner can't be tempted to crawl along one.
        let union = self.union(dataset, &selections);
        let first = format!("{union}\nORDER BY ctid FETCH FIRST $8 ROWS WITH TIES");
        prefixed(&with, &as_arrays(&first))
    }

    fn select(&self, dataset: DatasetId, condition: Cond) -> String {
        let table = self.model[dataset].table.sql();
        format!("SELECT {} FROM {table} {ROW}\nWHERE {condition}", ROW.address())
    }

    fn union(&self, dataset: DatasetId, selections: &[Cond]) -> String {
        let select = |selection: &Cond| self.select(dataset, in_range().and(selection.clone()));
        match selections {
            [] => select(&Cond::FALSE),
            _ => selections.iter().map(select).collect::<Vec<_>>().join("\nUNION\n"),
        }
    }

    fn in_batch(&self, step: &Step) -> Cond {
        let at_address = Cond::Sql(format!("{ROW}.ctid = ANY($4)"));
        if self.model[step.dataset].table.partitions.is_empty() {
            return at_address;
        }
        at_address.and(Cond::Sql(format!("({}) IN (SELECT * FROM unnest($5, $4))", ROW.address())))
    }

    /// Defines `lapse_going`, so that what is below a parent is searched once and not for each child.
    fn going(&self, holds: &Holds, parents: Parents) -> Vec<String> {
        if !self.has_expiring_parents() {
            return Vec::new();
        }
        let top = self.doom.top;
        let in_chunk =
            (parents == Parents::InChunk).then(|| Cond::Sql(format!("{ROW}.ctid = ANY($3)")));
        let due = Cond::all(in_chunk).and(holds.periods.is_due(top, ROW));
        let going = Cond::all([
            due.clone(),
            is_kept_alive_among(&holds.periods, top, ROW, &due).not(),
            holds.protect_among(top, ROW, true, &due).not(),
        ]);
        vec![format!("lapse_going AS MATERIALIZED ({})", indented(&self.select(top, going)))]
    }

    /// The rows that the step is about, as alternatives that indexes can serve.
    fn selections(&self, step: &Step, holds: &Holds) -> Vec<Cond> {
        let (id, periods) = (step.dataset, &holds.periods);
        let selections = match step.rows {
            Rows::Doomed | Rows::Shells => self.doom.rows_of(id, periods).selections(ROW),
            Rows::Losing(link) => self.doom.rows_losing(link, periods).selections(ROW),
            Rows::Unflagged => holds.legal().covered(id).selections(ROW),
            _ => return vec![self.test(step, holds)],
        };
        selections.into_iter().map(|selection| selection.and(is_pending(step))).collect()
    }

    /// The same rows, as a test on one of them.
    fn test(&self, step: &Step, holds: &Holds) -> Cond {
        let (model, id, periods) = (self.model, step.dataset, &holds.periods);
        let test = match (step.rows, self.doom.cause) {
            (Rows::Due, _) => periods.is_due(id, ROW),
            (Rows::DueForAnonymizing, _) => periods.is_due_for_anonymizing(id, ROW),
            (Rows::Doomed | Rows::Shells, _) => self.doom.rows_of(id, periods).test_from_goals(ROW),
            (Rows::Losing(link), _) => self.doom.rows_losing(link, periods).test_from_goals(ROW),
            (Rows::Named, Cause::Request { aim, ends_access }) => Cond::all([
                aim.reaches(model, id, ROW),
                model[id].existed(ROW),
                if ends_access { Cond::TRUE } else { periods.yields(id, ROW) },
            ]),
            (Rows::Named, _) => Cond::FALSE,
            (Rows::Unflagged, _) => holds.legal().covered(id).test(ROW),
            (Rows::Released, _) => {
                self.has_own_flag().and(holds.legal().covered(id).test(ROW).not())
            }
        };
        test.and(is_pending(step))
    }

    /// Those of the `chosen` rows that nothing protects. They all meet `among`.
    fn permitted(
        &self,
        step: &Step,
        holds: &Holds,
        (chosen, among): (Cond, &Cond),
        with: &mut Vec<String>,
    ) -> Cond {
        let children = &self.model[step.dataset].children;
        let is_protected = match step.rows {
            Rows::Doomed | Rows::Shells if self.doom.cause.takes_only_credentials() => Cond::FALSE,
            // A pinned row has a child, which is reason enough not to delete it.
            Rows::Due | Rows::Doomed => holds.protect_among(step.dataset, ROW, false, among),
            _ if self.is_revocation() || self.is_flagging() => Cond::FALSE,
            _ => holds.protect_among(step.dataset, ROW, true, among),
        };
        let free = chosen.and(is_protected.not());
        match step.rows {
            Rows::Shells => {
                // Anonymized first, it would leave these children behind with no way to find them.
                let waits =
                    self.model.has_child(&self.model.links_cut_by_rewrite(step.dataset), ROW);
                free.and(self.model.has_child(children, ROW)).and(waits.not())
            }
            Rows::Doomed => {
                let (own, others) = self.links_into(step);
                let free = free.and(self.model.has_child(&others, ROW).not());
                if own.is_empty() { free } else { self.whole_subtrees(step, &own, free, with) }
            }
            _ => free,
        }
    }

    /// In a table that links to itself, a row may go together with all that is below it.
    fn whole_subtrees(
        &self,
        step: &Step,
        links: &[LinkId],
        free: Cond,
        with: &mut Vec<String>,
    ) -> Cond {
        let table = self.model[step.dataset].table.sql();
        let child = ROW.next();
        let joined = Cond::any(links.iter().map(|link| self.model[*link].joins(child, ROW)));
        let stays = Cond::Sql(format!("({}) NOT IN (TABLE lapse_free)", child.address()));
        let has_child_that_stays = Cond::exists(&table, child, joined.clone().and(stays));
        let stuck = format!(
            "{}\nUNION\nSELECT {} FROM lapse_stuck s\n\
             JOIN {table} {child} ON {child}.tableoid = s.tableoid AND {child}.ctid = s.ctid\n\
             JOIN {table} {ROW} ON {joined}",
            self.select(step.dataset, is_among("TABLE lapse_free").and(has_child_that_stays)),
            ROW.address()
        );
        with.push(format!(
            "lapse_free AS MATERIALIZED ({})",
            indented(&self.select(step.dataset, free))
        ));
        with.push(format!("lapse_stuck AS ({})", indented(&stuck)));
        is_among("TABLE lapse_free EXCEPT TABLE lapse_stuck")
    }
}

fn is_pending(step: &Step) -> Cond {
    match step.rows {
        Rows::Due | Rows::Doomed | Rows::Released => Cond::TRUE,
        // A row whose parent is the ghost has nowhere else to go.
        Rows::Losing(_)
            if step.assignments.iter().all(|rule| matches!(rule.value, Value::Null)) =>
        {
            Cond::TRUE
        }
        _ => all_in_place(&step.assignments, ROW).not(),
    }
}

fn in_range() -> Cond {
    Cond::Sql(format!("{ROW}.ctid > $6 AND {ROW}.ctid <= $7"))
}

fn is_among(query: &str) -> Cond {
    Cond::Sql(format!("({}) IN ({})", ROW.address(), indented(query)))
}

fn as_arrays(query: &str) -> String {
    format!(
        "SELECT coalesce(array_agg(tableoid), '{{}}'), coalesce(array_agg(ctid), '{{}}') FROM ({}) found",
        indented(query)
    )
}

fn prefixed(with: &[String], statement: &str) -> String {
    match with {
        [] => statement.to_owned(),
        _ => format!("WITH RECURSIVE {}\n{statement}", with.join(",\n")),
    }
}

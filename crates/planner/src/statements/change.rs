//! The DELETE or UPDATE of a step. Where needed, it also says whose rows it took, and queues their
//! objects.

use std::collections::BTreeSet;

use super::addresses::{in_batch, in_range, prefixed};
use super::flags::noting_flags;
use super::objects::objects;
use super::rows::{StepRows, going};
use crate::model::{Link, all_in_place, set_clause};
use crate::plan::{Action, Plan, Rows, Step};
use crate::rules::{Holds, lineage};
use crate::sql::{Batch, Cond, Limit, Now, ROW, Run, Statement, indented};

pub struct Change<'a> {
    rows: StepRows<'a>,
    /// The keys that it takes from a row, and a prefix.
    objects: Option<(String, String)>,
}

impl<'a> Change<'a> {
    pub fn new(plan: &'a Plan, step: &'a Step, holds: &'a Holds) -> Self {
        Self { rows: StepRows::new(plan, step, holds), objects: objects(plan, step) }
    }

    /// For the rows in `$batch`.
    pub fn of_batch(&self) -> Statement {
        // If a row changes while this waits for it, PostgreSQL tests the new version against the
        // old snapshot, where a new parent under a hold is invisible. The new version has a new
        // address, so this leaves it to the next pass. Older TID scans skip their own recheck, and
        // the CASE keeps the planner from counting the condition twice and expecting one row.
        let is_unmoved = Cond::Sql(format!("CASE WHEN {ROW}.ctid = ANY({Batch}) THEN true END"));
        self.among(in_batch(self.rows.dataset()), is_unmoved)
    }

    /// For the rows between `$after` and `$until`.
    pub fn of_pages(&self) -> Statement {
        self.among(in_range(), is_settled())
    }

    /// For up to `$limit` rows of the subjects.
    pub fn of_subjects(&self) -> Statement {
        let (chosen, table) = (Cond::any(self.rows.selections()), self.rows.dataset().table.sql());
        let free = self.rows.permitted((chosen.clone(), &chosen), &mut Vec::new());
        let some = format!("SELECT {ROW}.ctid FROM {table} {ROW}\nWHERE {free}\nLIMIT {Limit}");
        let rows = Cond::Sql(format!("{ROW}.ctid = ANY(ARRAY({}))", indented(&some)));
        self.statement(rows.and(is_settled()), Vec::new())
    }

    /// If so, the statement gives rows of: whether the new values are in place, the ids of subjects
    /// that the rows may be of, and how many rows. Otherwise it is a plain DELETE.
    pub fn reports(&self) -> bool {
        self.rows.step.action != Action::Delete
            || self.rows.plan.tells_owners()
            || self.queues_objects()
    }

    pub fn queues_objects(&self) -> bool {
        self.objects.is_some()
    }

    fn among(&self, among: Cond, recheck: Cond) -> Statement {
        let mut with = going(self.rows.plan, self.rows.holds, true);
        let rows = self.rows.permitted((among.clone().and(self.rows.test()), &among), &mut with);
        self.statement(rows.and(recheck), with)
    }

    fn statement(&self, rows: Cond, mut with: Vec<String>) -> Statement {
        let delete = format!("DELETE FROM {} {ROW}\nWHERE {rows}", self.rows.dataset().table.sql());
        if !self.reports() {
            return prefixed(&with, &delete);
        } else if let Some(sql) = self.tallied_by_links(&delete) {
            return Statement(sql);
        }
        with.extend(self.changes(&delete, rows));
        prefixed(&with, "SELECT in_place, owners, count(*) FROM lapse_changed GROUP BY 1, 2")
    }

    /// Rows with the same links have the same owners, which are then looked up once for them all.
    fn tallied_by_links(&self, delete: &str) -> Option<String> {
        let (StepRows { plan, step, holds }, dataset) = (self.rows, self.rows.dataset());
        let links = dataset.links.iter().filter(|link| plan.deletion.passes_down(**link));
        let links = links.map(|link| &plan.model[*link]);
        let is_simple = links.clone().all(Link::is_plain) && dataset.kind.is_none();
        if !is_simple || !plan.takes_pages(step) || self.queues_objects() {
            return None;
        }
        let columns: BTreeSet<_> =
            links.flat_map(Link::columns).map(|name| ROW.column(name)).collect();
        let columns = Vec::from_iter(columns).join(", ");
        let owners = plan.deletion.rows_of(step.dataset, &holds.periods).gather_if_nested(ROW)?;
        Some(format!(
            "WITH lapse_changed AS ({})\nSELECT true, {owners}, lapse_rows\n\
             FROM (SELECT {columns}, count(*) AS lapse_rows FROM lapse_changed {ROW} GROUP BY {columns}) {ROW}",
            indented(&format!("{delete}\nRETURNING {columns}"))
        ))
    }

    /// Defines `lapse_changed`, and what follows from it.
    fn changes(&self, delete: &str, rows: Cond) -> Vec<String> {
        let (StepRows { plan, step, holds }, dataset) = (self.rows, self.rows.dataset());
        let (table, periods, objects) = (dataset.table.sql(), &holds.periods, &self.objects);
        // What is read from the row as it was.
        let owners = plan.tells_owners().then(|| match step.rows {
            Rows::Losing(link) => plan.deletion.rows_losing(link, periods).gather_from_goals(ROW),
            _ => plan.deletion.rows_of(step.dataset, periods).gather_from_goals(ROW),
        });
        let mut before = vec![("owners", owners.unwrap_or("NULL::text[]".to_owned()))];
        if let Some((keys, prefix)) = objects.clone() {
            let (lineage, age) = (lineage(plan.model, step.dataset, ROW), dataset.age().value(ROW));
            before.extend([("keys", keys), ("prefix", prefix), ("lineage", lineage), ("age", age)]);
        } else if plan.is_flagging() {
            before.push(("row_id", dataset.key_text(ROW).unwrap_or_default()));
        }
        let (names, values): (Vec<_>, Vec<_>) = before.into_iter().unzip();
        let (set, in_place) =
            (set_clause(&step.assignments), all_in_place(&step.assignments, ROW).is_true());
        let values = values.join(",\n  ");
        let change = if step.action == Action::Delete {
            format!("{delete}\nRETURNING true, {values}")
        } else if !plan.tells_owners() && objects.is_none() {
            format!("UPDATE {table} {ROW}\nSET {set}\nWHERE {rows}\nRETURNING {in_place}, {values}")
        } else {
            // RETURNING sees only the new row. The odd names keep clear of those in `expire_if`.
            let old: Vec<_> = names.iter().map(|name| format!("lapse_{name}")).collect();
            let (old, batch) = (old.join(", "), in_batch(dataset));
            format!(
                "UPDATE {table} {ROW}\nSET {set}\n\
                 FROM ({}) lapse_old (lapse_rel, lapse_tid, {old})\n\
                 WHERE ({address}) = (lapse_rel, lapse_tid) AND {rows}\nRETURNING {in_place}, {old}",
                indented(&format!(
                    "SELECT {}, {values}\nFROM {table} {ROW} WHERE {batch}",
                    ROW.address()
                )),
                address = ROW.address()
            )
        };
        let changed =
            format!("lapse_changed (in_place, {}) AS ({})", names.join(", "), indented(&change));
        let queue = format!(
            "INSERT INTO lapse.objects (key, is_prefix, lineage, age, run_id)\n\
             SELECT key, false, lineage, age, {Run} FROM lapse_changed, unnest(keys) key WHERE key <> ''\n\
             UNION ALL SELECT prefix, true, lineage || '*'::text, {Now}, {Run} FROM lapse_changed WHERE prefix IS NOT NULL"
        );
        let flags = || plan.is_flagging().then(|| noting_flags(dataset, step.action));
        let follows = objects.is_some().then_some(queue).or_else(flags);
        let noted = follows.map(|sql| format!("lapse_noted AS ({})", indented(&sql)));
        [changed].into_iter().chain(noted).collect()
    }
}

/// Whether a step that [takes pages](Plan::takes_pages) can take a few subjects at a time instead.
pub fn takes_subjects(plan: &Plan, step: &Step) -> bool {
    let has_one_way =
        StepRows::new(plan, step, &Holds::disregarded(plan.model)).selections().len() == 1;
    plan.tells_owners() && plan.model[step.dataset].table.partitions.is_empty() && has_one_way
}

/// Stands in for the address test in [`Change::of_batch`]: a version that the snapshot can't see is
/// younger than the snapshot's oldest transaction. With `<>`, the planner expects rows to pass.
fn is_settled() -> Cond {
    let oldest = "(SELECT age(pg_snapshot_xmin(pg_current_snapshot())::xid))";
    Cond::Sql(format!("(age({ROW}.xmin) > {oldest})::integer <> 0"))
}

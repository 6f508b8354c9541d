//! Rows that only keep each other, such as a workspace and the account that it names as its owner. None can go
//! first, so one statement takes them all. It also clears the links by which such rows were found.

use std::collections::BTreeMap;

use super::addresses::{as_arrays, is_among, is_listed, prefixed, select};
use super::history::History;
use super::rows::{StepRows, going};
use crate::model::{DatasetId, LinkId};
use crate::plan::{Action, Step};
use crate::sql::{Cond, ROW, Row, Statement, ident, indented, joined};

impl StepRows<'_> {
    /// Counts those of the chosen rows that can go.
    pub(super) fn count_cycles(&self, chosen: Cond) -> Statement {
        let rows = select(self.dataset(), in_cycle(ROW));
        let count = format!("SELECT count(*) FROM ({rows}) found");
        prefixed(&self.cycle_queries(chosen, false, false), &count)
    }

    /// Locks every row that the batch's cycles would change, and selects them as two arrays. A cycle can't
    /// go in part, so one row that is locked fails the batch.
    pub(super) fn lock_cycles(&self) -> Statement {
        let locked = |part: &Step| {
            let rows = match part.action {
                Action::Delete => in_cycle(ROW),
                _ => self.loses(part.dataset),
            };
            let rows = select(&self.plan.model[part.dataset], rows);
            format!("SELECT * FROM ({}) locked", indented(&(rows + "\nFOR UPDATE NOWAIT")))
        };
        let all = joined(self.step.parts.iter().map(locked), "\nUNION\n");
        prefixed(&self.cycle_queries(is_listed(ROW), true, false), &as_arrays(&all))
    }

    /// For the rows that are locked, and in `$batch`. Each report starts with the place of its part.
    pub(super) fn change_cycles(&self, history: &[History]) -> Statement {
        let mut reports = Vec::new();
        let mut with = self.cycle_queries(is_listed(ROW), true, true);
        for (place, part) in self.step.parts.iter().enumerate() {
            let name = format!("lapse_changed_{place}");
            if part.action == Action::Delete {
                let rows = StepRows { step: part, ..*self };
                with.extend(rows.changes(&name, in_cycle(ROW), Some(&is_listed(ROW)), history));
            } else {
                let cutting = indented(&self.cutting(part.dataset));
                with.push(format!("{name} (in_place, owners) AS ({cutting})"));
            }
            let report =
                format!("SELECT {place}, in_place, owners, count(*) FROM {name} GROUP BY 2, 3");
            reports.push(report);
        }
        prefixed(&with, &reports.join("\nUNION ALL\n"))
    }

    /// Defines `lapse_in_cycle`: the seeds with all that is below them, where every one of those rows can go.
    fn cycle_queries(&self, seeds: Cond, only_in_chunk: bool, is_locked: bool) -> Vec<String> {
        let (Self { plan, step, holds }, child) = (*self, ROW.next());
        let model = plan.model;
        let links =
            self.datasets().flat_map(|id| &model[id].children).filter(|link| self.follows(**link));
        let down = |link: &LinkId| {
            let (below, above) = (model[*link].child, model[*link].parent);
            format!(
                "SELECT {}, {} FROM {} {ROW}, {} {child}\n\
                 WHERE k.state = {} AND {ROW}.tableoid = k.rel AND {ROW}.ctid = k.tid AND {}",
                below.0,
                child.address(),
                model[above].table.sql(),
                model[below].table.sql(),
                above.0,
                plan.deletion.needs(*link, child, ROW)
            )
        };
        let columns = format!("{0}, {1}, {0}", ROW.address(), step.dataset.0);
        let mut cycle = self.dataset().select(&columns, &seeds);
        let onward = joined(links.map(down), "\nUNION ALL\n");
        if !onward.is_empty() {
            cycle += &format!(
                "\nUNION\nSELECT k.seed_rel, k.seed, onward.* FROM lapse_cycle k, LATERAL ({}) onward",
                indented(&onward)
            );
        }
        let can_go = |id: DatasetId| {
            let found = format!("SELECT tid FROM lapse_cycle WHERE state = {}", id.0);
            let is_found = Cond::Sql(format!("{ROW}.ctid = ANY(ARRAY({found}))"));
            let rows = Cond::all([
                is_found.clone(),
                Cond::all(is_locked.then(|| is_listed(ROW))),
                plan.deletion.rows_of(id, &holds.periods).test_in_batch(ROW, &is_found),
                self.can_go_with_cycle(id, is_locked),
            ]);
            select(&model[id], rows)
        };
        let can_go = indented(&joined(self.datasets().map(can_go), "\nUNION ALL\n"));
        let cycle = indented(&cycle);
        let mut with = going(plan, holds, only_in_chunk);
        with.push(format!("lapse_cycle (seed_rel, seed, state, rel, tid) AS ({cycle})"));
        with.push(format!("lapse_can_go AS MATERIALIZED ({can_go})"));
        with.push(
            "lapse_in_cycle AS MATERIALIZED (\n  SELECT DISTINCT rel, tid FROM lapse_cycle WHERE (seed_rel, seed) NOT IN (\n    \
             SELECT seed_rel, seed FROM lapse_cycle WHERE (rel, tid) NOT IN (TABLE lapse_can_go)))"
                .to_owned(),
        );
        with
    }

    fn cut_links(&self, child: DatasetId) -> impl Iterator<Item = LinkId> {
        let model = self.plan.model;
        let is_cut = move |link: &LinkId| {
            self.cuts(*link) && self.datasets().any(|id| id == model[*link].parent)
        };
        model[child].links.iter().copied().filter(is_cut)
    }

    fn loses_link(&self, link: LinkId) -> Cond {
        self.plan.model.any_parent(&self.plan.model[link], ROW, in_cycle(ROW.next()))
    }

    fn loses(&self, child: DatasetId) -> Cond {
        Cond::any(self.cut_links(child).map(|link| self.loses_link(link)))
            .and(is_among("TABLE lapse_in_cycle").not())
    }

    /// One UPDATE for all its links, since a statement changes a row only once.
    fn cutting(&self, child: DatasetId) -> String {
        let (Self { plan, holds, .. }, mut cases) = (*self, BTreeMap::<String, String>::new());
        for link in self.cut_links(child) {
            for rule in plan.model.clearing(link) {
                let case = format!("WHEN {} THEN {} ", self.loses_link(link), rule.new_value());
                *cases.entry(rule.column.name).or_default() += &case;
            }
        }
        let set = |(name, cases): (&String, _)| {
            format!("{} = CASE {cases}ELSE {} END", ident(name), ROW.column(name))
        };
        let owners_by = |link| {
            plan.deletion
                .rows_losing(link, &holds.periods)
                .gather_from_goals(ROW, Some(&is_listed(ROW)))
        };
        let owners = match plan.tells_owners() {
            true => joined(self.cut_links(child).map(owners_by), " || "),
            false => "NULL::text[]".to_owned(),
        };
        let (table, address) = (plan.model[child].table.sql(), ROW.address());
        let rows = is_listed(ROW).and(self.loses(child));
        let old = plan.model[child].select(&format!("{address}, {owners}"), &rows);
        format!(
            "UPDATE {table} {ROW}\nSET {}\nFROM ({}) lapse_old (lapse_rel, lapse_tid, lapse_owners)\n\
             WHERE ({address}) = (lapse_rel, lapse_tid) AND {}\nRETURNING true, lapse_owners",
            joined(cases.iter().map(set), ",\n  "),
            indented(&old),
            is_listed(ROW)
        )
    }
}

fn in_cycle(row: Row) -> Cond {
    let exactly = format!("({}) IN (TABLE lapse_in_cycle)", row.address());
    let has_tid = format!("{row}.ctid = ANY(ARRAY(SELECT tid FROM lapse_in_cycle))");
    Cond::Sql(has_tid).and(Cond::Sql(exactly))
}

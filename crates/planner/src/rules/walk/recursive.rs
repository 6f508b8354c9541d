//! A walk as a recursive query.

use petgraph::graph::NodeIndex;
use petgraph::visit::EdgeRef;

use super::{Rule, Walk};
use crate::sql::{Cond, Row, indented, joined};

impl<R: Rule> Walk<'_, R> {
    pub(super) fn search_from_row(&self, row: Row) -> Cond {
        let Some(start) = self.start() else { return Cond::FALSE };
        let found = |node, row| format!(", {}", Cond::any(self.goals(node, row)).is_true());
        let search =
            self.search_onward(start, row, ", found", found, "SELECT FROM lapse_walk WHERE found");
        // The row's own goals stay outside the subquery, so that they see its newest version.
        let goals = self.goals(start, row).into_iter().chain([Cond::Exists(search)]);
        self.passes(start, row).and(Cond::any(goals))
    }

    /// Visits every row on the chains from `row`, and notes `value` of each as `column`.
    pub(super) fn search_onward(
        &self,
        start: NodeIndex,
        row: Row,
        column: &str,
        value: impl Fn(NodeIndex, Row) -> String,
        result: &str,
    ) -> String {
        let visit = |from: Row, hop, next: NodeIndex| {
            let to = from.next();
            self.select(next, to, &value(next, to), self.joins(hop, from, to))
        };
        let first = self.hops(start).map(|(hop, next)| visit(row, hop, next));
        let later = self.graph.edge_references().map(|edge| {
            let from = row.next();
            self.continued(edge.source(), from, &visit(from, *edge.weight(), edge.target()))
        });
        recursion(column, first, later, result)
    }

    pub(super) fn search_from_many(&self, start: NodeIndex, row: Row, among: &Cond) -> Cond {
        let leads_on = Cond::Sql(format!(
            "({}) ? concat('0 ', {})",
            self.map_of_many(start, row, among, false),
            row.address()
        ));
        self.passes(start, row).and(Cond::any(self.goals(start, row).into_iter().chain([leads_on])))
    }

    pub(super) fn names_from_many(&self, start: NodeIndex, row: Row, among: &Cond) -> String {
        let (is_goal, own) = (Cond::any(self.goals(start, row)), self.names(start, row));
        let (map, address) = (self.map_of_many(start, row, among, true), row.address());
        format!(
            "CASE WHEN {is_goal} THEN {own}\nELSE ARRAY(SELECT jsonb_array_elements_text(({map}) -> concat('0 ', {address}))) END"
        )
    }

    /// Visits each row on the chains of many rows, and then goes back from the goals along the hops that it took. It selects a
    /// JSON object with a key for each row that leads to a goal. Those objects are maps, so that no look-up depends on the
    /// query's plan.
    fn map_of_many(&self, start: NodeIndex, row: Row, among: &Cond, with_names: bool) -> String {
        let is_goal = |node, row| Cond::any(self.goals(node, row));
        let first = self.select(
            start,
            row,
            ", false, '', NULL::text[]",
            among.clone().and(is_goal(start, row).not().unjoined()),
        );
        let later = self.graph.edge_references().map(|edge| {
            let (from, to) = (row.next(), row.next().next());
            let names = if with_names {
                format!("({}) COLLATE \"default\"", self.names(edge.target(), to))
            } else {
                "NULL::text[]".to_owned()
            };
            let columns = format!(
                ", {}, concat(w.state, ' ', w.rel, w.tid), {names}",
                is_goal(edge.target(), to).is_true()
            );
            let onward =
                self.joins(*edge.weight(), from, to).and(Cond::Sql("NOT w.found".to_owned()));
            self.continued(edge.source(), from, &self.select(edge.target(), to, &columns, onward))
        });
        let back = ", lapse_hops AS (SELECT concat(state, ' ', rel, tid) AS place, found, origin, names FROM lapse_walk),\n\
        lapse_back (place, names) AS (\n  \
          SELECT place, names FROM lapse_hops WHERE found\n  UNION\n  \
          SELECT jsonb_array_elements_text((SELECT jsonb_object_agg(place, origins) FROM (\n    \
            SELECT place, jsonb_agg(origin) FROM lapse_hops GROUP BY 1) hops (place, origins)) -> place), names\n  \
          FROM lapse_back)\n\
        SELECT jsonb_object_agg(place, names) FROM lapse_back";
        indented(&recursion(", found, origin, names", [first].into_iter(), later, back))
    }

    pub(super) fn search_from_goals(&self, row: Row) -> Cond {
        self.search_from_seeds(row, self.all_goals(row.next()))
    }

    /// Each seed is a state with a condition on `row.next()`.
    pub(super) fn search_from_seeds(&self, row: Row, seeds: Vec<(NodeIndex, Cond)>) -> Cond {
        let search =
            self.search_back(row, seeds, false, "SELECT rel, tid FROM lapse_walk WHERE state = 0");
        Cond::Sql(format!("({}) IN ({})", row.address(), indented(&search)))
    }

    pub(super) fn names_from_goals(&self, row: Row) -> String {
        let map =
            "SELECT jsonb_object_agg(concat(rel, tid), names) FROM lapse_walk WHERE state = 0";
        let map = indented(&self.search_back(row, self.all_goals(row.next()), true, map));
        format!("ARRAY(SELECT jsonb_array_elements_text(({map}) -> concat({})))", row.address())
    }

    fn all_goals(&self, row: Row) -> Vec<(NodeIndex, Cond)> {
        let goals_of = |node| self.goals(node, row).into_iter().map(move |goal| (node, goal));
        self.graph.node_indices().flat_map(goals_of).collect()
    }

    fn search_back(
        &self,
        row: Row,
        seeds: Vec<(NodeIndex, Cond)>,
        with_names: bool,
        result: &str,
    ) -> String {
        let (from, to) = (row.next(), row.next().next());
        let column = |value: &str| if with_names { format!(", {value}") } else { String::new() };
        let first = seeds
            .into_iter()
            .map(|(node, seed)| self.select(node, from, &column(&self.names(node, from)), seed));
        let later = self.graph.edge_references().map(|edge| {
            let joins = self.joins(*edge.weight(), to, from);
            let back = self.select(edge.source(), to, &column("w.names"), joins);
            self.continued(edge.target(), from, &back)
        });
        recursion(&column("names"), first, later, result)
    }

    fn select(&self, node: NodeIndex, row: Row, more_columns: &str, condition: Cond) -> String {
        let columns = format!("{}, {}{more_columns}", node.index(), row.address());
        let rows = condition.and(self.passes(node, row));
        format!("SELECT {columns} FROM {} {row}\nWHERE {rows}", self.table(node))
    }

    fn continued(&self, node: NodeIndex, row: Row, select: &str) -> String {
        format!(
            "SELECT hop.* FROM {} {row}, LATERAL ({}) hop\n\
             WHERE w.state = {} AND {row}.tableoid = w.rel AND {row}.ctid = w.tid",
            self.table(node),
            indented(select),
            node.index()
        )
    }
}

fn recursion(
    more_columns: &str,
    first: impl Iterator<Item = String>,
    later: impl Iterator<Item = String>,
    result: &str,
) -> String {
    let first = joined(first, "\nUNION ALL\n");
    let later = indented(&joined(later, "\nUNION ALL\n"));
    let onward = format!("SELECT onward.* FROM lapse_walk w, LATERAL ({later}) onward");
    let body = indented(&format!("({first})\nUNION\n{onward}"));
    format!("WITH RECURSIVE lapse_walk (state, rel, tid{more_columns}) AS ({body})\n{result}")
}

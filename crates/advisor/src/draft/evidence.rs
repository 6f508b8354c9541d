//! What a sample of the data says about links that have no foreign key.

use std::collections::HashMap;

use lapse_planner::catalog::{Column, Table};
use lapse_planner::model::Pair;
use lapse_planner::sql::{ROW, ident};

use super::proposal::id_column;

const SAMPLE: usize = 1000;

/// Each question selects texts, with a count for each.
#[derive(Debug, Default)]
pub struct Evidence(HashMap<String, Vec<(String, i64)>>);

impl Evidence {
    pub fn add(&mut self, question: String, answer: Vec<(String, i64)>) {
        self.0.insert(question, answer);
    }

    /// How many of the sampled values name a row, and how many there were.
    pub(super) fn found(&self, question: &str) -> (i64, i64) {
        let counts = self.0.get(question).into_iter().flatten();
        counts.fold((0, 0), |(found, all), (is_found, count)| {
            (found + if is_found == "true" { *count } else { 0 }, all + count)
        })
    }

    pub(super) fn texts(&self, question: &str) -> impl Iterator<Item = &str> {
        self.0.get(question).into_iter().flatten().map(|(text, _)| text.as_str())
    }
}

fn sample(table: &Table, column: &Column) -> String {
    let is_list = table.column(&column.name).is_some_and(|own| own.element().is_some());
    // Applications write 0 for "none", and a negative id for a ghost.
    let is_set = if column.kind().is_number() { "> 0" } else { "IS NOT NULL" };
    let column = ident(&column.name);
    let mut rows = table.sql();
    if is_list {
        rows = format!("(SELECT unnest({column}) AS {column} FROM {rows}) listed");
    }
    format!("(SELECT {column} FROM {rows} WHERE {column} {is_set} LIMIT {SAMPLE})")
}

/// `None` if the column couldn't hold the parent's id, or a list of them.
pub(super) fn pair(column: &Column, parent: &Table) -> Option<Pair> {
    Pair::supposed(column.element().as_ref().unwrap_or(column), parent.column(id_column(parent)?)?)
}

/// How many of the column's values are ids of the parent, and how many are not.
pub(super) fn matches(table: &Table, pair: &Pair, parent: &Table) -> String {
    let (above, rows) = (ROW.next(), sample(table, &pair.child));
    let (own, other) = pair.sides(ROW, above);
    format!(
        "SELECT (EXISTS (SELECT FROM {} {above} WHERE {own} = {other}))::text, count(*) FROM (SELECT DISTINCT * FROM {rows} sample) {ROW} GROUP BY 1",
        parent.sql()
    )
}

pub(super) fn type_names(table: &Table, column: &Column) -> String {
    let rows = sample(table, column);
    format!("SELECT value::text, count(*) FROM {rows} sample (value) GROUP BY 1 ORDER BY 1")
}

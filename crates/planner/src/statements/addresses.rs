//! Naming rows by their physical address, which every table has whatever its key.

use crate::model::Dataset;
use crate::sql::{After, Batch, Cond, Limit, Partitions, ROW, Row, Statement, Until, indented};

pub fn select(dataset: &Dataset, condition: Cond) -> String {
    dataset.select(&ROW.address(), &condition)
}

pub fn count(dataset: &Dataset, condition: Cond) -> Statement {
    Statement(dataset.select("count(*)", &condition))
}

pub(super) fn count_up_to(limit: &str, dataset: &Dataset, condition: Cond) -> Statement {
    let rows = select(dataset, condition);
    Statement(format!("SELECT count(*) FROM ({rows}\nLIMIT {limit}) found"))
}

/// The rows in the range that meet any of the conditions.
pub(super) fn union(dataset: &Dataset, selections: &[Cond]) -> String {
    any_of(dataset, selections.iter().map(|rows| in_range().and(rows.clone())).collect())
}

/// The rows that meet any of the conditions, each of which an index can serve.
pub fn any_of(dataset: &Dataset, selections: Vec<Cond>) -> String {
    let union = Statement::union(selections.into_iter().map(|rows| select(dataset, rows)));
    union.map_or_else(|| select(dataset, Cond::FALSE), |union| union.0)
}

/// Selects the first `$limit` rows in the range that meet any of the conditions, as two arrays.
pub(super) fn first(dataset: &Dataset, selections: &[Cond]) -> String {
    // No index is in this order, so the planner can't be tempted to crawl along one.
    let union = union(dataset, selections);
    as_arrays(&format!("{union}\nORDER BY ctid FETCH FIRST {Limit} ROWS WITH TIES"))
}

pub fn in_batch(dataset: &Dataset) -> Cond {
    if dataset.table.partitions.is_empty() { has_listed_tid(ROW) } else { is_listed(ROW) }
}

/// Whether the row is in the batch, which may have rows of several tables or partitions.
pub fn is_listed(row: Row) -> Cond {
    let exactly = format!("({}) IN (SELECT * FROM unnest({Partitions}, {Batch}))", row.address());
    has_listed_tid(row).and(Cond::Sql(exactly))
}

fn has_listed_tid(row: Row) -> Cond {
    Cond::Sql(format!("{row}.ctid = ANY({Batch})"))
}

pub(crate) fn in_range() -> Cond {
    Cond::Sql(format!("{ROW}.ctid > {After} AND {ROW}.ctid <= {Until}"))
}

pub fn is_among(query: &str) -> Cond {
    Cond::Sql(format!("({}) IN ({})", ROW.address(), indented(query)))
}

pub(crate) fn as_arrays(query: &str) -> String {
    let arrays = "coalesce(array_agg(tableoid), '{}'), coalesce(array_agg(ctid), '{}')";
    format!("SELECT {arrays} FROM ({}) found", indented(query))
}

pub fn prefixed(with: &[String], statement: &str) -> Statement {
    Statement(match with {
        [] => statement.to_owned(),
        _ => format!("WITH RECURSIVE {}\n{statement}", with.join(",\n")),
    })
}

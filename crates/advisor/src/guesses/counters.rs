//! Which columns of a parent count its children.

use std::collections::BTreeSet;

use lapse_planner::catalog::{Column, Kind, Table};
use lapse_planner::sql::{Cond, ROW};

use super::{id_stem, mentions, words};

/// An application's own counters drift a little too.
const CONVINCING_PERCENT: usize = 90;
/// A version or a rank can agree by chance where each parent has one or two children.
const TELLING_VALUES: usize = 3;

pub fn may_count(table: &Table, column: &Column) -> bool {
    matches!(column.kind(), Kind::Integer { .. })
        && !column.generated
        && !table.primary_key.contains(&column.name)
        && id_stem(&column.name).is_none()
}

pub(crate) fn is_named_like_counter(column: &Column) -> bool {
    mentions(&column.name, "count cnt num number nb total")
}

/// Selects `id` of each of these parents, and an array of how many children it has and then of its `columns`. In `joins`,
/// the parent is [`ROW`] and the child is the next row.
pub fn tallies(
    parents: &str,
    id: &str,
    child: &Table,
    joins: &Cond,
    columns: &[&Column],
) -> String {
    let values =
        String::from_iter(columns.iter().map(|own| format!(", min({})", ROW.column(&own.name))));
    format!(
        "SELECT {id}, ARRAY[count({row}.ctid){values}]::bigint[] FROM ({parents}) {ROW}\n\
         LEFT JOIN {} {row} ON {joins} GROUP BY 1",
        child.sql(),
        row = ROW.next()
    )
}

/// Whether the column counts the rows of `child`, going by its value and their number for some parents. `others` are the
/// parent's other children.
pub fn counts<'t>(
    column: &Column,
    child: &Table,
    mut others: impl Iterator<Item = &'t Table>,
    sample: &[(i64, i64)],
) -> bool {
    let telling = Vec::from_iter(sample.iter().filter(|pair| **pair != (0, 0)));
    let agreeing = Vec::from_iter(telling.iter().filter(|(value, rows)| value == rows));
    let is_named_after = |table: &Table| {
        let stem = |word: &String| word.trim_end_matches('e').to_owned();
        words(&table.name)
            .last()
            .is_some_and(|last| words(&column.name).iter().any(|own| stem(own) == stem(last)))
    };
    let has_name =
        is_named_like_counter(column) && (is_named_after(child) || !others.any(is_named_after));
    !agreeing.is_empty()
        && agreeing.len() * 100 >= telling.len() * CONVINCING_PERCENT
        && (has_name || BTreeSet::from_iter(&agreeing).len() >= TELLING_VALUES)
}

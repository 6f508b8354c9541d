//! Keeps the parents' counters right.
//!
//! A statement can change a row only once, and a step's own may change that very parent. So it only notes the changes,
//! and a statement for each dataset of parents makes them.

use std::collections::BTreeMap;

use crate::model::{DatasetId, LinkId, Model};
use crate::plan::{Action, Step};
use crate::sql::{Footprint, ROW, Statement, ident, joined};

/// The links whose counters a part of a step can change.
pub(super) fn counted<'m>(model: &'m Model, part: &'m Step) -> impl Iterator<Item = LinkId> {
    model[part.dataset].links.iter().copied().filter(move |link| {
        let link = &model[*link];
        link.counter.is_some()
            && (part.action == Action::Delete || model.may_cut(link, &part.assignments))
    })
}

/// A text array of the ids of the parents that count the row.
pub(super) fn parents(model: &Model, link: LinkId) -> Option<String> {
    let (parent, row) = (model.parent_of(link), ROW.next());
    let (id, joins) = (parent.id_value(row)?.text, model[link].joins(ROW, row));
    Some(format!(
        "ARRAY(SELECT ({id}) COLLATE \"default\" FROM {} {row} WHERE {joins})",
        parent.table.sql()
    ))
}

/// `changes` selects a parent and its change for each row.
pub(super) fn noting(link: LinkId, changes: &str) -> String {
    format!(
        "INSERT INTO lapse.counter_changes (link, parent, change)\n\
         SELECT {}, parent, sum(change) FROM ({changes}) changes (parent, change) GROUP BY parent HAVING sum(change) <> 0",
        link.0
    )
}

/// The statements that make the changes which the step has noted.
pub(super) fn updates(model: &Model, step: &Step) -> Vec<(Statement, Footprint)> {
    let mut by_parent = BTreeMap::<DatasetId, BTreeMap<&str, Vec<String>>>::new();
    for id in step.parts().iter().flat_map(|part| counted(model, part)) {
        if let Some(counter) = &model[id].counter {
            let counters = by_parent.entry(model[id].parent).or_default();
            counters.entry(counter).or_default().push(id.0.to_string());
        }
    }
    by_parent
        .into_iter()
        .filter_map(|(parent, counters)| update(model, parent, &counters))
        .collect()
}

/// `counters` has the links of each. The parents are locked in one order, so that batches don't deadlock.
fn update(
    model: &Model,
    parent: DatasetId,
    counters: &BTreeMap<&str, Vec<String>>,
) -> Option<(Statement, Footprint)> {
    let (dataset, key) = (&model[parent], model[parent].id_key()?);
    let sum = |(links, place): (&Vec<String>, usize)| {
        format!(
            "coalesce(sum(change) FILTER (WHERE link IN ({})), 0) AS change_{place}",
            links.join(", ")
        )
    };
    // A counter that was too low already stops at zero.
    let set = |(name, place): (&&str, usize)| {
        let (old, new) = (ROW.column(name), format!("{} + noted.change_{place}", ROW.column(name)));
        format!("{} = CASE WHEN {new} < 0 THEN least({old}, 0) ELSE {new} END", ident(name))
    };
    let is_noted = key.of_row(ROW).is_among("ARRAY(SELECT parent FROM lapse_sums)");
    let is_its = is_noted.and(key.names(ROW, "noted.parent"));
    let statement = format!(
        "WITH lapse_changes AS (DELETE FROM lapse.counter_changes\n\
         WHERE transaction = pg_current_xact_id() AND link IN ({}) RETURNING *),\n\
         lapse_sums AS (SELECT parent, {} FROM lapse_changes GROUP BY parent),\n\
         lapse_locked AS MATERIALIZED (SELECT noted.* FROM lapse_sums noted, {table} {ROW} WHERE {is_its}\n\
         ORDER BY {} FOR NO KEY UPDATE OF {ROW})\n\
         UPDATE {table} {ROW} SET {}\nFROM lapse_locked noted WHERE {is_its}",
        joined(counters.values().flatten(), ", "),
        joined(counters.values().zip(0..).map(sum), ", "),
        ROW.column(&key.column.name),
        joined(counters.keys().zip(0..).map(set), ", "),
        table = key.table,
    );
    let columns = Vec::from_iter(counters.keys().copied());
    Some((
        Statement(statement),
        Footprint::of_update(&dataset.table, &dataset.referenced_by, &columns),
    ))
}

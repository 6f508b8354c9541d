//! Indexes, triggers and other features of a table that get in the way of what the policy does to it.

use lapse_policy::{KeyPath, Problem};

use crate::catalog::{Column, Table};
use crate::model::{Assignment, Dataset, DatasetId, Model, Value};

pub(super) fn problems(model: &Model, id: DatasetId, is_guarded: bool) -> Vec<Problem> {
    let (dataset, mut problems) = (&model[id], Vec::new());
    let at = KeyPath::dataset(&dataset.name);
    for (index, is_total) in &dataset.table.nulls_not_distinct {
        for (at, rules) in writes(model, id) {
            problems.extend(colliding_nulls(dataset, at, &rules, index, *is_total));
        }
    }
    for (hook, columns) in &dataset.table.update_hooks {
        problems.extend(moved_clock(model, id, hook, columns));
    }
    let differs = |column: &&Column| column.differs_by_partition;
    for Column { name, .. } in dataset.table.columns.iter().filter(differs) {
        if is_guarded && model.guarded_columns(id).contains(name.as_str()) {
            let message = format!(
                "the guard can't work out `{name}`: the partitions generate it differently"
            );
            problems.push(Problem::error(at.clone(), message).fix("give them all one expression"));
        }
    }
    for (cause, fix) in publication_faults(&dataset.table) {
        let message = format!("{cause}, so PostgreSQL refuses to change its rows");
        problems.push(Problem::warning(at.clone(), message).fix(fix));
    }
    for key in dataset.referenced_by.iter().filter(|key| key.acts_on_update) {
        // A column that a link refers to is rewritten only when no child is left.
        let is_carried = |rule: &Assignment| {
            key.refers_to(&rule.column.name)
                && model.links_cut_by(id, std::slice::from_ref(rule)).is_empty()
        };
        let flag = dataset.hold_flag.iter().filter(|flag| key.refers_to(flag));
        let rules = writes(model, id).flat_map(|(_, rules)| rules);
        let written = rules.filter(is_carried).map(|rule| rule.column.name);
        problems.extend(written.chain(flag.cloned()).next().map(|column| {
            let message = format!(
                "the foreign key {} carries a change of `{column}` into other rows, so Lapse stops where those have to stay",
                key.name
            );
            Problem::warning(at.clone(), message).fix("take that column out of the foreign key")
        }));
    }
    problems
}

/// Each comes with its fix.
fn publication_faults(table: &Table) -> impl Iterator<Item = (String, String)> {
    let full = |part| format!("ALTER TABLE {part} REPLICA IDENTITY FULL");
    let unidentified = table
        .unidentified_parts
        .iter()
        .map(move |part| (format!("{part} is published and has no replica identity"), full(part)));
    let filtered = table.filtered_parts.iter().map(move |(part, name)| {
        (
            format!(
                "the publication {name} filters {part} by a column outside its replica identity"
            ),
            full(part),
        )
    });
    let partial = table.partly_published.iter().map(|(part, name)| {
        let cause =
            format!("the publication {name} leaves out a column of the replica identity of {part}");
        (cause, "publish that column too".to_owned())
    });
    unidentified.chain(filtered).chain(partial)
}

/// Warns if a trigger could restart a row's period when Lapse updates the row.
fn moved_clock(model: &Model, id: DatasetId, hook: &str, mentioned: &[String]) -> Option<Problem> {
    let dataset = &model[id];
    let clock = dataset.age().columns().find(|name| mentioned.iter().any(|own| own == name))?;
    let (deletes, anonymizes) = (dataset.delete_after.is_some(), dataset.anonymize_after.is_some());
    let is_timed = deletes || anonymizes || dataset.floor.is_some();
    let when = match &dataset.hold_flag {
        Some(flag) => &format!("sets or clears `{flag}`"),
        None if model.links_of(id).any(|link| link.is_ever_cleared()) => "clears a link",
        None if model.links_into(id).any(|link| link.counter.is_some()) => "changes a counter",
        None if !dataset.clear.is_empty() || anonymizes && deletes => "rewrites a column",
        None => return None,
    };
    let message = format!(
        "the {hook} may move the clock `{clock}` when Lapse {when}, and so start the period again"
    );
    let fix = "have it leave the clock alone for Lapse's role, or choose another clock";
    let at = KeyPath::dataset(&dataset.name).join("clock");
    is_timed.then(|| Problem::warning(at, message).fix(fix))
}

/// A table that inherits from two datasets is an error, since each would delete what the other holds or keeps.
pub(super) fn shared_parts(model: &Model) -> Vec<Problem> {
    let mut problems = Vec::new();
    for Dataset { name, table, .. } in &model.datasets {
        for part in &table.shared_parts {
            let mut others = model.datasets.iter().filter(|other| other.name != *name);
            if let Some(other) = others.find(|other| other.table.shared_parts.contains(part)) {
                let both = format!("both `{name}` and `{}`", other.name);
                let message =
                    format!("the rows of {part} are in {both}, since it inherits from both");
                let fix = format!("ALTER TABLE {part} NO INHERIT {}, or the other", table.label());
                problems.push(Problem::error(KeyPath::dataset(name), message).fix(fix));
            }
        }
    }
    problems
}

/// The sets of values that Lapse writes into a row together, each with where the policy asks for it.
fn writes(model: &Model, id: DatasetId) -> impl Iterator<Item = (KeyPath, Vec<Assignment>)> {
    let (dataset, at) = (&model[id], KeyPath::dataset(&model[id].name));
    let rewrite = (at.join("anonymize"), dataset.rewrite.clone());
    let clear = (at.join("clearable"), dataset.clear.clone());
    let cuts = model.declared_links(id).filter(|(_, link)| model[*link].is_ever_cleared());
    let cuts = cuts.map(|(index, link)| (dataset.link_path(index), model.clearing(link)));
    [rewrite, clear].into_iter().chain(cuts)
}

/// An error where any two such rows collide, and a warning where only some do.
fn colliding_nulls(
    dataset: &Dataset,
    at: KeyPath,
    rules: &[Assignment],
    index: &[String],
    is_total: bool,
) -> Option<Problem> {
    let value =
        |name: &String| rules.iter().find(|rule| rule.column.name == *name).map(|rule| &rule.value);
    let name = index.iter().find(|name| matches!(value(name), Some(Value::Null)))?;
    let key = &dataset.key;
    let has_key = !key.is_empty()
        && key.iter().all(|key| index.contains(&key.name) && value(&key.name).is_none());
    if has_key || index.iter().any(|name| matches!(value(name), Some(Value::Random { .. }))) {
        return None;
    }
    let is_certain = is_total
        && index.iter().all(|name| matches!(value(name), Some(Value::Null | Value::Constant(_))));
    let message = format!(
        "`{name}` is in a unique index with NULLS NOT DISTINCT, so two NULLs would collide"
    );
    let fix = "use a `template`, delete the rows instead, or make the index NULLS DISTINCT";
    let problem = if is_certain { Problem::error } else { Problem::warning };
    Some(problem(at, message).fix(fix))
}

//! Personal data that the policy would leave behind, going by the names and types of columns.

use lapse_events::SubjectKind;
use lapse_planner::catalog::{Catalog, Column, Table};
use lapse_planner::model::{Dataset, DatasetId, Link, Model};
use lapse_policy::{Concern, KeyPath, OnDelete, Policy, Problem};

use super::fates::Fates;
use crate::guesses::{Personal, unlinked_ids};

pub(super) fn problems(model: &Model, id: DatasetId, fates: &Fates) -> Vec<Problem> {
    let (dataset, mut problems) = (&model[id], Vec::new());
    let (name, at) = (&dataset.name, KeyPath::dataset(&dataset.name));
    let mut warn = |concern, at: &KeyPath, column: &Column, cause: String, fix: &str| {
        let (item, place) = (format!("`{}`", column.name), format!("{name}.{}", column.name));
        let problem = Problem::warning(at.clone(), format!("{cause}: {item}"));
        problems.push(problem.one_of(cause, item).about(concern, place).fix(fix));
    };
    let is_linked = |column: &Column| {
        model.links_of(id).any(|link| link.holds_id && link.has_column(&column.name))
    };
    let keeps_shells = fates.is_erased[id.0] && fates.may_stay[id.0] && !dataset.is_retained();
    let is_reached =
        fates.is_deleted[id.0] && (!dataset.immutable || dataset.delete_after.is_some());
    let anonymizes =
        |link: &Link| link.on_delete == OnDelete::Anonymize && fates.is_deleted[link.parent.0];
    let is_anonymized = dataset.anonymize_after.is_some() || model.links_of(id).any(anonymizes);
    for column in &dataset.table.columns {
        // A generated column changes with those that it is made from.
        let is_personal =
            !column.generated && !is_linked(column) && looks_personal(dataset, column);
        let is_a_file = dataset.files.iter().any(|file| file.name == column.name && !file.not_null);
        let is_rewritten = dataset.rewrite_of(&column.name).is_some();
        if is_personal && keeps_shells && !is_rewritten && !is_a_file {
            let cause = format!("a shell of `{name}` would keep what looks personal");
            warn(Concern::Shell, &at.join("anonymize"), column, cause, "add each to `anonymize`");
        }
        // A secret that is nobody's is the application's own.
        let is_secret = Personal::of(column, false) == Some(Personal::Secret);
        let is_handled = is_reached || is_rewritten && is_anonymized;
        if is_personal && !is_handled && !is_secret {
            let cause =
                format!("no erasure and no period ever reaches what looks personal in `{name}`");
            let fix = "give the dataset a `delete` or `anonymize` link, or a `clock` and a `delete_after`";
            warn(Concern::Unreached, &at, column, cause, fix);
        }
        let is_lost = fates.is_deleted[id.0] || is_rewritten;
        if column.is_large_object() && !dataset.is_file(column) && is_lost {
            let cause = format!("large objects would outlive their rows in `{name}`");
            warn(Concern::LargeObject, &at, column, cause, "list each in `files`");
        }
    }
    problems
}

fn looks_personal(dataset: &Dataset, column: &Column) -> bool {
    // A row that is rewritten keeps its old words in a search vector.
    let is_derived = column.base_type == "tsvector" && !dataset.rewrite.is_empty();
    is_derived || Personal::of(column, dataset.kind == Some(SubjectKind::Account)).is_some()
}

/// The columns that look like an account's id, and that no link reads. Ignored tables can have them too.
pub(super) fn unlinked(model: &Model, policy: &Policy, catalog: &Catalog) -> Vec<Problem> {
    let cause = "no link reads what looks like an account's id";
    let accounts = &policy.account.dataset;
    let fix = format!("link each to `{accounts}`, or an erasure leaves its rows as they are");
    let mut problems = Vec::new();
    let mut warn = |at: KeyPath, name: &str, table: &Table| {
        for column in unlinked_ids(model, table) {
            let item = format!("`{name}.{}`", column.name);
            let problem = Problem::warning(at.clone(), format!("{cause}: {item}")).fix(&fix);
            let problem = problem.about(Concern::Unlinked, item.trim_matches('`'));
            problems.push(problem.one_of(cause, item));
        }
    };
    for dataset in model.datasets.iter().filter(|dataset| dataset.fault.is_none()) {
        warn(KeyPath::dataset(&dataset.name), &dataset.name, &dataset.table);
    }
    let ignored = policy.ignore.keys().filter_map(|name| Some((name, catalog.table(name)?)));
    ignored.for_each(|(name, table)| warn(KeyPath::top("ignore").join(name), name, table));
    problems
}

//! Personal data that the policy would leave behind, going by the names and types of columns.

use lapse_events::SubjectKind;
use lapse_planner::catalog::{Catalog, Column, Table};
use lapse_planner::model::{Dataset, DatasetId, Link, Model};
use lapse_planner::sql::ident;
use lapse_policy::{Concern, KeyPath, OnDelete, Policy, Problem};

use super::fates::Fates;
use crate::guesses::{Personal, object_keys, unlinked_ids};

pub(crate) const KEY_FIX: &str = "set `key` to a unique column that says nothing about the person";

pub(crate) fn personal_key(dataset: &Dataset) -> String {
    format!(
        "the ledger, the events and the logs keep the ids of `{}` for good, and they look personal",
        dataset.name
    )
}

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
    let is_anonymized_by_erasure =
        model.links_of(id).any(|link| anonymizes(link) && fates.is_erased[link.parent.0])
            && !dataset.immutable;
    let is_anonymized = dataset.anonymize_after.is_some() || model.links_of(id).any(anonymizes);
    let keys = Vec::from_iter(object_keys(&dataset.table).map(|column| &column.name));
    for column in &dataset.table.columns {
        // A generated column changes with those that it is made from.
        let is_personal =
            !column.generated && !is_linked(column) && looks_personal(dataset, column);
        let is_a_file = dataset.names_file(column) && !column.not_null;
        let is_rewritten = dataset.rewrite_of(&column.name).is_some();
        let is_left = is_personal && !is_rewritten;
        if is_left && keeps_shells && !is_a_file {
            let cause = format!("a shell of `{name}` would keep what looks personal");
            warn(Concern::Shell, &at.join("anonymize"), column, cause, "add each to `anonymize`");
        } else if is_left && is_anonymized_by_erasure {
            let cause = format!("an `anonymize` link would leave what looks personal in `{name}`");
            warn(Concern::Shell, &at.join("anonymize"), column, cause, "add each to `anonymize`");
        }
        // A secret that is nobody's is the application's own.
        let is_secret = Personal::of(column, false) == Some(Personal::Secret);
        let is_handled =
            is_reached || if is_rewritten { is_anonymized } else { is_anonymized_by_erasure };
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
        let mut in_folders = dataset.folders.iter().flat_map(|folder| &folder.columns);
        let is_followed = dataset.names_file(column)
            || in_folders.any(|(own, _)| own.name == column.name)
            || model.links_of(id).any(|link| link.has_column(&column.name));
        if keys.contains(&&column.name) && is_lost && !is_followed {
            let cause = format!("stored files may outlive the rows of `{name}` that name them");
            warn(
                Concern::Files,
                &at,
                column,
                cause,
                "list each in `files`, if it names objects in your store",
            );
        }
    }
    if let [key] = &dataset.key[..]
        && dataset.kind.is_some()
        && Personal::of(key, dataset.kind == Some(SubjectKind::Account))
            .is_some_and(Personal::identifies)
    {
        warn(Concern::Key, &at.join("key"), key, personal_key(dataset), KEY_FIX);
    }
    problems
}

fn looks_personal(dataset: &Dataset, column: &Column) -> bool {
    // A row that is rewritten keeps its old words in a search vector.
    let is_derived = column.base_type == "tsvector" && !dataset.rewrite.is_empty();
    is_derived || Personal::of(column, dataset.kind == Some(SubjectKind::Account)).is_some()
}

/// The columns that look like an account's or a workspace's id, and that no link reads. Ignored tables can have them too.
pub(super) fn unlinked(model: &Model, policy: &Policy, catalog: &Catalog) -> Vec<Problem> {
    let mut problems = Vec::new();
    let mut warn = |at: KeyPath, name: &str, table: &Table| {
        for (kind, root) in policy.roots() {
            let article = if kind == SubjectKind::Account { "an" } else { "a" };
            let cause = format!("no link reads what looks like {article} {kind}'s id");
            let fix = format!(
                "link each to `{}`, or an erasure leaves its rows as they are",
                root.dataset
            );
            for column in unlinked_ids(model, kind, table) {
                let item = format!("`{name}.{}`", column.name);
                let problem = Problem::warning(at.clone(), format!("{cause}: {item}")).fix(&fix);
                let problem = problem.about(Concern::Unlinked, item.trim_matches('`'));
                problems.push(problem.one_of(&cause, item));
            }
        }
    };
    for dataset in model.datasets.iter().filter(|dataset| dataset.fault.is_none()) {
        warn(KeyPath::dataset(&dataset.name), &dataset.name, &dataset.table);
    }
    let ignored = policy.ignore.keys().filter_map(|name| Some((name, catalog.table(name)?)));
    ignored.for_each(|(name, table)| warn(KeyPath::top("ignore").join(name), name, table));
    problems
}

/// The tables and views that no search for a subject's values could read. A dataset has an error instead.
pub(super) fn unsearchable(policy: &Policy, catalog: &Catalog) -> Vec<Problem> {
    let warning = |at: KeyPath, name: String, cause: &str, fix: String| {
        let problem = Problem::warning(at, format!("{cause}: {name}")).one_of(cause, &name);
        problem.about(Concern::Unfinished, name).fix(fix)
    };
    let closed = "Lapse's role may not read these, and so can't search them for an erased person";
    let role = ident(if catalog.role.is_empty() { "lapse" } else { &catalog.role });
    let grant = |name: &str| format!("GRANT SELECT ON {name} TO {role};");
    let mut problems = Vec::new();
    for written in policy.ignore.keys() {
        let at = KeyPath::top("ignore").join(written);
        if let Some(table) = catalog.table_out_of_reach(written) {
            let cause =
                "these are on another server, where Lapse can't search for an erased person";
            let fix = "see to their rows where they are, and accept this".to_owned();
            problems.push(warning(at, catalog.short_name(table), cause, fix));
        } else if let Some(table) =
            catalog.table(written).filter(|own| !own.may_select || own.hides_rows)
        {
            let fix = if table.hides_rows {
                format!("ALTER ROLE {role} BYPASSRLS;")
            } else {
                grant(&table.sql())
            };
            problems.push(warning(at, catalog.short_name(table), closed, fix));
        }
    }
    let views = catalog.closed_views.iter();
    problems
        .extend(views.map(|name| warning(KeyPath::default(), name.clone(), closed, grant(name))));
    problems
}

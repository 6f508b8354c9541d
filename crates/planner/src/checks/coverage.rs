//! Compares the policy with the catalog both ways.

use std::collections::{BTreeMap, BTreeSet};

use lapse_policy::{Concern, KeyPath, Policy, Problem};

use crate::binding::out_of_reach;
use crate::catalog::{Catalog, ForeignKey, Table};
use crate::model::{Dataset, DatasetId, LinkId, Model};
use crate::sql::joined;

pub(super) fn uncovered_tables(policy: &Policy, catalog: &Catalog) -> Vec<Problem> {
    let mut problems = Vec::new();
    let find = |written| catalog.table(written).or_else(|| catalog.table_out_of_reach(written));
    let mut claimed = BTreeMap::new();
    for (name, dataset) in &policy.datasets {
        let Some(table) = find(dataset.table_name(name)) else { continue };
        if let Some(first) = claimed.insert(table.oid, name) {
            // Each would delete what the other holds or keeps.
            for name in [first, name] {
                let message = format!("{} is the table of more than one dataset", table.label());
                problems.push(Problem::error(KeyPath::dataset(name), message).fix("keep one"));
            }
        }
    }
    let mut ignored = BTreeSet::new();
    for written in policy.ignore.keys() {
        let at = KeyPath::top("ignore").join(written);
        match find(written) {
            None => {
                let message = format!("there is no table `{written}`");
                problems.push(Problem::warning(at, message).fix("remove it"));
            }
            Some(table) if claimed.contains_key(&table.oid) => {
                let message = format!("{} is a dataset, and is ignored too", table.label());
                problems.push(Problem::error(at, message).fix("keep one"));
            }
            Some(table) => drop(ignored.insert(table.oid)),
        }
    }
    let is_left_out =
        |table: &&Table| !claimed.contains_key(&table.oid) && !ignored.contains(&table.oid);
    for table in catalog.tables.iter().filter(is_left_out) {
        let message = format!("the policy says nothing about the table {}", table.label());
        let fix = "make it a dataset, or list it under `ignore` with the reason";
        let problem = Problem::error(KeyPath::top("ignore"), message)
            .about(Concern::Unreached, table.label())
            .fix(fix);
        problems.push(problem.one_of("the policy says nothing about these tables", table.label()));
    }
    for table in catalog.out_of_reach.iter().filter(is_left_out) {
        let fix = "see to its rows where they are, and accept this";
        let problem = Problem::warning(KeyPath::top("ignore"), out_of_reach(table)).fix(fix);
        problems.push(problem.about(Concern::Unfinished, catalog.short_name(table)));
    }
    problems
}

pub(super) fn uncovered_foreign_keys(model: &Model, catalog: &Catalog) -> Vec<Problem> {
    let by_oid: BTreeMap<_, _> =
        model.datasets.iter().map(|dataset| (dataset.table.oid, dataset)).collect();
    let mut reported = BTreeSet::new();
    let problem = |key: &'_ ForeignKey| {
        let parent = by_oid.get(&key.parent).filter(|parent| !has_link(model, parent, key))?;
        if by_oid.get(&key.child).is_some_and(|child| child.fault.is_some()) {
            return None;
        }
        let columns = joined(key.pairs.iter().map(|(child, _)| child), ", ");
        let source = format!("{} ({columns})", catalog.table_by_oid(key.child)?.label());
        // Each partition has its own copy of the key.
        reported.insert((key.parent, source.clone())).then(|| {
            let (name, into) = (&key.name, &parent.name);
            let mut message =
                format!("the foreign key {name} from {source} into `{into}` has no link");
            if key.cascades {
                message += ", and cascades into rows that the policy doesn't delete";
            }
            let fix = format!("give that table's dataset a link with `to = \"{}\"`", parent.name);
            Problem::error(KeyPath::dataset(&parent.name), message)
                .about(Concern::Unlinked, &source)
                .fix(fix)
        })
    };
    catalog.foreign_keys.iter().filter_map(problem).collect()
}

/// The foreign keys into the dataset that no link follows.
pub(super) fn unknown_keys(
    model: &Model,
    id: DatasetId,
    catalog: &Catalog,
) -> Vec<(Option<String>, ForeignKey)> {
    let unknown = model[id].referenced_by.iter().filter(|key| !has_link(model, &model[id], key));
    let readable = |oid| catalog.table_by_oid(oid).filter(|own| own.may_select && !own.hides_rows);
    unknown.map(|key| (readable(key.child).map(Table::sql), key.clone())).collect()
}

/// A link with a `when` is enough, since Lapse adds a link for the rows that it doesn't cover.
fn has_link(model: &Model, parent: &Dataset, key: &ForeignKey) -> bool {
    let is_its = |link: &LinkId| model.child_of(*link).table.oid == key.child;
    parent.children.iter().any(|link| is_its(link) && model[*link].follows(key))
}

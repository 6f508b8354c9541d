//! What a new policy would cut loose in the ledger.

use std::collections::BTreeSet;

use lapse_ledger::requests::{self, Reach};
use lapse_ledger::{Tx, shapes, subjects};
use lapse_planner::Key;
use lapse_planner::catalog::Catalog;
use lapse_policy::{KeyPath, Policy, Problem};

/// The ledger keeps ids by dataset. A new policy must not make them name other rows, or none.
pub(super) async fn problems(
    tx: &mut Tx,
    old: &Policy,
    new: &Policy,
    catalog: &Catalog,
) -> anyhow::Result<Vec<Problem>> {
    let names_the_same_rows = |before: &str, after: &str| {
        match (Key::of(old, catalog, before), Key::of(new, catalog, after)) {
            (Ok(before), Ok(after)) => before.is_same_column(&after),
            // The table or column itself was renamed, and the new policy follows it.
            (Err(_), Ok(_)) => true,
            (_, Err(_)) => false,
        }
    };
    let is_holdable = |name: &str| new.datasets.get(name).is_some_and(|dataset| !dataset.revoke);
    let mut problems = Vec::new();
    let held = shapes::read(tx).await?.holds.into_iter().map(|shape| ("a hold", shape));
    let ordered = shapes::read(tx).await?.orders.into_iter();
    for (what, (dataset, narrowed_to)) in
        held.chain(ordered.map(|(_, a, b)| ("a court order", (a, b))))
    {
        let lost =
            Some(&dataset).filter(|name| !is_holdable(name) || !names_the_same_rows(name, name));
        if let Some(name) = lost.or(narrowed_to.as_ref().filter(|name| !is_holdable(name))) {
            let message = format!("{what} in force names the dataset `{name}`");
            let fix = "keep its name, table and key until that ends";
            problems.push(Problem::error(KeyPath::dataset(name), message).fix(fix));
        }
    }
    let (mut requested, mut has_requests) = (BTreeSet::new(), false);
    for reach in requests::unfinished(tx).await? {
        has_requests = true;
        let Reach::Rows { of, parts, .. } = reach.0 else { continue };
        let table = |policy: &Policy, name: &str| {
            Some(catalog.table(policy.datasets.get(name)?.table_name(name))?.oid)
        };
        requested.extend(parts.into_iter().map(|part| part.dataset).filter(|name| match of {
            None => !names_the_same_rows(name, name),
            Some(_) => {
                table(new, name).is_none_or(|new| table(old, name).is_some_and(|old| old != new))
            }
        }));
    }
    problems.extend(requested.iter().map(|name| {
        let message = format!("an unfinished request names the dataset `{name}`");
        let fix = "keep its name, table and key until the request is complete";
        Problem::error(KeyPath::dataset(name), message).fix(fix)
    }));
    let is_dropped =
        |name: &String| old.settings.contains_key(name) && !new.settings.contains_key(name);
    for (name, _) in shapes::read(tx).await?.settings.iter().filter(|(name, _)| is_dropped(name)) {
        let message =
            format!("workspaces have chosen periods for the setting `{name}`, which is gone");
        problems.push(
            Problem::warning(KeyPath::top("settings"), message).fix("to keep them, keep its name"),
        );
    }
    for (kind, before) in old.roots() {
        let is_same = new
            .root(kind)
            .is_some_and(|after| names_the_same_rows(&before.dataset, &after.dataset));
        if !is_same && (has_requests || subjects::any_open(tx, kind).await?) {
            let message = format!("some {kind}s are still being erased");
            let problem = Problem::error(KeyPath::top(kind.as_str()), message);
            problems.push(problem.fix("keep their table and key"));
        }
    }
    Ok(problems)
}

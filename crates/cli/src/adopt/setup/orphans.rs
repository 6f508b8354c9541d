//! Finds the ledger's holds, requests and settings that a new policy would leave without their rows.

use std::collections::BTreeSet;

use anyhow::Result;
use lapse_ledger::requests::{self, Reach};
use lapse_ledger::{Tx, settings, shapes, subjects};
use lapse_planner::Key;
use lapse_policy::{KeyPath, Policy, Problem, Retention};
use lapse_rulebook::Rulebook;

/// The ledger keeps ids by dataset. A new policy must not make them name other rows, or none.
pub(super) async fn problems(
    tx: &mut Tx,
    old: &Rulebook,
    new: &Policy,
    forgets_settings: bool,
) -> Result<Vec<Problem>> {
    let Rulebook { policy: old, catalog, .. } = old;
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
    let shapes = shapes::read(tx).await?;
    let held = shapes.holds.into_iter().map(|shape| ("a hold", shape));
    let orders = shapes.orders.into_iter();
    let ordered = orders.map(|(_, dataset, narrowed_to)| ("a court order", (dataset, narrowed_to)));
    for (what, (dataset, narrowed_to)) in held.chain(ordered) {
        let lost =
            Some(&dataset).filter(|name| !is_holdable(name) || !names_the_same_rows(name, name));
        if let Some(name) = lost.or(narrowed_to.as_ref().filter(|name| !is_holdable(name))) {
            let message = format!("{what} in force names the dataset `{name}`");
            let fix = "keep its name, table and key until that ends";
            problems.push(Problem::error(KeyPath::dataset(name), message).fix(fix));
        }
    }
    let unfinished = requests::unfinished(tx).await?;
    let has_requests = !unfinished.is_empty();
    let table = |policy: &Policy, name: &str| {
        Some(catalog.table(policy.datasets.get(name)?.table_name(name))?.oid)
    };
    let mut requested = BTreeSet::new();
    for reach in unfinished {
        let Reach::Rows { of, parts, .. } = reach.0 else { continue };
        requested.extend(parts.into_iter().map(|part| part.dataset).filter(|name| match of {
            None => !names_the_same_rows(name, name),
            Some(_) => {
                table(new, name).is_none_or(|new| table(old, name).is_some_and(|old| old != new))
            }
        }));
    }
    for name in &requested {
        let message = format!("an unfinished request names the dataset `{name}`");
        let fix = "keep its name, table and key until the request is complete";
        problems.push(Problem::error(KeyPath::dataset(name), message).fix(fix));
    }
    for (name, workspaces) in settings::chosen(tx).await?.into_iter().filter(|_| !forgets_settings)
    {
        let Some(cause) = loss_of_setting(&name, old, new, table) else { continue };
        let message = format!(
            "{workspaces} workspace(s) have chosen a period for the setting `{name}`, {cause}"
        );
        let fix = "keep the setting under its name, or give --forget-lost-settings";
        problems.push(Problem::error(KeyPath::top("settings"), message).fix(fix));
    }

    for (kind, before) in old.roots() {
        let after = new.root(kind);
        let is_same = after.is_some_and(|root| names_the_same_rows(&before.dataset, &root.dataset));
        if !is_same && (has_requests || subjects::any_open(tx, kind).await?) {
            let message = format!("some {kind}s are still being erased");
            let problem = Problem::error(KeyPath::top(kind.as_str()), message);
            problems.push(problem.fix("keep their table and key"));
        }
    }
    Ok(problems)
}

/// How the new policy would stop heeding the choices for a setting, if it would.
fn loss_of_setting(
    name: &str,
    old: &Policy,
    new: &Policy,
    table: impl Fn(&Policy, &str) -> Option<u32>,
) -> Option<String> {
    if !new.settings.contains_key(name) {
        return old.settings.contains_key(name).then(|| "which is gone".to_owned());
    }
    let its = Some(Retention::Setting(name.to_owned()));
    let (dataset, _) = new.datasets.iter().find(|(dataset, own)| {
        let mut before =
            old.datasets.iter().filter(|(other, _)| table(old, other) == table(new, dataset));
        before.any(|(_, before)| {
            let periods = [
                (&before.delete_after, &own.delete_after),
                (&before.anonymize_after, &own.anonymize_after),
            ];
            periods.into_iter().any(|(before, now)| {
                *before == its && *now != its && !matches!(now, None | Some(Retention::Fixed(None)))
            })
        })
    })?;
    Some(format!("by which `{dataset}` would no longer go"))
}

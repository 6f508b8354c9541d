//! What the handlers of events with a `scope` share.

use std::collections::BTreeSet;

use lapse_events::Scope;
use lapse_ledger::holds::Targets;
use lapse_ledger::{Tx, fence};
use lapse_rulebook::Rulebook;

use super::subject::root_dataset;
use crate::failure::{NotApplied, Outcome};

fn unreadable(cause: impl std::fmt::Display) -> NotApplied {
    NotApplied::unreadable(format!("`data.scope`: {cause}"))
}

/// Where the scope starts, in the policy's names and the ledger's spelling.
pub(super) fn resolve(rulebook: &Rulebook, scope: &Scope) -> Outcome<Targets> {
    let dataset = match scope {
        Scope::Subject { kind, .. } => root_dataset(rulebook, *kind)?,
        Scope::Rows { dataset, .. } => dataset,
    };
    if scope.dataset().is_some_and(|name| !rulebook.policy.datasets.contains_key(name)) {
        return Err(unreadable("the policy has no such `dataset`"));
    }
    let key = rulebook.key(dataset).map_err(unreadable)?;
    let ids: Result<BTreeSet<_>, _> = scope.ids().iter().map(|id| key.canonical(id)).collect();
    Ok(Targets {
        dataset: dataset.to_owned(),
        narrowed_to: scope.narrowed_to().map(str::to_owned),
        ids: ids.map_err(|cause| unreadable(format!("an id is {cause}")))?.into_iter().collect(),
    })
}

/// Resolves the scope of a hold or a court order, which has to be able to cover some row.
pub(crate) fn holdable(rulebook: &Rulebook, scope: &Scope) -> Outcome<Targets> {
    let is_credential = |name: &&str| rulebook.policy.datasets.get(*name).is_some_and(|d| d.revoke);
    if let Some(name) = scope.dataset().filter(is_credential) {
        return Err(unreadable(format!("`{name}` holds credentials, which no hold covers")));
    }
    let targets = resolve(rulebook, scope)?;
    if let Targets { dataset, narrowed_to: Some(name), .. } = &targets
        && rulebook.model_near(name).is_ok_and(|model| !model.can_cover(dataset, name))
    {
        return Err(unreadable(format!(
            "no link leads from `{name}` to `{dataset}`, so this would cover no row: name the rows, or their owner"
        )));
    }
    Ok(targets)
}

/// What to tell the sender of a hold or an order about its scope. The protection stands whatever this finds.
pub(super) async fn warnings(
    tx: &mut Tx,
    rulebook: &Rulebook,
    targets: &Targets,
) -> lapse_ledger::Result<Vec<String>> {
    let Targets { dataset, ids, .. } = targets;
    // The application's table may be locked or hidden.
    let existing = tx.in_savepoint(async |tx| rulebook.existing(tx, dataset, ids).await).await?;
    let mut warnings = match existing.map(|existing| ids.len() - existing.len()) {
        Ok(0) => Vec::new(),
        Ok(missing) => {
            vec![format!("{missing} of {} ids name no row of `{dataset}` yet", ids.len())]
        }
        Err(error) => vec![format!("the ids could not be looked up in `{dataset}`: {error}")],
    };
    if let Some(name) = &targets.narrowed_to
        && let Err(error) = rulebook.model_near(name)
    {
        warnings.push(format!("it is not known which rows of `{name}` this covers: {error}"));
    }
    if let Some(name) = rulebook.unguarded().first() {
        warnings.push(format!("the guard of `{name}` is missing, so the application can delete there: run `lapse setup`"));
    }
    if rulebook.policy.has_guard() && !fence::outwait_application(tx).await? {
        let warning = "an open transaction of the application passed the guard earlier, and may yet \
                       commit a deletion";
        warnings.push(warning.to_owned());
    }
    Ok(warnings)
}

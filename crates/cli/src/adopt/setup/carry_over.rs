//! Carries the ledger's waiting work over to new names and new keys.

use lapse_events::SubjectKind;
use lapse_ledger::stops::{self, Cause};
use lapse_ledger::subjects::{self, SubjectId};
use lapse_ledger::{Tx, orphan_candidates, participants, renames, settings};
use lapse_policy::{KeyPath, Problem};
use lapse_rulebook::{Rulebook, stored_inferences};

/// The caller holds the fence exclusively, and rolls back if one of the problems is an error.
pub(super) async fn to(
    tx: &mut Tx,
    old: &Rulebook,
    new: &Rulebook,
    forgets_settings: bool,
) -> anyhow::Result<Vec<Problem>> {
    let before = stored_inferences(tx, old.version).await?;
    let after = new.inferred();
    let mut problems = Vec::new();
    let successors = successors(old, new);
    for (name, renamed) in &successors {
        if !before.changes_ids(name, &after, renamed) {
            continue;
        }
        renames::forget_moved_clocks(tx).await?;
        let at = KeyPath::dataset(renamed).join("key");
        let lost = async |tx: &mut Tx, ids: Vec<String>| match new.key(renamed) {
            Ok(_) => new.missing(tx, renamed, &ids).await,
            Err(_) => Ok(ids),
        };
        let ids = renames::protected_ids(tx, name).await?;
        if let count @ 1.. = lost(tx, ids).await?.len() {
            let message = format!(
                "under the new key, {count} id(s) of holds or orders in force name no row of `{renamed}`"
            );
            let fix = "apply each again with the new ids, and end the old one";
            problems.push(Problem::error(at.clone(), message).fix(fix));
        }
        let ids = renames::flagged_ids(tx, name).await?;
        let flags = lost(tx, ids).await?;
        renames::forget_flags(tx, name, &flags).await?;
        if let count @ 1.. = flags.len() {
            let message =
                format!("under the new key, Lapse can't tell which {count} hold flag(s) it set");
            let fix = "clear those that no hold needs";
            problems.push(Problem::warning(at.clone(), message).fix(fix));
        }
        let Some(kind) = new.policy.kind_of(renamed) else { continue };
        let ids = subjects::unfinished(tx, kind).await?;
        for id in lost(tx, ids).await? {
            stops::raise(tx, &SubjectId { kind, id }, Cause::Id, stops::LOST_ID, None).await?;
        }
        let ids =
            if kind == SubjectKind::Workspace { settings::choosers(tx).await? } else { Vec::new() };
        match &lost(tx, ids).await?[..] {
            [] => {}
            workspaces if forgets_settings => settings::forget(tx, workspaces).await?,
            workspaces => {
                let count = workspaces.len();
                let message =
                    format!("under the new key, the settings of {count} workspace(s) name no row");
                let fix = "send each `retention.changed` again with the new id, and then give --forget-lost-settings";
                problems.push(Problem::error(at, message).fix(fix));
            }
        }
    }
    let awaited = participants::awaited_first(tx).await?;
    if !awaited.is_empty() && !new.policy.has_first_participant() {
        let message = format!(
            "{} erasure(s) still wait for a `first` participant, such as {}, and what it has left would no longer be found",
            awaited.len(),
            awaited[0]
        );
        let fix = "keep it until it has confirmed, or publish its `participant.confirmed` yourself";
        problems.push(Problem::error(KeyPath::top("participants"), message).fix(fix));
    }
    for (name, link) in orphan_candidates::kinds(tx).await? {
        let is_known = |(old, renamed): &(String, String)| {
            *old == name
                && !before.changes_ids(old, &after, renamed)
                && new.model().is_ok_and(|model| model.knows_orphan_candidate(renamed, &link))
        };
        if !successors.iter().any(is_known) {
            let count = orphan_candidates::forget(tx, &name, &link).await?;
            let message = format!(
                "up to {count} row(s) of `{name}` were waiting to go with rows that have gone, and can no longer be found"
            );
            let fix = "see to those that nothing points at, or that have no parent";
            problems.push(Problem::warning(KeyPath::dataset(&name), message).fix(fix));
        }
    }
    let renamed = Vec::from_iter(successors.into_iter().filter(|(name, renamed)| name != renamed));
    for (name, _) in &renamed {
        if let Some(kind) = old.policy.kind_of(name) {
            renames::remember(tx, kind, name).await?;
        }
    }
    renames::datasets(tx, &renamed).await?;
    Ok(problems)
}

/// Each dataset of the old policy with the name under which the new one has its rows.
pub(super) fn successors(old: &Rulebook, new: &Rulebook) -> Vec<(String, String)> {
    let table = |rulebook: &Rulebook, name: &str| {
        Some(rulebook.catalog.table(rulebook.policy.datasets[name].table_name(name))?.oid)
    };
    let successor = |name: &String| {
        let by_role = || Some(&new.policy.root(old.policy.kind_of(name)?)?.dataset);
        let renamed = match table(old, name) {
            Some(oid) => new.policy.datasets.keys().find(|other| table(new, other) == Some(oid)),
            // The table itself has been renamed.
            None => by_role().or(new.policy.datasets.get_key_value(name).map(|(name, _)| name)),
        };
        Some((name.clone(), renamed?.clone()))
    };
    old.policy.datasets.keys().filter_map(successor).collect()
}

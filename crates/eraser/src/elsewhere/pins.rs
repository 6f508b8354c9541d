//! What keeps a subject's folder and its participants' copies, though the ledger alone can't see it: a hold on
//! one of its kept rows, or an heir.

use std::collections::{BTreeMap, BTreeSet};

use lapse_events::SubjectKind;
use lapse_ledger::{Tx, handover, objects};

use crate::heirs;
use crate::turn::{Chunk, Halt, Turn};

/// Brings `lapse.pins` up to date. It stays true while the caller holds the fence.
pub(crate) async fn renew(turn: &Turn<'_>, tx: &mut Tx, kind: SubjectKind) -> Result<(), Halt> {
    let (rulebook, root) = (turn.rulebook, turn.rulebook.root(kind)?);
    if !rulebook.policy.has_more_elsewhere(kind) {
        return Ok(());
    }
    let shells = handover::open(tx, kind).await?.into_iter().filter(|(_, is_gone)| !is_gone);
    let shells = rulebook.fitting(&root.dataset, &Vec::from_iter(shells.map(|(id, _)| id)))?;
    let mut pinned = Vec::new();
    if !shells.is_empty()
        && let Some(query) =
            rulebook.model_near(&root.dataset)?.pinned(kind, &rulebook.holds(tx).await?)
    {
        let (chunk, now) = (Chunk::of_subjects(shells), tx.now().await?);
        pinned = chunk.values(now, None).column(tx, &query).await?;
    }
    Ok(handover::pin(tx, &root.dataset, &pinned).await?)
}

/// Those of the entries that are in a folder which may have somebody else's objects too, each with why.
pub(super) async fn disputed(
    turn: &Turn<'_>,
    tx: &mut Tx,
    entries: &[i64],
) -> Result<BTreeMap<i64, String>, Halt> {
    let (rulebook, mut disputed) = (turn.rulebook, BTreeMap::new());
    for (kind, root) in rulebook.policy.roots() {
        let entries = objects::in_folders(tx, &root.dataset, entries).await?;
        if entries.is_empty() {
            continue;
        }
        renew(turn, tx, kind).await?;
        let ids = Vec::from_iter(BTreeSet::from_iter(entries.iter().map(|(_, id)| id.clone())));
        let rows = heirs::notice(tx, rulebook, kind, &ids).await?;
        for (entry, id) in entries {
            let cause = if rows.iter().any(|row| row.is_heir && row.id == id) {
                "its id has a new owner, who has the same folder"
            } else if root
                .prefix_of(&id)
                .is_some_and(|folder| rulebook.may_contain_other_folder(kind, &folder))
            {
                "its folder can contain those of other subjects: see `lapse check`"
            } else {
                continue;
            };
            disputed.insert(
                entry,
                format!("{kind} {id}: {cause}. Remove what is its own, and dismiss this"),
            );
        }
    }
    Ok(disputed)
}

//! What keeps a subject's folder and its participants' copies, though the ledger alone can't see it: a hold on
//! one of its kept rows, or an heir.

use std::collections::{BTreeMap, BTreeSet};

use lapse_events::SubjectKind;
use lapse_ledger::{Tx, handover, objects};

use crate::heirs;
use crate::turn::{Chunk, Halt, Turn};

/// Brings `lapse.pins` up to date. It stays true while the caller holds the fence.
pub(crate) async fn renew(turn: &Turn<'_>, tx: &mut Tx, kind: SubjectKind) -> Result<(), Halt> {
    if !turn.rulebook.policy.has_more_elsewhere(kind) {
        return Ok(());
    }
    let shells = handover::open(tx, kind).await?.into_iter().filter(|(_, is_gone)| !is_gone);
    let pinned = among(turn, tx, kind, &Vec::from_iter(shells.map(|(id, _)| id))).await?;
    Ok(handover::pin(tx, &turn.rulebook.root(kind)?.dataset, &pinned).await?)
}

/// Those of the subjects whose own row is covered or pinned.
pub(crate) async fn among(
    turn: &Turn<'_>,
    tx: &mut Tx,
    kind: SubjectKind,
    ids: &[String],
) -> Result<Vec<String>, Halt> {
    let (rulebook, dataset) = (turn.rulebook, &turn.rulebook.root(kind)?.dataset);
    let ids = rulebook.fitting(dataset, ids)?;
    if !ids.is_empty()
        && let Some(query) = rulebook.model_near(dataset)?.pinned(kind, &rulebook.holds(tx).await?)
    {
        let (chunk, now) = (Chunk::of_subjects(ids), tx.now().await?);
        return Ok(chunk.values(now, None).column(tx, &query).await?);
    }
    Ok(Vec::new())
}

/// Whether the subjects' rows are there and nothing pins them. Held rows below them then have a link with `pins = false`,
/// and defer no erasure.
pub(crate) async fn is_unpinned(
    turn: &Turn<'_>,
    kind: SubjectKind,
    ids: &[String],
) -> Result<bool, Halt> {
    if turn.rulebook.unchecked_model().links.iter().all(|link| link.pins) {
        return Ok(false);
    }
    let (mut tx, dataset) = (turn.begin().await?, &turn.rulebook.root(kind)?.dataset);
    let is_unpinned = among(turn, &mut tx, kind, ids).await?.is_empty()
        && turn.rulebook.existing(&mut tx, dataset, ids).await?.len() == ids.len();
    Ok(tx.commit().await.map(|()| is_unpinned)?)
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

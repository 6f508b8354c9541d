//! Revokes the sessions that are kept in Redis. Like any revoking, it waits for no hold.

use std::collections::BTreeSet;

use lapse_events::SubjectKind;
use lapse_ledger::heirs;
use lapse_ledger::runs::Wait;
use lapse_stores::{Owner, StoreError};

use crate::turn::{Halt, SessionCursor, Turn};

pub(crate) fn owner(kind: SubjectKind, id: &str) -> Owner<'_> {
    let of = |wanted| (kind == wanted).then_some(id);
    Owner { account: of(SubjectKind::Account), workspace: of(SubjectKind::Workspace) }
}

/// Revokes the sessions under each spelling of these subjects' ids.
pub(crate) async fn revoke_all_of(
    turn: &Turn<'_>,
    subjects: [(SubjectKind, Vec<String>); 2],
) -> Result<(), Halt> {
    let (mut tx, mut ids) = (turn.begin().await?, BTreeSet::new());
    for (place, (kind, own)) in subjects.iter().enumerate() {
        let spellings =
            heirs::spellings(&mut tx, *kind, own).await?.into_iter().map(|(_, spelling)| spelling);
        ids.extend(spellings.chain(own.iter().cloned()).map(|id| (place, id)));
    }
    tx.commit().await?;
    revoke(turn, &Vec::from_iter(ids.iter().map(|(place, id)| owner(subjects[*place].0, id))), None)
        .await
}

/// With `datasets`, only the sessions that the policy ties to one of them.
pub(crate) async fn revoke(
    turn: &Turn<'_>,
    owners: &[Owner<'_>],
    datasets: Option<&[&str]>,
) -> Result<(), Halt> {
    let declared = turn.rulebook.policy.redis.values().filter(|sessions| {
        datasets.is_none_or(|names| {
            sessions.dataset.as_deref().is_some_and(|name| names.contains(&name))
        })
    });
    let work = declared.flat_map(|sessions| owners.iter().map(move |owner| (sessions, *owner)));
    let work: Vec<_> = work.filter(|(sessions, owner)| owner.is_told_apart_by(sessions)).collect();
    let mut cursor = turn.journal.checkpoint().sessions;
    if work.is_empty() || cursor.is_finished {
        return Ok(());
    }
    let away = |error: StoreError| {
        tracing::warn!(%error, "can't revoke sessions yet");
        Halt::Wait(Wait::Redis)
    };
    let unset = || away(StoreError("REDIS_URL is not set".to_owned()));
    let mut connection =
        turn.stores.redis.as_ref().ok_or_else(unset)?.connect().await.map_err(away)?;
    while let Some((sessions, owner)) = work.get(cursor.done) {
        let next =
            connection.revoke_some(sessions, *owner, &cursor.progress).await.map_err(away)?;
        let (done, progress) =
            (cursor.done + usize::from(next.is_none()), next.unwrap_or_default());
        cursor = SessionCursor { done, progress, is_finished: done == work.len() };
        turn.journal.note(|at| at.sessions = cursor.clone());
        turn.pacer.yield_if_due()?;
    }
    Ok(())
}

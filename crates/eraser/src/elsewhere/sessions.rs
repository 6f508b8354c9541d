//! Revokes the sessions that are kept in Redis. Like any revoking, it waits for no hold.

use std::collections::BTreeSet;

use lapse_events::SubjectKind;
use lapse_ledger::runs::Wait;
use lapse_ledger::stops::{self, Cause};
use lapse_ledger::subjects::{self, SubjectId};
use lapse_ledger::{DbError, heirs, sign_outs};
use lapse_policy::{Concern, Topic};
use lapse_stores::{Owner, Revoked, StoreError};

use crate::turn::{Halt, SessionCursor, Turn};

const ACCOUNTS_PER_SIGN_OUT: i64 = 100;

pub(crate) fn owner(kind: SubjectKind, id: &str) -> Owner<'_> {
    let of = |wanted| (kind == wanted).then_some(id);
    Owner { account: of(SubjectKind::Account), workspace: of(SubjectKind::Workspace) }
}

/// Revokes the sessions under each spelling of these subjects' ids. A subject that an unreadable session may belong to is
/// stopped.
pub(crate) async fn revoke_all_of(
    turn: &Turn<'_>,
    subjects: [(SubjectKind, Vec<String>); 2],
) -> Result<(), Halt> {
    let (mut tx, mut all) = (turn.begin().await?, BTreeSet::new());
    for (kind, ids) in &subjects {
        let spellings = heirs::spellings(&mut tx, *kind, ids).await?.into_iter();
        all.extend(
            spellings
                .chain(ids.iter().map(|id| (id.clone(), id.clone())))
                .map(|(id, spelling)| (SubjectId { kind: *kind, id }, spelling)),
        );
    }
    tx.commit().await?;
    let all = Vec::from_iter(all);
    let owners =
        Vec::from_iter(all.iter().map(|(subject, spelling)| owner(subject.kind, spelling)));
    let in_doubt = revoke_readable(turn, &owners, None).await?;

    let mut tx = turn.begin().await?;
    for (kind, ids) in &subjects {
        let is_clear = |id: &&String| {
            in_doubt
                .iter()
                .all(|(place, _)| (all[*place].0.kind, &all[*place].0.id) != (*kind, *id))
        };
        stops::clear(
            &mut tx,
            *kind,
            &Vec::from_iter(ids.iter().filter(is_clear).cloned()),
            Cause::Sessions,
        )
        .await?;
    }
    for (place, section) in &in_doubt {
        let subject = &all[*place].0;
        // An account that its workspace is only going to take is looked at again then.
        if subjects::is_going(&mut tx, subject).await? {
            stops::raise(&mut tx, subject, Cause::Sessions, &unreadable(section), None).await?;
        }
    }
    Ok(tx.commit().await?)
}

/// Revokes the sessions of the accounts that have been anonymized.
pub(crate) async fn sign_out(turn: &Turn<'_>) -> Result<(), Halt> {
    while !turn.rulebook.policy.redis.is_empty() {
        let mut tx = turn.begin().await?;
        let ids = sign_outs::next(&mut tx, ACCOUNTS_PER_SIGN_OUT).await?;
        tx.commit().await?;
        if ids.is_empty() {
            break;
        } else if ids != turn.journal.checkpoint().sessions.signing_out {
            turn.journal.note(|at| {
                at.sessions = SessionCursor { signing_out: ids.clone(), ..SessionCursor::default() }
            });
        }
        revoke(turn, &Vec::from_iter(ids.iter().map(|id| owner(SubjectKind::Account, id))), None)
            .await?;
        let mut tx = turn.begin().await?;
        sign_outs::forget(&mut tx, &ids).await?;
        turn.journal.commit(tx, |at| at.sessions = SessionCursor::default()).await?;
    }
    Ok(())
}

/// With `datasets`, only the sessions that the policy ties to one of them. Fails at the end if some can't be read.
pub(crate) async fn revoke(
    turn: &Turn<'_>,
    owners: &[Owner<'_>],
    datasets: Option<&[&str]>,
) -> Result<(), Halt> {
    let Some((_, section)) = revoke_readable(turn, owners, datasets).await?.pop() else {
        return Ok(());
    };
    // A retry looks again.
    turn.journal.commit(turn.begin().await?, |at| at.sessions = SessionCursor::default()).await?;
    Err(DbError::other(unreadable(&section)).into())
}

fn unreadable(section: &str) -> String {
    let accept = Topic::new(Concern::Unfinished, format!("redis.{section}")).line();
    format!(
        "a key of [redis.{section}] is no hash and no JSON that names its owner, so it may be a session that has to go\n\
         # Remove it, or narrow `pattern`, or, under [accept]: {accept}"
    )
}

/// Gives the index of each owner that an unreadable session may belong to, with that session's section.
async fn revoke_readable(
    turn: &Turn<'_>,
    owners: &[Owner<'_>],
    datasets: Option<&[&str]>,
) -> Result<Vec<(usize, String)>, Halt> {
    let declared = turn.rulebook.policy.redis.iter().filter(|(_, sessions)| {
        datasets.is_none_or(|names| {
            sessions.dataset.as_deref().is_some_and(|name| names.contains(&name))
        })
    });
    let work =
        declared.flat_map(|section| owners.iter().enumerate().map(move |owner| (section, owner)));
    let work: Vec<_> =
        work.filter(|((_, sessions), (_, owner))| owner.is_told_apart_by(sessions)).collect();
    let mut cursor = turn.journal.checkpoint().sessions;
    if work.is_empty() || cursor.is_finished {
        return Ok(cursor.unreadable);
    }
    let away = |error: StoreError| {
        tracing::warn!(%error, "can't revoke sessions yet");
        Halt::Wait(Wait::Redis)
    };
    let unset = || away(StoreError("REDIS_URL is not set".to_owned()));
    let mut connection =
        turn.stores.redis.as_ref().ok_or_else(unset)?.connect().await.map_err(away)?;
    while let Some(&((name, sessions), (place, owner))) = work.get(cursor.done) {
        let Revoked { next, has_unreadable } =
            connection.revoke_some(sessions, *owner, &cursor.progress).await.map_err(away)?;
        let is_accepted =
            turn.rulebook.policy.accept.has(Concern::Unfinished, &format!("redis.{name}"));
        if has_unreadable
            && !is_accepted
            && cursor.unreadable.iter().all(|(known, _)| *known != place)
        {
            cursor.unreadable.push((place, name.clone()));
        }
        cursor.done += usize::from(next.is_none());
        (cursor.progress, cursor.is_finished) =
            (next.unwrap_or_default(), cursor.done == work.len());
        turn.journal.note(|at| at.sessions = cursor.clone());
        turn.journal.advance();
        turn.pacer.yield_if_due()?;
    }
    Ok(cursor.unreadable)
}

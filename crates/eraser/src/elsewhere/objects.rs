//! Removes the objects whose rows have gone. Any run may take any entry of the queue.

use futures_util::FutureExt;
use lapse_ledger::handover;
use lapse_ledger::objects::{self, Entry};
use lapse_ledger::runs::{self, Until, Wait, Wake, Work};
use lapse_ledger::subjects::transitions::Settled;
use lapse_stores::{ObjectStore, StoreError};
use tokio::sync::OnceCell;

use super::presence::{Found, Round, Stop, postpone};
use super::{folders, large_objects, naming, pins, prefixes};
use crate::turn::{Halt, Parts, Turn};

const ENTRIES_PER_ROUND: i64 = 250;

/// The most that S3 removes in one request.
const VERSIONS_PER_REQUEST: usize = 1000;

/// Tries each entry once. A run of their own takes those that fail, and wakes whatever waited.
pub(crate) async fn clear(turn: &Turn<'_>) -> Result<(), Halt> {
    if drain(turn).boxed().await? {
        let mut tx = turn.begin().await?;
        runs::wake(&mut tx, Wake::Work(&Work::Objects)).await?;
        tx.commit().await?;
    }
    Ok(())
}

/// The run that retries the objects which are left. It also wakes whatever waited for the objects that have gone.
pub(crate) async fn retry(turn: &Turn<'_>) -> Result<(), Halt> {
    let drained = drain(turn).await;
    let mut tx = turn.gate.begin_concluding().await?;
    for (kind, root) in turn.rulebook.policy.roots() {
        handover::resume_ready(&mut tx, kind, &root.dataset).await?;
    }
    runs::wake(&mut tx, Wake::ObjectsRemoved).await?;
    let delay = objects::next_try(&mut tx).await?.filter(|_| drained.is_ok());
    if let Some(delay) = delay {
        turn.journal.save(&mut tx).await?;
        // An entry that is due now is in another worker's hands.
        let delay = delay.max(std::time::Duration::from_millis(200));
        runs::wait(&mut tx, turn.record.id, Wait::ObjectStore, Until::Delay(delay)).await?;
    }
    tx.commit().await?;
    if delay.is_some() { Err(Halt::Concluded) } else { drained.map(drop) }
}

/// Gives whether there was anything to try.
async fn drain(turn: &Turn<'_>) -> Result<bool, Halt> {
    let (mut after, doubt) = (0, OnceCell::new());
    loop {
        let mut tx = turn.begin().await?;
        let entries = objects::next(&mut tx, after, ENTRIES_PER_ROUND).await?;
        let Some(last) = entries.last().map(|last| last.id) else {
            return Ok(tx.commit().await.map(|()| after > 0)?);
        };
        tx.commit().await?;
        if after == 0 {
            // A hold that the broker has confirmed by now must win.
            turn.gate.forget_clearance();
        } else {
            turn.pacer.yield_if_due()?;
        }
        after = last;
        if !isolate(turn, entries, &doubt).await? {
            return Ok(true);
        }
    }
}

/// Takes the entries together, or else in parts, and puts off those that fail alone. False if the store is away.
async fn isolate(
    turn: &Turn<'_>,
    entries: Vec<Entry>,
    doubt: &OnceCell<Option<StoreError>>,
) -> Result<bool, Halt> {
    let mut parts = Parts::of(entries);
    while let Some(part) = parts.take(usize::MAX) {
        let (error, is_away) = match round(turn, &part, doubt).boxed().await {
            Ok(()) => continue,
            Err(Stop::Run(halt)) => (StoreError(halt.refusal(None).ok_or(halt)?), false),
            Err(Stop::Store(error)) => match &turn.stores.objects {
                Some(store) => (error, store.reach().await.is_err()),
                None => (error, true),
            },
        };
        if is_away || turn.pacer.yield_if_due().is_err() {
            parts.put_back(part);
            return postpone(turn, &Vec::from_iter(&parts.into_rest()), &error)
                .await
                .map(|()| !is_away);
        } else if let Some(culprit) = parts.split(part, |entry| entry.has_failed) {
            postpone(turn, &[&culprit], &error).await?;
        }
    }
    Ok(true)
}

async fn round(
    turn: &Turn<'_>,
    entries: &[Entry],
    doubt: &OnceCell<Option<StoreError>>,
) -> Result<(), Stop> {
    let (large, entries): (Vec<_>, Vec<_>) =
        entries.iter().partition(|entry| entry.large_object.is_some());
    large_objects::unlink(turn, &Vec::from_iter(large.iter().map(|entry| entry.id))).await?;
    if entries.is_empty() {
        return Ok(());
    }
    let store = turn.stores.objects.as_ref();
    let store = store.ok_or(Stop::Store(StoreError("LAPSE_OBJECT_STORE is not set".to_owned())))?;
    let mut prefixes = Vec::new();
    let mut keyed = Vec::new();
    for entry in entries {
        match if entry.is_listed { Ok(()) } else { ObjectStore::check(&entry.key) } {
            Err(error) => postpone(turn, &[entry], &error).await?,
            Ok(()) if entry.is_prefix => prefixes.push(entry),
            Ok(()) => keyed.push(entry),
        }
    }
    let is_wanted = |key: &str| {
        keyed.iter().any(|own| own.key == key)
            || prefixes.iter().any(|own| key.starts_with(&own.key))
    };
    let uploads = store.uploads(is_wanted).await.map_err(Stop::Store)?;
    let round = Round { turn, store, uploads, doubt };
    let folders = folders::among(turn, store, &keyed).await?;
    for entry in keyed.extract_if(.., |entry| folders.contains_key(&entry.id)) {
        postpone(turn, &[entry], &folders[&entry.id]).await?;
    }
    prefixes::expand_all(&round, &prefixes).await?;
    let mut versions_before = usize::MAX;
    while !keyed.is_empty() {
        let all = Vec::from_iter(round.look_up(keyed.clone()).await?.into_values());
        let versions = all.iter().map(|found| found.versions.len()).sum();
        if std::mem::replace(&mut versions_before, versions) <= versions {
            let error = StoreError("its versions are still there after their removal".to_owned());
            return Ok(postpone(turn, &keyed, &error).await?);
        }
        let unconfirmed = remove_all(&round, &all).await?;
        keyed.retain(|entry| unconfirmed.contains(&entry.id));
        turn.pacer.yield_if_due()?;
    }
    Ok(())
}

/// Gives the entries that need another look.
async fn remove_all(round: &Round<'_>, mut all: &[Found<'_>]) -> Result<Vec<i64>, Stop> {
    let mut unconfirmed = Vec::new();
    while !all.is_empty() {
        let mut versions = 0;
        let fits = |found: &&Found| {
            versions += found.versions.len();
            versions <= VERSIONS_PER_REQUEST
        };
        let (together, rest) = all.split_at(all.iter().take_while(fits).count().max(1));
        unconfirmed.extend(remove(round, together).await?);
        all = rest;
    }
    Ok(unconfirmed)
}

/// The store is called with the fence held, so that no hold commits meanwhile. A key with several versions needs another
/// look, since a listing can miss some and one request may not take them all.
async fn remove(round: &Round<'_>, all: &[Found<'_>]) -> Result<Vec<i64>, Stop> {
    let ids_of = |found: &Found| Vec::from_iter(found.entries.iter().map(|entry| entry.id));
    let ids = Vec::from_iter(all.iter().flat_map(ids_of));
    let mut missing = Vec::from_iter(all.iter().filter(|found| found.is_missing).flat_map(ids_of));
    let doubt = if missing.is_empty() { None } else { round.doubt().await? };

    let (turn, mut tx) = (round.turn, round.turn.gate.begin_fenced().await?);
    let disputed = pins::disputed(turn, &mut tx, &ids).await?;
    for (id, reason) in &disputed {
        objects::postpone(&mut tx, &[*id], reason).await?;
    }
    let mut claimed = objects::claim(&mut tx, &ids).await?;
    claimed.retain(|entry| !disputed.contains_key(&entry.id));
    let kept = naming::needed(turn, &mut tx, &Vec::from_iter(&claimed)).await?;
    let mut free = Vec::from_iter(claimed.iter().filter(|entry| !kept.contains(&entry.id)));
    // Another worker may have seen the object, and removed it, since this one read the entry.
    missing.retain(|id| free.iter().any(|entry| entry.id == *id && !entry.is_seen));
    // No row has named these, and their removal has been counted.
    let is_stale = |entry: &mut &Entry| entry.is_listed && missing.contains(&entry.id);
    let stale = Vec::from_iter(free.extract_if(.., is_stale).map(|entry| entry.id));
    objects::forget(&mut tx, &stale).await?;
    missing.retain(|id| !stale.contains(id));
    if let Some(doubt) = doubt {
        objects::postpone(&mut tx, &missing, &doubt.0).await?;
        free.retain(|entry| !missing.contains(&entry.id));
    }

    let is_free = |key: &String| free.iter().any(|entry| entry.key == *key);
    let mut versions = Vec::from_iter(
        all.iter().flat_map(|found| &found.versions).filter(|own| is_free(&own.key)).cloned(),
    );
    versions.truncate(VERSIONS_PER_REQUEST);
    let uploads = Vec::from_iter(round.uploads.iter().filter(|upload| is_free(&upload.key)));
    let failures = round.store.remove(&mut tx, &versions, &uploads).await.map_err(Stop::Store)?;

    let several =
        Vec::from_iter(all.iter().filter(|found| found.versions.len() > 1).flat_map(ids_of));
    let (mut gone, mut unconfirmed) = (Vec::new(), Vec::new());
    for entry in free {
        match failures.get(&entry.key) {
            Some(error) => {
                tracing::warn!(object = entry.id, %error, "an object stays");
                objects::postpone(&mut tx, &[entry.id], &error.0).await?;
            }
            None if several.contains(&entry.id) => unconfirmed.push(entry.id),
            None => gone.push(entry.id),
        }
    }
    let (missing, removed): (Vec<_>, Vec<_>) =
        gone.into_iter().partition(|id| missing.contains(id));
    naming::settle(turn, &mut tx, Settled { removed: &removed, missing: &missing, kept: &kept })
        .await?;
    Ok(tx.commit().await.map(|()| unconfirmed)?)
}

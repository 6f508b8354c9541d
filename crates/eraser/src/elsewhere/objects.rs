//! Removes the objects whose rows have gone. Any run may take any entry of the queue.

use std::collections::BTreeMap;

use futures_util::FutureExt;
use futures_util::future::join_all;
use lapse_ledger::handover;
use lapse_ledger::objects::{self, Entry};
use lapse_ledger::runs::{self, Until, Wait, Wake, Work};
use lapse_stores::{Listing, ObjectStore, StoreError, Version};

use super::folders::{self, LISTINGS_AT_ONCE};
use super::{large_objects, naming, pins};
use crate::turn::{Halt, Turn};

const ENTRIES_PER_ROUND: i64 = 250;

/// The most that S3 removes in one request.
const VERSIONS_PER_REQUEST: usize = 1000;

/// Why a round stopped.
enum Stop {
    Store(StoreError),
    Run(Halt),
}

impl<E: Into<Halt>> From<E> for Stop {
    fn from(halt: E) -> Self {
        Self::Run(halt.into())
    }
}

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
    let mut after = 0;
    loop {
        let mut tx = turn.begin().await?;
        let mut entries = objects::next(&mut tx, after, ENTRIES_PER_ROUND).await?;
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
        let large = entries.extract_if(.., |entry| entry.large_object.is_some());
        let large = Vec::from_iter(large.map(|entry| entry.id));
        large_objects::unlink(turn, &large).await?;
        match round(turn, &entries).boxed().await {
            Ok(()) => {}
            Err(Stop::Run(halt)) => return Err(halt),
            Err(Stop::Store(error)) => {
                return postpone(turn, &Vec::from_iter(&entries), &error).await.map(|()| true);
            }
        }
    }
}

async fn round(turn: &Turn<'_>, entries: &[Entry]) -> Result<(), Stop> {
    if entries.is_empty() {
        return Ok(());
    }
    let store = turn.stores.objects.as_ref();
    let store = store.ok_or(Stop::Store(StoreError("LAPSE_OBJECT_STORE is not set".to_owned())))?;
    let mut by_key: BTreeMap<&str, (Vec<&Entry>, Vec<Version>)> = BTreeMap::new();
    let mut prefixes = Vec::new();
    let mut keyed = Vec::new();
    for entry in entries {
        match ObjectStore::check(&entry.key) {
            Err(error) => postpone(turn, &[entry], &error).await?,
            Ok(()) if entry.is_prefix => prefixes.push(entry),
            Ok(()) => keyed.push(entry),
        }
    }
    let folders = folders::among(turn, store, &keyed).await?;
    for entry in keyed {
        match folders.get(&entry.id) {
            Some(error) => postpone(turn, &[entry], error).await?,
            None => by_key.entry(&entry.key).or_default().0.push(entry),
        }
    }
    expand_all(turn, store, &prefixes).await?;
    let keys: Vec<_> = by_key.keys().map(|key| (*key).to_owned()).collect();
    if keys.is_empty() {
        return Ok(());
    }
    for version in store.versions(&keys).await.map_err(Stop::Store)? {
        if let Some((_, versions)) = by_key.get_mut(version.key.as_str()) {
            versions.push(version);
        }
    }
    let (mut entries, mut versions) = (Vec::new(), Vec::new());
    for (own_entries, own_versions) in by_key.into_values() {
        if !entries.is_empty() && versions.len() + own_versions.len() > VERSIONS_PER_REQUEST {
            remove(turn, store, &std::mem::take(&mut entries), std::mem::take(&mut versions))
                .await?;
        }
        entries.extend(own_entries.iter().map(|entry| entry.id));
        versions.extend(own_versions);
    }
    remove(turn, store, &entries, versions).await
}

/// Gives the keys below each prefix entries of their own. Listing destroys nothing, so it needs no barrier.
async fn expand_all(turn: &Turn<'_>, store: &ObjectStore, prefixes: &[&Entry]) -> Result<(), Halt> {
    // Most accounts have no objects, so their entries go together.
    let mut empty = Vec::new();
    for some in prefixes.chunks(LISTINGS_AT_ONCE) {
        let listings =
            Vec::from_iter(some.iter().map(|own| store.list(&own.key, own.listed_to.as_deref())));
        for (prefix, listing) in some.iter().zip(join_all(listings).await) {
            match listing {
                Ok(Listing { keys, has_more: false }) if keys.is_empty() => empty.push(prefix.id),
                first => expand(turn, store, prefix, first).await?,
            }
        }
        if turn.pacer.yield_if_due().is_err() {
            break;
        }
    }
    if !empty.is_empty() {
        let mut tx = turn.begin().await?;
        objects::forget(&mut tx, &empty).await?;
        tx.commit().await?;
    }
    Ok(())
}

async fn expand(
    turn: &Turn<'_>,
    store: &ObjectStore,
    prefix: &Entry,
    mut listed: Result<Listing, StoreError>,
) -> Result<(), Halt> {
    let mut prefix = prefix.clone();
    loop {
        let listing = match listed {
            Ok(listing) => listing,
            // One bad prefix holds up no other entry.
            Err(error) => return postpone(turn, &[&prefix], &error).await,
        };
        // Only after the listing does this show that no heir has written any of it.
        let mut tx = turn.gate.begin_concluding().await?;
        if let Some(reason) = pins::disputed(turn, &mut tx, &[prefix.id]).await?.remove(&prefix.id)
        {
            objects::postpone(&mut tx, &[prefix.id], &reason).await?;
            return Ok(tx.commit().await?);
        }
        match objects::expand(&mut tx, &prefix, &listing.keys, listing.has_more).await {
            Err(error) if error.is_unstorable() => {
                drop(tx);
                return postpone(turn, &[&prefix], &StoreError(error.to_string())).await;
            }
            outcome => outcome?,
        }
        tx.commit().await?;
        if !listing.has_more {
            return Ok(());
        }
        prefix.listed_to = listing.keys.last().cloned();
        turn.pacer.yield_if_due()?;
        listed = store.list(&prefix.key, prefix.listed_to.as_deref()).await;
    }
}

/// The store is called with the fence held, so that no hold commits meanwhile.
async fn remove(
    turn: &Turn<'_>,
    store: &ObjectStore,
    ids: &[i64],
    mut versions: Vec<Version>,
) -> Result<(), Stop> {
    let mut tx = turn.gate.begin_fenced().await?;
    let disputed = pins::disputed(turn, &mut tx, ids).await?;
    for (id, reason) in &disputed {
        objects::postpone(&mut tx, &[*id], reason).await?;
    }
    let mut claimed = objects::claim(&mut tx, ids).await?;
    claimed.retain(|entry| !disputed.contains_key(&entry.id));
    let needed = naming::needed(turn, &mut tx, &Vec::from_iter(&claimed)).await?;
    let free = Vec::from_iter(claimed.iter().filter(|entry| !needed.contains(&entry.id)));
    versions.retain(|version| free.iter().any(|entry| entry.key == version.key));
    // A single key can have more versions than one request takes. The rest go next time.
    let is_cut_short = !versions.split_off(versions.len().min(VERSIONS_PER_REQUEST)).is_empty();
    let failures = store.remove(&mut tx, &versions).await.map_err(Stop::Store)?;

    let mut removed = Vec::new();
    for entry in free {
        match failures.get(&entry.key) {
            Some(error) => {
                tracing::warn!(object = entry.id, %error, "an object stays");
                objects::postpone(&mut tx, &[entry.id], &error.0).await?;
            }
            None if is_cut_short => {}
            None => removed.push(entry.id),
        }
    }
    naming::settle(turn, &mut tx, &removed, &needed).await?;
    Ok(tx.commit().await?)
}

async fn postpone(turn: &Turn<'_>, entries: &[&Entry], error: &StoreError) -> Result<(), Halt> {
    tracing::warn!(objects = entries.len(), %error, "can't remove objects yet");
    let mut tx = turn.begin().await?;
    objects::postpone(&mut tx, &Vec::from_iter(entries.iter().map(|entry| entry.id)), &error.0)
        .await?;
    Ok(tx.commit().await?)
}

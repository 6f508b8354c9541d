//! Notices a folder in a `files` column. The store would call it removed, with all that is in it left. Lapse doesn't
//! empty it either, since it may be everybody's.

use std::collections::BTreeMap;

use futures_util::future::join_all;
use lapse_ledger::objects::Entry;
use lapse_stores::{ObjectStore, StoreError};

use super::naming;
use crate::turn::{Halt, Turn};

pub(super) const LISTINGS_AT_ONCE: usize = 16;
/// How many of the keys that might be folders without their slash are tested first. Each test costs a request,
/// and 1000 removals cost only one.
const SAMPLE: usize = 4;
const CAUSE: &str = "a `files` column names a folder that is not empty: if it is the row's own, empty it, and list it in `folders`";

/// The entries that name a folder with contents, or whose listing has failed, each with why it has to wait.
pub(super) async fn among(
    turn: &Turn<'_>,
    store: &ObjectStore,
    entries: &[&Entry],
) -> Result<BTreeMap<i64, StoreError>, Halt> {
    let (mut first, mut rest, mut sampled) = (Vec::new(), Vec::new(), 0);
    for &entry in entries.iter().filter(|entry| !entry.is_listed) {
        match entry.key.rsplit_once('/') {
            Some((_, "")) => first.push(entry),
            Some((_, name))
                if !name.contains('.')
                    && store.hides_folders()
                    && ObjectStore::check(&format!("{}/", entry.key)).is_ok() =>
            {
                sampled += usize::from(!entry.has_failed);
                if entry.has_failed || sampled <= SAMPLE { &mut first } else { &mut rest }
                    .push(entry);
            }
            _ => {}
        }
    }
    let mut found = with_contents(store, &first).await;
    if found.is_empty() {
        return Ok(found);
    }
    found.extend(with_contents(store, &rest).await);
    let mut tx = turn.begin().await?;
    let needed = naming::needed(turn, &mut tx, entries).await?;
    found.retain(|id, _| !needed.contains(id));
    Ok(tx.commit().await.map(|()| found)?)
}

async fn with_contents(store: &ObjectStore, entries: &[&Entry]) -> BTreeMap<i64, StoreError> {
    let look = async |entry: &Entry| {
        let folder = format!("{}/", entry.key.strip_suffix('/').unwrap_or(&entry.key));
        match store.list(&folder, None).await {
            Ok(listing) if listing.keys.iter().all(|key| *key == folder) => None,
            Ok(_) => Some((entry.id, StoreError(CAUSE.to_owned()))),
            Err(error) => Some((entry.id, error)),
        }
    };
    let mut found = BTreeMap::new();
    for some in entries.chunks(LISTINGS_AT_ONCE) {
        let looks = Vec::from_iter(some.iter().map(|entry| look(entry)));
        found.extend(join_all(looks).await.into_iter().flatten());
    }
    found
}

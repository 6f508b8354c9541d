//! Notices a folder in a `files` column. The store would call it removed, with all that is in it left. Lapse doesn't
//! empty it either, since it may be everybody's.

use std::collections::BTreeMap;

use futures_util::future::join_all;
use lapse_ledger::objects::{Entry, Origin};
use lapse_stores::{ObjectStore, StoreError};

use super::naming;
use crate::turn::{Halt, Turn};

pub(super) const LISTINGS_AT_ONCE: usize = 16;
/// Of the keys that might be folders without their slash. Each costs a request, where 1000 removals cost one.
const SAMPLE: usize = 4;
const CAUSE: &str = "a `files` column names a folder that is not empty: if it is the row's own, empty it, and list it in `folders`";

/// Those of the entries that have to wait for that reason, or because it can't be told.
pub(super) async fn among(
    turn: &Turn<'_>,
    store: &ObjectStore,
    entries: &[&Entry],
    origins: &[Origin],
) -> Result<BTreeMap<i64, StoreError>, Halt> {
    let (mut first, mut rest, mut sampled) = (Vec::new(), Vec::new(), 0);
    for &entry in entries {
        let Some(origin) = origins.iter().find(|origin| origin.id == entry.id && !origin.is_listed)
        else {
            continue;
        };
        match entry.key.rsplit_once('/') {
            Some((_, "")) => first.push(entry),
            Some((_, name))
                if !name.contains('.')
                    && store.hides_folders()
                    && ObjectStore::check(&format!("{}/", entry.key)).is_ok() =>
            {
                sampled += usize::from(!origin.has_failed);
                if origin.has_failed || sampled <= SAMPLE { &mut first } else { &mut rest }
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
        found.extend(
            join_all(Vec::from_iter(some.iter().map(|entry| look(entry))))
                .await
                .into_iter()
                .flatten(),
        );
    }
    found
}

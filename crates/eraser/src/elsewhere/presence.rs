//! Looks at what the store has under some keys, before they are removed.

use std::collections::{BTreeMap, BTreeSet};

use lapse_ledger::handover;
use lapse_ledger::objects::{self, Entry};
use lapse_stores::{ObjectStore, StoreError, Upload, Version};
use tokio::sync::OnceCell;

use super::store_check::unmatched_files;
use crate::turn::{Halt, Turn};

/// Why a round stopped.
pub(super) enum Stop {
    Store(StoreError),
    Run(Halt),
}

impl<E: Into<Halt>> From<E> for Stop {
    fn from(halt: E) -> Self {
        Self::Run(halt.into())
    }
}

/// The store, for one round of entries.
pub(super) struct Round<'a> {
    pub(super) turn: &'a Turn<'a>,
    pub(super) store: &'a ObjectStore,
    pub(super) uploads: Vec<Upload>,
    /// Shared by a turn's rounds.
    pub(super) doubt: &'a OnceCell<Option<StoreError>>,
}

/// What is under one key.
#[derive(Default)]
pub(super) struct Found<'e> {
    pub(super) entries: Vec<&'e Entry>,
    pub(super) versions: Vec<Version>,
    /// It was looked for, and no worker has ever seen it.
    pub(super) is_missing: bool,
}

impl Round<'_> {
    /// Why a missing object can't be believed to have gone, if it can't.
    pub(super) async fn doubt(&self) -> Result<Option<&StoreError>, Halt> {
        let sample = async || {
            let mut tx = self.turn.begin().await?;
            let problem = unmatched_files(&mut tx, self.turn.rulebook, self.store).await?.pop();
            tx.commit().await?;
            Ok::<_, Halt>(
                problem.map(|problem| StoreError(format!("it is missing, but {problem}"))),
            )
        };
        Ok(self.doubt.get_or_try_init(sample).await?.as_ref())
    }

    pub(super) async fn look_up<'e>(
        &self,
        entries: Vec<&'e Entry>,
    ) -> Result<BTreeMap<&'e str, Found<'e>>, Stop> {
        let mut found = BTreeMap::<_, Found>::new();
        entries
            .iter()
            .for_each(|entry| found.entry(entry.key.as_str()).or_default().entries.push(entry));
        let keys = Vec::from_iter(found.keys().copied());
        let unseen = |found: &Found| {
            found.entries.iter().all(|entry| !entry.is_seen && !entry.key.ends_with('/'))
        };
        let mut asked = Vec::from_iter(keys.iter().copied().filter(|key| unseen(&found[key])));
        let mut present = BTreeSet::from_iter(self.uploads.iter().map(|upload| upload.key.clone()));
        if let Some(versions) = self.store.versions(&keys).await.map_err(Stop::Store)? {
            for version in versions {
                present.insert(version.key.clone());
                found
                    .get_mut(version.key.as_str())
                    .into_iter()
                    .for_each(|own| own.versions.push(version.clone()));
            }
        } else {
            // Each look costs a request, where a thousand removals cost one. So a purge makes none while the store is beyond doubt.
            if !asked.is_empty() && self.doubt().await?.is_none() {
                let counted = self.of_erasures(&entries).await?;
                asked.retain(|key| {
                    found[key].entries.iter().any(|entry| counted.contains(&entry.id))
                });
            }
            present.extend(self.store.existing(&asked).await.map_err(Stop::Store)?);
            found.iter_mut().for_each(|(key, own)| own.versions.push(Version::only(key)));
        }
        let (seen, missing): (Vec<_>, Vec<_>) =
            asked.into_iter().partition(|key| present.contains(*key));
        found.iter_mut().for_each(|(key, own)| own.is_missing = missing.contains(key));
        if !seen.is_empty() {
            let mut tx = self.turn.begin().await?;
            objects::mark_seen(&mut tx, &seen).await?;
            tx.commit().await?;
        }
        Ok(found)
    }

    async fn of_erasures(&self, entries: &[&Entry]) -> Result<Vec<i64>, Halt> {
        let (ids, mut counted) = (Vec::from_iter(entries.iter().map(|entry| entry.id)), Vec::new());
        let mut tx = self.turn.begin().await?;
        for (kind, root) in self.turn.rulebook.policy.roots() {
            counted.extend(handover::counted_objects(&mut tx, kind, &root.dataset, &ids).await?);
        }
        Ok(tx.commit().await.map(|()| counted)?)
    }
}

pub(super) async fn postpone(
    turn: &Turn<'_>,
    entries: &[&Entry],
    error: &StoreError,
) -> Result<(), Halt> {
    tracing::warn!(objects = entries.len(), %error, "can't remove objects yet");
    let mut tx = turn.begin().await?;
    objects::postpone(&mut tx, &Vec::from_iter(entries.iter().map(|entry| entry.id)), &error.0)
        .await?;
    Ok(tx.commit().await?)
}

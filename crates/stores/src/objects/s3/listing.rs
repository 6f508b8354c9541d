//! Lists a bucket. An empty page need not be the last, so a listing ends only when the store says so.

use std::collections::BTreeSet;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::{Bucket, REQUESTS_AT_ONCE, explain};
use crate::objects::keys::{KEYS_PER_LISTING, Listing, Version};
use crate::{Result, StoreError};

/// Enough for nearly any key, without listing the many others that may start with it.
const VERSIONS_PER_LISTING: i32 = 100;
/// A store that sends this many pages in one search is taken to be in a loop.
const MAX_PAGES: usize = 10_000;

/// A continuation token, or the key and the version to go on from.
type Marker = (String, Option<String>);

struct Page {
    versions: Vec<Version>,
    is_last: bool,
    next: Option<Marker>,
}

impl Bucket {
    pub(crate) async fn list(&self, prefix: &str, after: Option<&str>) -> Result<Listing> {
        let has_versions = self.has_versions().await?;
        let start = after.map(|key| self.absolute(key));
        let mut from = start.clone().filter(|_| has_versions).map(|key| (key, None));
        for _ in 0..MAX_PAGES {
            let page = match has_versions {
                true => self.versions_page(prefix, from.clone(), KEYS_PER_LISTING as i32).await?,
                false => self.objects_page(prefix, start.clone(), from.clone()).await?,
            };
            let keys = page.versions.iter().map(|version| &version.key);
            let is_whole = page.is_last && after.is_none() && from.is_none();
            if !(has_versions || keys.clone().is_sorted() || is_whole) {
                return Err(faulty("is out of order, so it can't be resumed"));
            }
            let keys = BTreeSet::from_iter(keys.filter(|key| Some(key.as_str()) > after).cloned());
            if page.is_last || !keys.is_empty() {
                return Ok(Listing { keys: keys.into_iter().collect(), has_more: !page.is_last });
            }
            from = Some(page.next_marker(from)?);
        }
        Err(faulty("doesn't end"))
    }

    pub(in crate::objects) async fn versions(&self, keys: &[String]) -> Result<Vec<Version>> {
        let listings: Vec<_> = keys.iter().map(|key| self.versions_of(key)).collect();
        stream::iter(listings).buffer_unordered(REQUESTS_AT_ONCE).try_concat().await
    }

    /// A key sorts before every longer key that starts with it, so the first such key ends the search.
    async fn versions_of(&self, key: &str) -> Result<Vec<Version>> {
        let mut own = Vec::new();
        let mut from = None;
        for _ in 0..MAX_PAGES {
            let mut page = self.versions_page(key, from.clone(), VERSIONS_PER_LISTING).await?;
            own.extend(page.versions.extract_if(.., |version| version.key == key));
            if page.is_last || !page.versions.is_empty() {
                return Ok(own);
            }
            from = Some(page.next_marker(from)?);
        }
        Err(faulty("doesn't end"))
    }

    async fn objects_page(
        &self,
        prefix: &str,
        start_after: Option<String>,
        from: Option<Marker>,
    ) -> Result<Page> {
        let request = self.client().await.list_objects_v2().bucket(&self.name);
        let request = request.prefix(self.absolute(prefix)).set_start_after(start_after);
        let request = request.set_continuation_token(from.map(|(token, _)| token));
        let answer = request.send().await.map_err(|error| explain(&error))?;
        let versions = answer.contents().iter().map(|one| self.listed(prefix, one.key(), None));
        Ok(Page {
            versions: versions.collect::<Result<_, _>>()?,
            is_last: answer.is_truncated == Some(false),
            next: answer.next_continuation_token.map(|token| (token, None)),
        })
    }

    async fn versions_page(&self, prefix: &str, from: Option<Marker>, most: i32) -> Result<Page> {
        let (key, version) = from.unzip();
        let request = self.client().await.list_object_versions().bucket(&self.name).max_keys(most);
        let request = request.prefix(self.absolute(prefix));
        let request = request.set_key_marker(key).set_version_id_marker(version.flatten());
        let answer = request.send().await.map_err(|error| explain(&error))?;
        let objects = answer.versions().iter().map(|one| (one.key(), one.version_id()));
        let markers = answer.delete_markers().iter().map(|one| (one.key(), one.version_id()));
        let version = |(key, id): (_, Option<&str>)| self.listed(prefix, key, id.or(Some("null")));
        Ok(Page {
            versions: objects.chain(markers).map(version).collect::<Result<_, _>>()?,
            is_last: answer.is_truncated == Some(false),
            next: answer.next_key_marker.map(|key| (key, answer.next_version_id_marker)),
        })
    }

    fn listed(&self, prefix: &str, key: Option<&str>, id: Option<&str>) -> Result<Version> {
        let key = self.relative(key).filter(|key| key.starts_with(prefix));
        let key = key.ok_or_else(|| faulty("has a key that was not asked for"))?;
        Ok(Version { key, id: id.map(str::to_owned) })
    }
}

impl Page {
    fn next_marker(self, from: Option<Marker>) -> Result<Marker> {
        let next = self.next.filter(|next| !next.0.is_empty() && Some(next) != from.as_ref());
        next.ok_or_else(|| faulty("may be partial, and doesn't say how to go on"))
    }
}

fn faulty(fault: &str) -> StoreError {
    StoreError(format!("the object store's listing {fault}"))
}

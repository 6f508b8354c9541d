//! Lists a bucket. Stores sort keys in different ways, so a listing goes on only by the store's own markers.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::{StreamExt, TryStreamExt, stream};

use super::pages::{Marker, Page, faulty};
use super::{Bucket, REQUESTS_AT_ONCE};
use crate::Result;
use crate::objects::keys::{KEYS_PER_LISTING, Listing, Upload, Version};

/// Enough for nearly any key, without listing the many others that may start with it.
const FIRST_PAGE_OF_ONE_KEY: i32 = 100;

/// A store that sends this many pages in one search is taken to be in a loop.
const MAX_PAGES: usize = 10_000;

/// For so many keys in one folder, a page of its listing is worth a try.
const KEYS_PER_TRIED_PAGE: usize = 16;

impl Bucket {
    pub(crate) async fn list(&self, prefix: &str, from: Option<&str>) -> Result<Listing> {
        let has_versions = self.has_versions().await?;
        let mut from =
            from.map(serde_json::from_str).transpose().map_err(|_| faulty("can't be resumed"))?;
        for _ in 0..MAX_PAGES {
            let page =
                self.page(has_versions, prefix, from.clone(), KEYS_PER_LISTING as i32).await?;
            from = page.marker(&from)?;
            if from.is_none() || !page.items.is_empty() {
                let keys = BTreeSet::from_iter(page.items.into_iter().map(|version| version.key));
                let next = from.map(|marker| serde_json::json!(marker).to_string());
                return Ok(Listing { keys: keys.into_iter().collect(), next });
            }
        }
        Err(faulty("doesn't end"))
    }

    pub(in crate::objects) async fn reach(&self) -> Result<()> {
        self.page(self.has_versions().await?, "", None, 1).await.map(drop)
    }

    pub(in crate::objects) async fn versions(&self, keys: &[&str]) -> Result<Vec<Version>> {
        self.look_up(true, keys).await
    }

    /// It lists them, so that Lapse needs no right to read an object.
    pub(in crate::objects) async fn existing(&self, keys: &[&str]) -> Result<BTreeSet<String>> {
        let (mut folders, mut found, mut open) =
            (BTreeMap::<_, BTreeSet<_>>::new(), BTreeSet::new(), Vec::new());
        for key in keys {
            folders
                .entry(&key[..key.rfind('/').map_or(0, |slash| slash + 1)])
                .or_default()
                .insert(*key);
        }
        for (folder, mut own) in folders {
            let mut from = None;
            for _ in 0..own.len() / KEYS_PER_TRIED_PAGE {
                let page = self.objects_page(folder, from.clone(), KEYS_PER_LISTING as i32).await?;
                from = page.marker(&from)?;
                found.extend(
                    page.items
                        .into_iter()
                        .map(|version| version.key)
                        .filter(|key| own.remove(&**key)),
                );
                if from.is_none() || own.is_empty() {
                    break;
                }
            }
            // One object can hide another from its folder's listing.
            open.extend(own);
        }
        found.extend(self.look_up(false, &open).await?.into_iter().map(|version| version.key));
        Ok(found)
    }

    /// MinIO can't list those of a prefix, and its listing of a bucket has those of other buckets too.
    pub(in crate::objects) async fn uploads(
        &self,
        is_wanted: impl Fn(&str) -> bool,
    ) -> Result<Vec<Upload>> {
        let keys = self.uploads_of(None).await?.into_iter().map(|upload| upload.key);
        let mut all = Vec::new();
        for key in BTreeSet::from_iter(keys.filter(|key| is_wanted(key))) {
            all.extend(self.uploads_of(Some(&key)).await?.into_iter().filter(|own| own.key == key));
        }
        Ok(all)
    }

    async fn uploads_of(&self, key: Option<&str>) -> Result<Vec<Upload>> {
        let (mut all, mut from) = (Vec::new(), None);
        for _ in 0..MAX_PAGES {
            let page = self.uploads_page(key, from.clone()).await?;
            from = page.marker(&from)?;
            all.extend(page.items);
            if from.is_none() {
                return Ok(all);
            }
        }
        Err(faulty("doesn't end"))
    }

    async fn look_up(&self, has_versions: bool, keys: &[&str]) -> Result<Vec<Version>> {
        let listings = Vec::from_iter(keys.iter().map(|key| self.look_up_one(has_versions, key)));
        stream::iter(listings).buffer_unordered(REQUESTS_AT_ONCE).try_concat().await
    }

    /// Longer keys may come first. The key's own versions come together, so a later page without one ends the search.
    async fn look_up_one(&self, has_versions: bool, key: &str) -> Result<Vec<Version>> {
        let (mut own, mut from) = (Vec::new(), None);
        for number in 0..MAX_PAGES {
            let most = if number == 0 { FIRST_PAGE_OF_ONE_KEY } else { KEYS_PER_LISTING as i32 };
            let mut page = self.page(has_versions, key, from.clone(), most).await?;
            from = page.marker(&from)?;
            let known = own.len();
            own.extend(page.items.extract_if(.., |version| version.key == key));
            let is_past = known > 0 && own.len() == known && !page.items.is_empty();
            if from.is_none() || is_past || !has_versions && !own.is_empty() {
                return Ok(own);
            }
        }
        Err(faulty("doesn't end"))
    }

    async fn page(
        &self,
        has_versions: bool,
        prefix: &str,
        from: Option<Marker>,
        most: i32,
    ) -> Result<Page<Version>> {
        match has_versions {
            true => self.versions_page(prefix, from, most).await,
            false => self.objects_page(prefix, from, most).await,
        }
    }
}

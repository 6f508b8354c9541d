//! An S3-compatible bucket, or a local directory.

mod directory;
mod download;
mod keys;
mod s3;

use std::collections::BTreeSet;

use lapse_ledger::Fenced;

use self::directory::Directory;
pub use self::download::Download;
use self::keys::Failures;
pub use self::keys::{Listing, Upload, Version};
use self::s3::Bucket;
use crate::{Result, StoreError};

pub struct ObjectStore(Kind);

enum Kind {
    S3(Bucket),
    Directory(Directory),
}

impl ObjectStore {
    /// Makes no connection yet. What follows the scheme is taken literally and is not parsed as a
    /// URL: a directory may be relative, and a prefix may contain `#`, `?` or `%`.
    pub fn new(url: &str, is_path_style: Option<bool>) -> Result<Self> {
        let expected = "expected s3://bucket, s3://bucket/prefix or file://directory";
        Ok(Self(match url.split_once("://") {
            Some(("s3", path)) => Kind::S3(Bucket::new(path, is_path_style)?),
            Some(("file", path)) if !path.is_empty() => Kind::Directory(Directory(path.into())),
            _ => return Err(StoreError::new(expected)),
        }))
    }

    /// Refuses a row's key that could reach outside the root, or that is clearly not a key. The other methods take any
    /// key, since one that the store has listed surely names an object.
    pub fn check(key: &str) -> Result<()> {
        keys::check(key)
    }

    /// Refuses a listed key that can't be read safely.
    pub fn check_for_url(key: &str) -> Result<()> {
        keys::check_for_url(key)
    }

    /// Fails if the store is away, whatever it is asked for.
    pub async fn reach(&self) -> Result<()> {
        match &self.0 {
            Kind::S3(bucket) => bucket.reach().await,
            Kind::Directory(directory) => directory.existing(&[]).await.map(drop),
        }
    }

    /// Fails too if it is a directory from which this user can remove nothing.
    pub async fn reach_for_removal(&self) -> Result<()> {
        match &self.0 {
            Kind::S3(bucket) => bucket.reach().await,
            Kind::Directory(directory) => directory.require_writable().await,
        }
    }

    /// Whether the store reports a folder's name, without its slash, as a missing object.
    pub fn hides_folders(&self) -> bool {
        matches!(self.0, Kind::S3(_))
    }

    /// The next keys under a prefix that ends in a slash, including keys that have only old versions. `from` is the
    /// `next` of the listing before.
    pub async fn list(&self, prefix: &str, from: Option<&str>) -> Result<Listing> {
        Self::check(prefix)?;
        match &self.0 {
            Kind::S3(bucket) => bucket.list(prefix, from).await,
            Kind::Directory(directory) => directory.list(prefix, from).await,
        }
    }

    /// `None` if there is no such object.
    pub async fn read(&self, key: &str) -> Result<Option<Download>> {
        keys::check_for_url(key)?;
        match &self.0 {
            Kind::S3(bucket) => bucket.read(key).await,
            Kind::Directory(directory) => directory.read(key).await,
        }
    }

    /// Every version of these keys. `None` if the store keeps no versions.
    pub async fn versions(&self, keys: &[&str]) -> Result<Option<Vec<Version>>> {
        match &self.0 {
            Kind::S3(bucket) if bucket.has_versions().await? => {
                bucket.versions(keys).await.map(Some)
            }
            _ => Ok(None),
        }
    }

    /// Those of the keys that name an object. Old versions don't count.
    pub async fn existing(&self, keys: &[&str]) -> Result<BTreeSet<String>> {
        match &self.0 {
            _ if keys.is_empty() => Ok(BTreeSet::new()),
            Kind::S3(bucket) => bucket.existing(keys).await,
            Kind::Directory(directory) => directory.existing(keys).await,
        }
    }

    /// The unfinished uploads whose keys are wanted.
    pub async fn uploads(&self, is_wanted: impl Fn(&str) -> bool) -> Result<Vec<Upload>> {
        match &self.0 {
            Kind::S3(bucket) => bucket.uploads(is_wanted).await,
            Kind::Directory(_) => Ok(Vec::new()),
        }
    }

    /// Aborts the uploads, and removes up to 1000 versions. One that is missing is no failure. It borrows the fenced
    /// transaction, so that no hold can commit until the store has answered.
    pub async fn remove(
        &self,
        _: &mut Fenced,
        versions: &[Version],
        uploads: &[&Upload],
    ) -> Result<Failures> {
        match &self.0 {
            _ if versions.is_empty() && uploads.is_empty() => Ok(Failures::new()),
            Kind::S3(bucket) => bucket.remove(versions, uploads).await,
            Kind::Directory(directory) => directory.remove(versions).await,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_relative_key_with_no_way_up_is_accepted() {
        for key in ["a", "t/1/a..b", "t/1/", "t//.hidden", "a b&<c>"] {
            assert_eq!(ObjectStore::check(key), Ok(()), "{key}");
        }
        let long = "x".repeat(1025);
        for key in ["", "/etc/x", "../x", "a/../b", "a/.", "a\\..\\b", "s3://b/k", "a\nb", &long] {
            assert!(ObjectStore::check(key).is_err(), "{key}");
        }
    }
}

//! An S3-compatible bucket, or a local directory.

mod directory;
mod s3;

use std::collections::BTreeMap;

use crate::StoreError;

/// The longest key that S3 takes.
const MOST_KEY_BYTES: usize = 1024;
const KEYS_PER_LISTING: usize = 1000;

/// One version of an object, or a delete marker.
#[derive(Clone, Debug)]
pub struct Version {
    pub key: String,
    id: Option<String>,
}

/// Keys in the store's own order. There is at least one, unless there are no more.
pub struct Listing {
    pub keys: Vec<String>,
    pub has_more: bool,
}

/// The keys that could not be removed, each with the cause.
type Failures = BTreeMap<String, StoreError>;

pub struct ObjectStore(Kind);

enum Kind {
    S3(s3::Bucket),
    Directory(directory::Directory),
}

impl ObjectStore {
    /// Makes no connection yet.
    pub fn new(url: &str) -> Result<Self, StoreError> {
        let kind = match url.split_once("://") {
            Some(("s3", path)) => Kind::S3(s3::Bucket::new(path)?),
            Some(("file", path)) if !path.is_empty() => {
                Kind::Directory(directory::Directory::new(path))
            }
            _ => {
                return Err(StoreError::new(
                    "expected s3://bucket, s3://bucket/prefix or file://directory",
                ));
            }
        };
        Ok(Self(kind))
    }

    /// Refuses a key that could reach outside the root, or that plainly is no key. The store would
    /// call such an object missing, and so removed.
    pub fn check(key: &str) -> Result<(), StoreError> {
        let cause = if key.contains("://") {
            "it is a URL"
        } else if key.is_empty() || key.starts_with(['/', '\\']) {
            "it is an absolute path"
        } else if key.split(['/', '\\']).any(|part| part == "." || part == "..") {
            "it has a `.` or `..` segment, or is a prefix for an id with a slash"
        } else if key.len() > MOST_KEY_BYTES || key.contains(char::is_control) {
            "it is over 1024 bytes long, or has a control character"
        } else {
            return Ok(());
        };
        Err(StoreError(format!("the key is refused: {cause}")))
    }

    /// The next keys under a prefix that ends in a slash, those with only old versions too.
    pub async fn list(&self, prefix: &str, after: Option<&str>) -> Result<Listing, StoreError> {
        Self::check(prefix)?;
        match &self.0 {
            Kind::S3(bucket) => bucket.list(prefix, after).await,
            Kind::Directory(directory) => directory.list(prefix, after).await,
        }
    }

    /// All that has to be removed for these keys to be gone.
    pub async fn versions(&self, keys: &[String]) -> Result<Vec<Version>, StoreError> {
        keys.iter().try_for_each(|key| Self::check(key))?;
        match &self.0 {
            Kind::S3(bucket) if bucket.has_versions().await? => bucket.versions(keys).await,
            _ => Ok(keys.iter().map(|key| Version { key: key.clone(), id: None }).collect()),
        }
    }

    /// Takes up to 1000. One that is missing counts as removed.
    pub async fn remove(&self, versions: &[Version]) -> Result<Failures, StoreError> {
        match &self.0 {
            _ if versions.is_empty() => Ok(Failures::new()),
            Kind::S3(bucket) => bucket.remove(versions).await,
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

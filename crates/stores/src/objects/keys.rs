//! The keys, versions and listings that both kinds of store use.

use std::collections::BTreeMap;

use crate::{Result, StoreError};

/// The longest key that S3 takes.
const MAX_KEY_BYTES: usize = 1024;
pub(super) const KEYS_PER_LISTING: usize = 1000;

/// One version of an object, or a delete marker.
#[derive(Clone, Debug)]
pub struct Version {
    pub key: String,
    pub(super) id: Option<String>,
}

impl Version {
    /// The object itself, in a store that keeps no versions.
    pub fn only(key: &str) -> Self {
        Self { key: key.to_owned(), id: None }
    }
}

/// A multipart upload that was never finished. No listing of objects shows its parts.
#[derive(Clone, Debug)]
pub struct Upload {
    pub key: String,
    pub(super) id: String,
}

/// Keys in no particular order. There is at least one, unless there are no more.
pub struct Listing {
    pub keys: Vec<String>,
    /// Where the listing goes on, in a form that only the store reads.
    pub next: Option<String>,
}

/// The keys that could not be removed, each with the cause.
pub(super) type Failures = BTreeMap<String, StoreError>;

/// Refuses a malformed key. The store would report it as missing, which would count as removed.
pub(super) fn check(key: &str) -> Result<()> {
    let cause = if key.contains(char::is_control) {
        "it has a control character"
    } else if key.contains("://") {
        "it is a URL"
    } else if key.is_empty() || key.starts_with(['/', '\\']) {
        "it is an absolute path"
    } else if key.split(['/', '\\']).any(is_dots) {
        "it has a `.` or `..` segment, or is a prefix for an id with a slash"
    } else if key.len() > MAX_KEY_BYTES {
        "it is over 1024 bytes long"
    } else {
        return Ok(());
    };
    Err(StoreError(format!("the key is refused: {cause}")))
}

/// A key that the store has listed may be anything. But in the path of a URL, a proxy could make it another's.
pub(super) fn check_for_url(key: &str) -> Result<()> {
    match key.split('/').any(is_dots) {
        true => Err(StoreError::new("the key has a `.` or `..` segment, and so can't go in a URL")),
        false => Ok(()),
    }
}

fn is_dots(segment: &str) -> bool {
    segment == "." || segment == ".."
}

//! A local directory. cap-std keeps every path inside it, through symbolic links too.

use std::collections::{BTreeSet, VecDeque};
use std::io::{self, ErrorKind};
use std::path::PathBuf;

use cap_std::fs::Dir;
use rustix::fs::{Access, AtFlags, accessat};

use super::download::{Body, Download};
use super::keys::{Failures, KEYS_PER_LISTING, Listing, Version};
use crate::{Result, StoreError};

/// How many entries are looked at, to find a file that could be removed.
const MOST_SAMPLED: usize = 10_000;

pub(super) struct Directory(pub(super) PathBuf);

impl Directory {
    /// A folder is listed after what is in it, as a key that ends in a slash.
    pub(super) async fn list(&self, prefix: &str, after: Option<&str>) -> Result<Listing> {
        let prefix = prefix.to_owned();
        let after = after.map(rank);
        self.with_root(move |root| {
            let mut keys = Vec::new();
            // A symbolic link here could lead to another tenant's folder.
            match root.symlink_metadata(prefix.trim_end_matches('/')) {
                Ok(found) if found.is_dir() => walk(root, &prefix, after.as_deref(), &mut keys)?,
                Ok(found) if found.is_symlink() => return Err(ErrorKind::NotADirectory.into()),
                Err(error) if !is_missing(&error) => return Err(error),
                _ => {}
            }
            Ok(Listing { next: keys.get(KEYS_PER_LISTING - 1).cloned(), keys })
        })
        .await
    }

    /// Follows no symbolic link, since one could lead to another tenant's file.
    pub(super) async fn read(&self, key: &str) -> Result<Option<Download>> {
        let path = PathBuf::from(key);
        self.with_root(move |root| {
            let parts = path.ancestors().filter(|part| !part.as_os_str().is_empty());
            for part in Vec::from_iter(parts).into_iter().rev() {
                match root.symlink_metadata(part) {
                    Ok(found) if found.is_file() || found.is_dir() && part != path => {}
                    Err(error) if error.kind() == ErrorKind::InvalidFilename => return Ok(None),
                    Err(error) if !is_missing(&error) => return Err(error),
                    _ => return Ok(None),
                }
            }
            let file = root.open(&path)?;
            Ok(Some(Download { size: Some(file.metadata()?.len()), body: Body::File(file) }))
        })
        .await
    }

    pub(super) async fn existing(&self, keys: &[&str]) -> Result<BTreeSet<String>> {
        let keys = Vec::from_iter(keys.iter().map(|key| (*key).to_owned()));
        // After any other error, the removal says what is wrong.
        let exists = |root: &Dir, key: &String| {
            !root.symlink_metadata(key).is_err_and(|error| is_missing(&error))
        };
        self.with_root(move |root| Ok(keys.into_iter().filter(|key| exists(root, key)).collect()))
            .await
    }

    pub(super) async fn remove(&self, versions: &[Version]) -> Result<Failures> {
        let mut keys: Vec<_> = versions.iter().map(|version| version.key.clone()).collect();
        keys.sort_by_cached_key(|key| rank(key));
        self.with_root(move |root| {
            let failure = |key: String| {
                let removed = if key.ends_with('/') {
                    root.remove_dir(key.trim_end_matches('/'))
                } else {
                    root.remove_file(&key)
                };
                let stays = |error: &io::Error| {
                    !is_missing(error) && error.kind() != ErrorKind::DirectoryNotEmpty
                };
                removed.err().filter(stays).map(|error| (key, explain(&error)))
            };
            Ok(keys.into_iter().filter_map(failure).collect())
        })
        .await
    }

    /// Some folders may be none of Lapse's business, so one that has a file and can be changed is enough.
    pub(super) async fn require_writable(&self) -> Result<()> {
        let is_writable = |root: &Dir, folder: &PathBuf| {
            accessat(root, folder, Access::WRITE_OK | Access::EXEC_OK, AtFlags::empty()).is_ok()
        };
        let look = move |root: &Dir| {
            let (mut folders, mut has_files, mut left) =
                (VecDeque::from([PathBuf::from(".")]), false, MOST_SAMPLED);
            while let Some(folder) = folders.pop_front().filter(|_| left > 0) {
                for entry in root.read_dir(&folder).into_iter().flatten().take(MOST_SAMPLED / 100) {
                    let entry = entry?;
                    left = left.saturating_sub(1);
                    if entry.file_type()?.is_dir() {
                        folders.push_back(folder.join(entry.file_name()));
                    } else if is_writable(root, &folder) {
                        return Ok(true);
                    } else {
                        has_files = true;
                    }
                }
            }
            Ok(!has_files && is_writable(root, &".".into()))
        };
        self.with_root(look).await?.then_some(()).ok_or(StoreError::new(
            "the directory in LAPSE_OBJECT_STORE: this user can't remove its files. Run Lapse as the user or in the group \
             that owns them, which in the chart is `podSecurityContext`",
        ))
    }

    /// A missing root is an error, so that it is not mistaken for an empty store.
    async fn with_root<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Dir) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let path = self.0.clone();
        let work = move || work(&Dir::open_ambient_dir(path, cap_std::ambient_authority())?);
        let done = tokio::task::spawn_blocking(work).await;
        done.map_err(|_| StoreError::new("the work was cut off"))?.map_err(|error| explain(&error))
    }
}

fn walk(root: &Dir, folder: &str, after: Option<&[u8]>, keys: &mut Vec<String>) -> io::Result<()> {
    let mut entries = Vec::new();
    for entry in root.read_dir(folder)? {
        let entry = entry?;
        let name = entry.file_name().into_string().map_err(|_| ErrorKind::InvalidFilename)?;
        let slash = if entry.file_type()?.is_dir() { "/" } else { "" };
        entries.push(format!("{folder}{name}{slash}"));
    }
    entries.sort_by_cached_key(|key| rank(key));
    for key in entries.into_iter().filter(|key| after.is_none_or(|after| *rank(key) > *after)) {
        if keys.len() >= KEYS_PER_LISTING {
            return Ok(());
        } else if key.ends_with('/') {
            walk(root, &key, after, keys)?;
        } else {
            keys.push(key);
        }
    }
    if keys.len() < KEYS_PER_LISTING && after.is_none_or(|after| *rank(folder) > *after) {
        keys.push(folder.to_owned());
    }
    Ok(())
}

/// Sorts a folder after all that is in it. No UTF-8 text has the byte 0xFF.
fn rank(key: &str) -> Vec<u8> {
    key.bytes().chain(key.ends_with('/').then_some(0xFF)).collect()
}

fn is_missing(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
}

fn explain(error: &io::Error) -> StoreError {
    StoreError(format!("the directory in LAPSE_OBJECT_STORE: {}", error.kind()))
}

//! Copies the files that an account's rows name, and those in its folders.

use std::collections::{BTreeSet, HashSet};
use std::io::Write;

use anyhow::{Context, Result};
use lapse_events::SubjectKind;
use lapse_inspector::extract::{Extraction, Folders};
use lapse_ledger::{DbError, Tx};
use lapse_policy::printable;
use lapse_rulebook::{Rulebook, Values};
use lapse_stores::ObjectStore;
use lapse_workers::settings;

use super::archive::Archive;
use super::names::{Paths, link_to, segment};

const MOST_LISTED: usize = 200;
const KEYS_PER_QUERY: usize = 1000;
const LARGE_OBJECT_PART: i32 = 1 << 20;

#[derive(Default)]
pub(super) struct Copied {
    pub(super) count: i64,
    pub(super) failures: i64,
    /// The first files that were copied, each with its link.
    pub(super) listed: Vec<(String, String)>,
    /// The first files that could not be copied, each with the cause.
    pub(super) failed: Vec<(String, String)>,
}

impl Copied {
    fn note(&mut self, key: &str, name: &str) {
        self.count += 1;
        if self.listed.len() < MOST_LISTED {
            self.listed.push((key.to_owned(), link_to(name)));
        }
    }

    fn fail(&mut self, key: &str, cause: impl ToString) {
        self.failures += 1;
        if self.failed.len() < MOST_LISTED {
            self.failed.push((printable(key), cause.to_string()));
        }
    }
}

pub(super) struct Copier<'a> {
    rulebook: &'a Rulebook,
    folders: Folders,
    values: Values<'a>,
    store: Option<ObjectStore>,
    paths: Paths,
    /// The keys that have been dealt with.
    seen: HashSet<String>,
    /// The keys of all files that came into question.
    met: HashSet<String>,
    pub(super) copied: Copied,
}

impl<'a> Copier<'a> {
    pub(super) fn new(
        rulebook: &'a Rulebook,
        extraction: &Extraction,
        values: Values<'a>,
    ) -> Result<Self> {
        Ok(Self {
            rulebook,
            folders: extraction.folders(),
            values,
            store: settings::object_store()?,
            paths: Paths::default(),
            seen: HashSet::new(),
            met: HashSet::new(),
            copied: Copied::default(),
        })
    }

    /// Each object is like `file:KEY`.
    pub(super) async fn named_by_rows(
        &mut self,
        tx: &mut Tx,
        objects: Vec<String>,
        archive: &mut Archive,
    ) -> Result<()> {
        let mut files = Vec::new();
        for object in BTreeSet::from_iter(objects) {
            match object.split_once(':').unwrap_or_default() {
                ("large", oid) => self.large_object(tx, oid, archive).await?,
                ("folder", folder) => self.folder(tx, folder, archive).await?,
                (_, key) => files.push(key.to_owned()),
            }
        }
        for keys in files.chunks(KEYS_PER_QUERY) {
            self.files(tx, keys, None, archive).await?;
        }
        Ok(())
    }

    /// How many files are left out since they may be somebody else's, or withheld.
    pub(super) fn doubted(&self) -> i64 {
        self.met.difference(&self.seen).count() as i64
    }

    pub(super) async fn own_folder(
        &mut self,
        tx: &mut Tx,
        folder: Option<String>,
        is_shared: bool,
        archive: &mut Archive,
    ) -> Result<()> {
        let Some(folder) = folder else { return Ok(()) };
        if is_shared || self.rulebook.may_contain_other_folder(SubjectKind::Account, &folder) {
            self.copied.fail(&folder, "the folder may have somebody else's files too");
            return Ok(());
        }
        self.folder(tx, &folder, archive).await
    }

    async fn folder(&mut self, tx: &mut Tx, folder: &str, archive: &mut Archive) -> Result<()> {
        if let Err(refusal) = ObjectStore::check(folder) {
            self.copied.fail(folder, refusal);
            return Ok(());
        }

        let mut after = None;
        loop {
            let mut listing = self.store()?.list(folder, after.as_deref()).await?;
            listing.keys.retain(|key| !key.ends_with('/'));
            self.files(tx, &listing.keys, Some(folder), archive).await?;
            after = listing.next;
            if after.is_none() {
                return Ok(());
            }
        }
    }

    async fn files(
        &mut self,
        tx: &mut Tx,
        keys: &[String],
        listed_in: Option<&str>,
        archive: &mut Archive,
    ) -> Result<()> {
        self.met.extend(keys.iter().cloned());
        for key in self.folders.own(tx, self.values, keys, listed_in).await? {
            self.file(key, listed_in.is_some(), archive).await?;
        }
        Ok(())
    }

    async fn file(&mut self, key: &str, is_listed: bool, archive: &mut Archive) -> Result<()> {
        if !self.seen.insert(key.to_owned()) {
            return Ok(());
        } else if let Err(refusal) =
            if is_listed { ObjectStore::check_for_url(key) } else { ObjectStore::check(key) }
        {
            self.copied.fail(key, refusal);
            return Ok(());
        }
        let Some(mut download) = self.store()?.read(key).await? else {
            self.copied.fail(key, "there is no such file");
            return Ok(());
        };
        let name = self.paths.of_key(key);
        let mut entry = archive.entry(&name, download.size())?;
        while let Some(part) = download.next_part().await? {
            entry.write_all(&part)?;
        }
        self.copied.note(key, &name);
        Ok(())
    }

    async fn large_object(&mut self, tx: &mut Tx, oid: &str, archive: &mut Archive) -> Result<()> {
        let name = format!("large-objects/{}", segment(oid));
        if !self.seen.insert(name.clone()) {
            return Ok(());
        }
        let sql = "SELECT EXISTS (SELECT FROM pg_largeobject_metadata WHERE oid = $1::text::oid)";
        let exists = sqlx::query_scalar::<_, bool>(sql);
        if !exists.bind(oid).fetch_one(&mut **tx).await.map_err(DbError::from)? {
            self.copied.fail(oid, "there is no such file");
            return Ok(());
        }
        let mut entry = archive.entry(&name, None)?;
        for offset in (0_i64..).step_by(LARGE_OBJECT_PART as usize) {
            let query = sqlx::query_scalar("SELECT lo_get($1::text::oid, $2, $3)");
            let query = query.bind(oid).bind(offset).bind(LARGE_OBJECT_PART);
            let part: Vec<u8> = query.fetch_one(&mut **tx).await.map_err(DbError::from)?;
            entry.write_all(&part)?;
            if part.len() < LARGE_OBJECT_PART as usize {
                break;
            }
        }
        self.copied.note(oid, &name);
        Ok(())
    }

    fn store(&self) -> Result<&ObjectStore> {
        self.store.as_ref().context("the account may have files, and LAPSE_OBJECT_STORE is not set")
    }
}

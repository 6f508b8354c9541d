//! Copies the files that an account's rows name, and those in its folders.

use std::collections::HashSet;
use std::io::Write;

use anyhow::Context;
use lapse_events::SubjectKind;
use lapse_inspector::extract::{Extraction, Portion, unnamed_keys};
use lapse_ledger::{DbError, Tx};
use lapse_policy::printable;
use lapse_rulebook::{Rulebook, Values};
use lapse_stores::ObjectStore;
use lapse_workers::settings;

use super::archive::{Archive, link_to, segment};

const MOST_LISTED: usize = 200;
const LARGE_OBJECT_PART: i32 = 1 << 20;

#[derive(Default)]
pub(super) struct Copied {
    pub(super) count: i64,
    pub(super) failures: i64,
    /// The first of each: a key with its link, and a key with the cause.
    pub(super) listed: Vec<(String, String)>,
    pub(super) failed: Vec<(String, String)>,
}

pub(super) struct Copier<'a> {
    rulebook: &'a Rulebook,
    folder_patterns: &'a [String],
    store: Option<ObjectStore>,
    seen: HashSet<String>,
    pub(super) copied: Copied,
}

impl<'a> Copier<'a> {
    pub(super) fn new(rulebook: &'a Rulebook, extraction: &'a Extraction) -> anyhow::Result<Self> {
        let (store, folder_patterns) = (settings::object_store()?, &extraction.folder_patterns);
        Ok(Self {
            rulebook,
            folder_patterns,
            store,
            seen: HashSet::new(),
            copied: Copied::default(),
        })
    }

    pub(super) async fn named_by_rows(
        &mut self,
        tx: &mut Tx,
        values: Values<'_>,
        portion: &Portion,
        archive: &mut Archive,
    ) -> anyhow::Result<()> {
        let Some(query) = &portion.objects else { return Ok(()) };
        values.execute(tx, &query.between("DECLARE objects NO SCROLL CURSOR FOR ", "")).await?;
        loop {
            let fetch = sqlx::query_as("FETCH 1000 FROM objects").persistent(false);
            let named: Vec<(String, String)> =
                fetch.fetch_all(&mut **tx).await.map_err(DbError::from)?;
            if named.is_empty() {
                return Ok(sqlx::raw_sql("CLOSE objects")
                    .execute(&mut **tx)
                    .await
                    .map(drop)
                    .map_err(DbError::from)?);
            }
            for (kind, key) in named {
                match kind.as_str() {
                    "large" => self.large_object(tx, &key, archive).await?,
                    "folder" => self.folder(tx, &key, &[], archive).await?,
                    _ => self.file(&key, archive).await?,
                }
            }
        }
    }

    /// What lies there in some row's folder goes by that row.
    pub(super) async fn own_folder(
        &mut self,
        tx: &mut Tx,
        folder: Option<String>,
        is_shared: bool,
        archive: &mut Archive,
    ) -> anyhow::Result<()> {
        match folder {
            Some(folder)
                if is_shared
                    || self.rulebook.may_contain_other_folder(SubjectKind::Account, &folder) =>
            {
                self.fail(&folder, "the folder may have somebody else's files too");
                Ok(())
            }
            Some(folder) => self.folder(tx, &folder, self.folder_patterns, archive).await,
            None => Ok(()),
        }
    }

    /// A key that some row names goes by that row, which may be confidential or another's.
    async fn folder(
        &mut self,
        tx: &mut Tx,
        folder: &str,
        except: &[String],
        archive: &mut Archive,
    ) -> anyhow::Result<()> {
        if let Err(refusal) = ObjectStore::check(folder) {
            self.fail(folder, refusal);
            return Ok(());
        }
        let query = unnamed_keys(self.rulebook.model()?);
        let mut after = None;
        loop {
            let mut listing = self.store()?.list(folder, after.as_deref()).await?;
            let values =
                Values { keys: Some(&listing.keys), patterns: Some(except), ..Values::default() };
            for key in values.column::<String>(tx, &query).await? {
                self.file(&key, archive).await?;
            }
            after = listing.keys.pop();
            if !listing.has_more {
                return Ok(());
            }
        }
    }

    async fn file(&mut self, key: &str, archive: &mut Archive) -> anyhow::Result<()> {
        let name = format!("files/{}", Vec::from_iter(key.split('/').map(segment)).join("/"));
        if !self.seen.insert(name.clone()) {
            return Ok(());
        } else if let Err(refusal) = ObjectStore::check(key) {
            self.fail(key, refusal);
            return Ok(());
        }
        let Some(mut download) = self.store()?.read(key).await? else {
            self.fail(key, "there is no such file");
            return Ok(());
        };
        let mut entry = archive.entry(&name, download.size())?;
        while let Some(part) = download.next_part().await? {
            entry.write_all(&part)?;
        }
        self.note(key, &name);
        Ok(())
    }

    async fn large_object(
        &mut self,
        tx: &mut Tx,
        oid: &str,
        archive: &mut Archive,
    ) -> anyhow::Result<()> {
        let name = format!("large-objects/{}", segment(oid));
        if !self.seen.insert(name.clone()) {
            return Ok(());
        }
        let exists = sqlx::query_scalar::<_, bool>(
            "SELECT EXISTS (SELECT FROM pg_largeobject_metadata WHERE oid = $1::text::oid)",
        );
        if !exists.bind(oid).fetch_one(&mut **tx).await.map_err(DbError::from)? {
            self.fail(oid, "there is no such file");
            return Ok(());
        }
        let mut entry = archive.entry(&name, None)?;
        for offset in (0_i64..).step_by(LARGE_OBJECT_PART as usize) {
            let query = sqlx::query_scalar::<_, Vec<u8>>("SELECT lo_get($1::text::oid, $2, $3)")
                .bind(oid)
                .bind(offset);
            let part =
                query.bind(LARGE_OBJECT_PART).fetch_one(&mut **tx).await.map_err(DbError::from)?;
            entry.write_all(&part)?;
            if part.len() < LARGE_OBJECT_PART as usize {
                break;
            }
        }
        self.note(oid, &name);
        Ok(())
    }

    fn store(&self) -> anyhow::Result<&ObjectStore> {
        self.store.as_ref().context("the account may have files, and LAPSE_OBJECT_STORE is not set")
    }

    fn note(&mut self, key: &str, name: &str) {
        self.copied.count += 1;
        self.copied.listed.extend(
            (self.copied.listed.len() < MOST_LISTED).then(|| (key.to_owned(), link_to(name))),
        );
    }

    fn fail(&mut self, key: &str, cause: impl ToString) {
        self.copied.failures += 1;
        self.copied.failed.extend(
            (self.copied.failed.len() < MOST_LISTED).then(|| (printable(key), cause.to_string())),
        );
    }
}

//! Looks up the rows that the ledger's ids name. None of this needs the rest of the policy to fit.

use std::collections::HashSet;

use lapse_events::SubjectKind;
use lapse_ledger::Tx;
use lapse_ledger::subjects::transitions::SubjectRow;

use crate::error::Error;
use crate::rulebook::Rulebook;
use crate::values::Values;

impl Rulebook {
    /// Those of the ledger's `ids` that could name a row. The key's type may have changed since.
    pub fn fitting(&self, dataset: &str, ids: &[String]) -> Result<Vec<String>, Error> {
        let key = self.key(dataset)?;
        Ok(ids.iter().filter(|id| key.fits(id)).cloned().collect())
    }

    /// Those of the canonical `ids` that name a row.
    pub async fn existing(
        &self,
        tx: &mut Tx,
        dataset: &str,
        ids: &[String],
    ) -> Result<Vec<String>, Error> {
        let ids = self.fitting(dataset, ids)?;
        Ok(Values::of_ids(&ids).column(tx, &self.key(dataset)?.existing()).await?)
    }

    /// Those of the canonical `ids` that name no row.
    pub async fn missing(
        &self,
        tx: &mut Tx,
        dataset: &str,
        ids: &[String],
    ) -> Result<Vec<String>, Error> {
        let existing = HashSet::<String>::from_iter(self.existing(tx, dataset, ids).await?);
        Ok(ids.iter().filter(|id| !existing.contains(*id)).cloned().collect())
    }

    /// The rows that have these subjects' ids, and whose they are.
    pub async fn subject_rows(
        &self,
        tx: &mut Tx,
        kind: SubjectKind,
        ids: &[String],
    ) -> Result<Vec<SubjectRow>, Error> {
        let ids = self.fitting(&self.root(kind)?.dataset, ids)?;
        match self.model.subject_rows(kind).filter(|_| !ids.is_empty()) {
            Some(query) => Ok(Values::of_ids(&ids).all(tx, &query).await?),
            None => Ok(Vec::new()),
        }
    }

    /// The spelling that the ledger keeps for an id, where the column takes several for equal.
    pub async fn respelt(
        &self,
        tx: &mut Tx,
        dataset: &str,
        id: &str,
    ) -> Result<Option<String>, Error> {
        let Some(query) = self.key(dataset)?.respelling() else { return Ok(None) };
        let (_, spelling): (String, _) = Values::of_ids(&[id.to_owned()]).one(tx, &query).await?;
        Ok(Some(spelling))
    }

    /// Whether this folder of a subject's could contain one of the other kind's.
    pub fn may_contain_other_folder(&self, kind: SubjectKind, folder: &str) -> bool {
        self.model.may_contain_other_folder(kind, folder)
    }
}

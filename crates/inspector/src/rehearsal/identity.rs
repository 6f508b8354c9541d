//! Notes the subject's identifying values, while it still has them.

use std::collections::{HashMap, HashSet};

use lapse_ledger::{Limits, Tx};
use lapse_rulebook::{Error, RowAddress, Values};

use super::plan::RehearsalPlan;
use super::report::{Finding, Report};
use super::sources::{Distinctness, IdentifyingValue};
use crate::search::{Needles, needle};

pub(super) const TOO_COMMON: &str = "too common";
/// What people and programs write where they have no name.
const NOBODY: [&str; 16] = [
    "admin",
    "administrator",
    "anonymous",
    "default",
    "deleted",
    "deleted user",
    "demo",
    "guest",
    "none",
    "null",
    "personal",
    "test",
    "test user",
    "unknown",
    "user",
    "127.0.0.1",
];

pub struct Identity {
    pub needles: Needles,
    /// For each needle, the columns that had it.
    pub(super) origins: Vec<Vec<Origin>>,
    /// The rows that the values were read from.
    pub(super) rows: HashSet<RowAddress>,
}

pub(super) struct Origin {
    pub(super) dataset: String,
    pub(super) table: u32,
    pub(super) value: IdentifyingValue,
}

impl Origin {
    pub(super) fn name(&self) -> String {
        format!("{}.{}", self.dataset, self.value.columns.join("+"))
    }

    pub(super) fn is_contact(&self) -> bool {
        self.value.distinctness == Distinctness::Contact
    }
}

impl Identity {
    /// Adds the subject to the report.
    pub async fn note(
        tx: &mut Tx,
        rehearsal: RehearsalPlan<'_>,
        values: Values<'_>,
        limits: Limits,
        report: &mut Report,
    ) -> Result<Self, Error> {
        let mut rows = HashSet::new();
        let (mut places, mut texts, mut origins) = (HashMap::new(), Vec::new(), Vec::new());
        let mut unread = Vec::new();
        for source in rehearsal.sources() {
            let read = async |tx: &mut Tx| values.all(tx, &source.sql).await;
            let read = tx.in_savepoint_within(limits, read).await?;
            if let Err(error) = &read {
                let doing = "reading the subject's values";
                unread.push(Finding::unfinished(&source.dataset, doing, error));
            }
            for (partition, tid, row) in read.unwrap_or_default() {
                rows.insert(RowAddress::new(partition, tid));
                for value in source.values(&row) {
                    let is_common = value.distinctness == Distinctness::Common;
                    let origin =
                        Origin { dataset: source.dataset.clone(), table: source.table, value };
                    match needle(&origin.value.text) {
                        None => report.skip(origin.name(), "too short"),
                        Some(text) if is_common || NOBODY.contains(&&*text) => {
                            report.skip(origin.name(), TOO_COMMON)
                        }
                        Some(text) => {
                            let place = *places.entry(text.clone()).or_insert(texts.len());
                            if place == texts.len() {
                                texts.push(text);
                                origins.push(Vec::new());
                            }
                            origins[place].push(origin);
                        }
                    }
                }
            }
        }
        let needles = Needles::new(texts)?;
        let id = values.ids.unwrap_or_default().concat();
        // A slug or an address may be the id.
        let number = format!("#{}", report.subjects.len() + 1);
        report.subjects.push(if needles.are_in(&id) { number } else { id });
        unread.into_iter().for_each(|finding| report.add(finding));
        Ok(Self { needles, origins, rows })
    }
}

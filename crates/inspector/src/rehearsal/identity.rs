//! Notes the subject's identifying values, while it still has them.

use std::collections::{HashMap, HashSet};

use lapse_ledger::{Limits, Tx};
use lapse_rulebook::{Error, RowAddress, Values};

use super::plan::RehearsalPlan;
use super::report::{Finding, Report, Skipped};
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
        let (mut places, mut texts, mut origins, mut rows) =
            (HashMap::new(), Vec::new(), Vec::<Vec<_>>::new(), HashSet::new());
        let mut unread = Vec::new();
        for source in rehearsal.sources() {
            let read = tx
                .in_savepoint_within(limits, async |tx| values.all(tx, &source.sql).await)
                .await?;
            let doing = "reading the subject's values";
            unread.extend(
                read.as_ref().err().map(|error| Finding::unfinished(&source.dataset, doing, error)),
            );
            for (partition, tid, row) in read.unwrap_or_default() {
                rows.insert(RowAddress::new(partition, tid));
                for value in source.values(&row) {
                    let origin =
                        Origin { dataset: source.dataset.clone(), table: source.table, value };
                    let why = match needle(&origin.value.text) {
                        None => "too short",
                        Some(text)
                            if origin.value.distinctness == Distinctness::Common
                                || NOBODY.contains(&&*text) =>
                        {
                            TOO_COMMON
                        }
                        Some(text) => {
                            let place = *places.entry(text.clone()).or_insert_with(|| {
                                texts.push(text);
                                origins.push(Vec::new());
                                texts.len() - 1
                            });
                            origins[place].push(origin);
                            continue;
                        }
                    };
                    report.skipped.insert(Skipped { source: origin.name(), why });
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

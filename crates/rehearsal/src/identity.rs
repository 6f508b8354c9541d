//! Notes the subject's identifying values, while it still has them.

use std::collections::HashMap;

use lapse_events::SubjectKind::Account;
use lapse_ledger::{Limits, Tx};
use lapse_planner::statements::taken_accounts;
use lapse_rulebook::{Error, Values};
use lapse_witness::search::{Needles, needle};
use lapse_witness::{Erasure, Origin, sources};

use crate::report::{Finding, Report};

pub(crate) struct Identity {
    pub(crate) needles: Needles,
    /// For each needle, the columns that had it.
    pub(crate) origins: Vec<Vec<Origin>>,
}

impl Identity {
    /// Adds the subject to the report. A workspace's values include those of the accounts that go with it.
    pub(crate) async fn note(
        tx: &mut Tx,
        erasure: Erasure<'_>,
        values: Values<'_>,
        limits: Limits,
        report: &mut Report,
    ) -> Result<Self, Error> {
        let own = values.ids.unwrap_or_default();
        let mut subjects = Vec::from_iter(erasure.plan.subjects().map(|kind| (kind, own.to_vec())));
        if let Some(query) = taken_accounts(erasure.plan, erasure.holds, false) {
            subjects.push((Account, values.column(tx, &query).await?));
        }
        let (mut places, mut texts, mut origins) =
            (HashMap::new(), Vec::new(), Vec::<Vec<_>>::new());
        let (mut unread, mut too_short) = (Vec::new(), Vec::new());
        for (kind, ids) in &subjects {
            for source in sources(erasure.model, erasure.policy, *kind) {
                let read = async |tx: &mut Tx| {
                    Values::of_ids(ids).all::<(String, _)>(tx, &source.sql).await
                };
                let read = tx.in_savepoint_within(limits, read).await?;
                if let Err(error) = &read {
                    unread.push(Finding::unfinished(
                        &source.dataset,
                        "reading the subject's values",
                        error,
                    ));
                }
                for value in read.iter().flatten().flat_map(|(_, row)| source.values(row)) {
                    let Some(text) = needle(&value.text) else {
                        too_short.push(value.origin.name());
                        continue;
                    };
                    let place = *places.entry(text.clone()).or_insert(texts.len());
                    if place == texts.len() {
                        texts.push(text);
                        origins.push(Vec::new());
                    }
                    origins[place].push(value.origin);
                }
            }
        }
        let needles = Needles::new(texts)?;
        // A slug or an address may be the id.
        let number = format!("#{}", report.subjects.len() + 1);
        report.subjects.push(if needles.are_in(&own.concat()) { number } else { own.concat() });
        unread.into_iter().for_each(|finding| report.add(finding));
        too_short.into_iter().for_each(|source| report.skip(source, "too short"));
        Ok(Self { needles, origins })
    }
}

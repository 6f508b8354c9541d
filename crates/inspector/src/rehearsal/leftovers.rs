//! Tells the values that an erasure has missed from those that the policy keeps.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use lapse_events::SubjectKind;
use lapse_ledger::{Limits, Tx};
use lapse_policy::Concern;
use lapse_rulebook::{Error, RowAddress, Values};

use super::clues::clue;
use super::fixes::{Leftover, refresh};
use super::identity::{Identity, Origin, TOO_COMMON};
use super::plan::RehearsalPlan;
use super::report::{Finding, Report};
use crate::reason::KeepReason::{self, Pending, Referenced, Shell};
use crate::search::{Hit, Outcome, Place};

const ROWS_PER_QUERY: usize = 10_000;
/// With so many other owners, an address is a placeholder and not a second account of the same person.
const SHARERS_OF_A_CONTACT: usize = 3;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum RowStatus {
    Left(Leftover),
    Kept(KeepReason),
    /// The erasure was stopped before it came to the row, which is a finding already.
    Pending,
}

/// Adds what the search has found to the report.
pub async fn judge(
    tx: &mut Tx,
    rehearsal: RehearsalPlan<'_>,
    values: Values<'_>,
    limits: Limits,
    identity: &Identity,
    outcome: Outcome,
    report: &mut Report,
) -> Result<(), Error> {
    let statuses = statuses(tx, rehearsal, values, limits, &outcome.places, report).await?;
    let status =
        |hit: &Hit| statuses.get(&hit.row).copied().unwrap_or(RowStatus::Left(Leftover::Missed));
    let is_anothers = |place: &Place, hit: &Hit| match status(hit) {
        RowStatus::Left(Leftover::Missed) => !identity.rows.contains(&hit.row),
        // The erasure may change another account's row, such as that of somebody whom the subject invited.
        RowStatus::Left(Leftover::Written) => rehearsal.kind(&place.relation).is_some(),
        _ => false,
    };
    let is_common = common(identity, &outcome.places, rehearsal, is_anothers);
    for (origins, is_common) in identity.origins.iter().zip(&is_common) {
        let sources = origins.iter().map(Origin::name);
        match is_common {
            true => sources.for_each(|source| report.skip(source, TOO_COMMON)),
            false => report.searched_for.extend(sources),
        }
    }
    let (top, subject_id) = (rehearsal.plan.top(), values.ids.unwrap_or_default().concat());
    for place in &outcome.places {
        let (mut rows, mut sources) = (BTreeMap::<_, BTreeSet<_>>::new(), BTreeSet::new());
        for hit in place.hits.iter().filter(|hit| !is_common[hit.needle]) {
            rows.entry(status(hit)).or_default().insert(hit.row);
            if let RowStatus::Left(_) = status(hit) {
                sources.extend(identity.origins[hit.needle].iter().map(Origin::name));
            }
        }
        let label = format!("{}.{}", rehearsal.name(&place.relation), place.column);
        for (status, rows) in rows {
            let rows = rows.len() as i64;
            if let RowStatus::Kept(why) = status {
                report.keep(&label, rows, why);
            }
            let RowStatus::Left(leftover) = status else { continue };
            // A link by one column takes the others' values too.
            let oid = place.relation.oid();
            let is_beside = |other: &&Place| {
                other.relation.oid() == oid && other.hits[0].row == place.hits[0].row
            };
            let clue = outcome.places.iter().filter(is_beside).chain([place]).find_map(|place| {
                let clue = clue(identity, place, top, &subject_id, leftover == Leftover::Written)?;
                Some((place.column.as_str(), clue))
            });
            let (message, fix) = match place.relation.is_view() {
                true => ("a materialized view has the subject's values", refresh(&place.relation)),
                false => (words(leftover), rehearsal.fix_for_value(place, leftover, clue)),
            };
            let finding = Finding::new(Concern::Remains, &label, message, fix);
            report.add(Finding { values_of: sources.clone(), rows, ..finding });
        }
    }
    report.tables_searched = report.tables_searched.max(outcome.tables - outcome.unfinished.len());
    for (relation, why) in outcome.unfinished {
        report.add(Finding::unfinished(rehearsal.name(&relation), "the search", &why));
    }
    Ok(())
}

async fn statuses(
    tx: &mut Tx,
    rehearsal: RehearsalPlan<'_>,
    values: Values<'_>,
    limits: Limits,
    places: &[Place],
    report: &mut Report,
) -> Result<HashMap<RowAddress, RowStatus>, Error> {
    let (mut statuses, is_cut_short) = (HashMap::new(), report.is_cut_short());
    for place in places {
        let query = rehearsal.status(&place.relation);
        let rows =
            Vec::from_iter(place.rows().into_iter().filter(|row| !statuses.contains_key(row)));
        for rows in rows.chunks(ROWS_PER_QUERY) {
            let read = async |tx: &mut Tx| values.of_batch(rows).all(tx, &query).await;
            let read = tx.in_savepoint_within(limits, read).await?;
            if let Err(error) = &read {
                let name = rehearsal.name(&place.relation);
                report.add(Finding::unfinished(name, "looking at what is left", error));
            }
            for (oid, tid, is_written, reason) in read.unwrap_or_default() {
                let status = match reason {
                    Some(Pending) if is_cut_short => RowStatus::Pending,
                    Some(Pending | Shell | Referenced) => RowStatus::Left(Leftover::Shell),
                    Some(reason) => RowStatus::Kept(reason),
                    None if is_written => RowStatus::Left(Leftover::Written),
                    None => RowStatus::Left(Leftover::Missed),
                };
                statuses.insert(RowAddress::new(oid, tid), status);
            }
        }
    }
    Ok(statuses)
}

/// For each needle, whether others have it in the very column where the subject did. What a workspace has of an
/// account that stays, like its owner's address, is that account's.
fn common(
    identity: &Identity,
    places: &[Place],
    rehearsal: RehearsalPlan,
    is_anothers: impl Fn(&Place, &Hit) -> bool,
) -> Vec<bool> {
    let mut sharers = vec![0; identity.origins.len()];
    let mut is_common = vec![false; identity.origins.len()];
    for place in places {
        let table = place.relation.oid();
        let has_members = rehearsal.kind(&place.relation) == Some(SubjectKind::Account)
            && rehearsal.plan.subjects() == Some(SubjectKind::Workspace);
        for hit in &place.hits {
            let origins = &identity.origins[hit.needle];
            let is_here = |origin: &Origin| {
                origin.table == table
                    && origin.value.columns == [&*place.column]
                    && (hit.is_whole || !origin.value.is_whole)
            };
            sharers[hit.needle] +=
                usize::from(is_anothers(place, hit) && origins.iter().any(is_here));
            let is_contact = origins.iter().any(Origin::is_contact);
            let is_shared =
                sharers[hit.needle] >= if is_contact { SHARERS_OF_A_CONTACT } else { 1 };
            let is_a_members =
                has_members && hit.is_whole && origins.iter().all(|origin| origin.table != table);
            is_common[hit.needle] |= is_shared || is_a_members;
        }
    }
    is_common
}

fn words(leftover: Leftover) -> &'static str {
    match leftover {
        Leftover::Shell => "rows that stay as shells keep the subject's values",
        Leftover::Written => {
            "rows that the erasure changes, or that its triggers write, have the subject's values"
        }
        _ => "rows that the erasure doesn't reach have the subject's values",
    }
}

//! Tells the values that an erasure has missed from those that the policy keeps.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use lapse_events::SubjectKind;
use lapse_ledger::{Limits, Tx};
use lapse_policy::{Concern, printable};
use lapse_rulebook::{Error, RowAddress, Values};

use super::clues::clue;
use super::fixes::Leftover;
use super::identity::{Identity, Origin, TOO_COMMON};
use super::plan::RehearsalPlan;
use super::report::{Finding, Report, Skipped};
use super::sources::Distinctness;
use crate::reason::KeepReason;
use crate::search::{Hit, Outcome, Place, Relation};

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
        // Such as somebody whom the subject invited.
        RowStatus::Left(Leftover::Written) => rehearsal.kind(place.relation.oid()).is_some(),
        _ => false,
    };
    let is_common = common(identity, &outcome.places, rehearsal, is_anothers);
    for (origins, is_common) in identity.origins.iter().zip(&is_common) {
        for source in origins.iter().map(Origin::name) {
            match is_common {
                true => report.skipped.insert(Skipped { source, why: TOO_COMMON }),
                false => report.searched_for.insert(source),
            };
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
        let label = format!("{}.{}", name(rehearsal, &place.relation), place.column);
        for (status, rows) in rows {
            if let RowStatus::Kept(why) = status {
                report.keep(&label, rows.len() as i64, why);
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
                true => ("a materialized view has the subject's values", vec![refresh(place)]),
                false => {
                    (words(leftover), rehearsal.fix_for_value(oid, &place.column, leftover, clue))
                }
            };
            let finding = Finding::new(Concern::Remains, &label, message, fix);
            report
                .add(Finding { values_of: sources.clone(), ..finding.in_rows(rows.len() as i64) });
        }
    }
    report.tables_searched = report.tables_searched.max(outcome.tables - outcome.unfinished.len());
    for (relation, why) in outcome.unfinished {
        report.add(Finding::unfinished(name(rehearsal, &relation), "the search", &why));
    }
    Ok(())
}

/// A dataset goes by its name, and any other table by its own.
fn name<'a>(rehearsal: RehearsalPlan<'a>, relation: &'a Relation) -> &'a str {
    rehearsal.model.stored_in(relation.oid()).map_or(&relation.name, |id| &rehearsal.model[id].name)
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
        let query = rehearsal.status(place.relation.oid(), &place.relation.sql);
        let rows =
            Vec::from_iter(place.rows().into_iter().filter(|row| !statuses.contains_key(row)));
        for rows in rows.chunks(ROWS_PER_QUERY) {
            let read = async |tx: &mut Tx| values.of_batch(rows).all(tx, &query).await;
            let read = tx.in_savepoint_within(limits, read).await?;
            if let Err(error) = &read {
                let name = name(rehearsal, &place.relation);
                report.add(Finding::unfinished(name, "looking at what is left", error));
            }
            for (oid, tid, is_written, reason) in read.unwrap_or_default() {
                statuses
                    .insert(RowAddress::new(oid, tid), status(is_written, reason, is_cut_short));
            }
        }
    }
    Ok(statuses)
}

fn status(is_written: bool, reason: Option<KeepReason>, is_cut_short: bool) -> RowStatus {
    match reason {
        Some(KeepReason::Pending) if is_cut_short => RowStatus::Pending,
        Some(KeepReason::Pending | KeepReason::Shell | KeepReason::Referenced) => {
            RowStatus::Left(Leftover::Shell)
        }
        Some(reason) => RowStatus::Kept(reason),
        None if is_written => RowStatus::Left(Leftover::Written),
        None => RowStatus::Left(Leftover::Missed),
    }
}

/// For each needle, whether others have it in the very column where the subject did. What a workspace has of an
/// account that stays, like its owner's address, is that account's.
fn common(
    identity: &Identity,
    places: &[Place],
    rehearsal: RehearsalPlan,
    is_anothers: impl Fn(&Place, &Hit) -> bool,
) -> Vec<bool> {
    let (mut sharers, mut is_a_members) = (HashMap::<_, usize>::new(), HashSet::new());
    for place in places {
        let has_members = rehearsal.kind(place.relation.oid()) == Some(SubjectKind::Account)
            && rehearsal.plan.subjects() == Some(SubjectKind::Workspace);
        for hit in &place.hits {
            let origins = &identity.origins[hit.needle];
            let is_here = |origin: &Origin| {
                origin.table == place.relation.oid()
                    && origin.value.columns == [&*place.column]
                    && (hit.is_whole || !origin.value.is_whole)
            };
            *sharers.entry(hit.needle).or_default() +=
                usize::from(is_anothers(place, hit) && origins.iter().any(is_here));
            if has_members
                && hit.is_whole
                && origins.iter().all(|origin| origin.table != place.relation.oid())
            {
                is_a_members.insert(hit.needle);
            }
        }
    }
    let is_common = |(needle, origins): (usize, &Vec<Origin>)| {
        let is_contact =
            origins.iter().any(|origin| origin.value.distinctness == Distinctness::Contact);
        is_a_members.contains(&needle)
            || sharers
                .get(&needle)
                .is_some_and(|count| *count >= if is_contact { SHARERS_OF_A_CONTACT } else { 1 })
    };
    identity.origins.iter().enumerate().map(is_common).collect()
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

fn refresh(place: &Place) -> String {
    format!(
        "# Run REFRESH MATERIALIZED VIEW {} after each job, and accept this.",
        printable(&place.relation.name)
    )
}

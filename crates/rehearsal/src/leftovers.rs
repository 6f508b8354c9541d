//! Turns what the search has found into findings.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use lapse_ledger::{Limits, Tx};
use lapse_policy::Concern;
use lapse_rulebook::{Error, RowAddress, Values};
use lapse_witness::search::{Hit, Outcome, Place};
use lapse_witness::{Erasure, Leftover, Origin, RowState, RowStatus, Sighting};

use crate::identity::Identity;
use crate::report::{Finding, Report};

/// With so many other owners, an address is a placeholder and not a second account of the same person.
const SHARERS_OF_A_CONTACT: usize = 3;

type States = HashMap<RowAddress, RowState>;

pub(crate) async fn judge(
    tx: &mut Tx,
    erasure: Erasure<'_>,
    values: Values<'_>,
    limits: Limits,
    identity: &Identity,
    outcome: Outcome,
    report: &mut Report,
) -> Result<(), Error> {
    let is_cut_short = report.is_cut_short();
    let mut states = States::new();
    for place in &outcome.places {
        let rows = Vec::from_iter(place.rows().into_iter().filter(|row| !states.contains_key(row)));
        let read = async |tx: &mut Tx| erasure.states(tx, values, &place.relation, &rows).await;
        match tx.in_savepoint_within(limits, read).await? {
            Ok(found) => states.extend(found),
            Err(error) => report.add(Finding::unfinished(
                &erasure.name(&place.relation),
                "looking at what is left",
                &error,
            )),
        }
    }
    let is_shared = shared(identity, &outcome.places, erasure, &states);
    for (origins, is_shared) in identity.origins.iter().zip(&is_shared) {
        let sources = origins.iter().map(Origin::name);
        match is_shared {
            true => sources.for_each(|source| report.skip(source, "too common")),
            false => report.searched_for.extend(sources),
        }
    }
    let origins = identity
        .origins
        .iter()
        .enumerate()
        .flat_map(|(needle, all)| all.iter().map(move |one| (needle, one)));
    let (origins, subject_id) =
        (&Vec::from_iter(origins), &values.ids.unwrap_or_default().concat());
    for place in &outcome.places {
        let mut by_status = BTreeMap::<_, Vec<&Hit>>::new();
        for hit in place.hits.iter().filter(|hit| !is_shared[hit.needle]) {
            let status = match states.get(&hit.row).cloned().unwrap_or_default().status {
                // If the erasure was stopped before it came to the row, that is a finding already.
                RowStatus::Pending if !is_cut_short => RowStatus::Left(Leftover::Shell),
                status => status,
            };
            by_status.entry(status).or_default().push(hit);
        }
        let table = erasure.name(&place.relation);
        let label = format!("{table}.{}", place.column);
        for (status, hits) in by_status {
            let rows = BTreeSet::from_iter(hits.iter().map(|hit| hit.row)).len() as i64;
            if let RowStatus::Kept(why) = status {
                report.keep(&label, rows, why);
            }
            let RowStatus::Left(leftover) = status else { continue };
            let sighting =
                Sighting { place, hit: hits[0], needles: &identity.needles, subject_id, origins };
            let (message, fix) = erasure.explain(tx, sighting, leftover).await?;
            let values_of = hits
                .iter()
                .flat_map(|hit| &identity.origins[hit.needle])
                .map(Origin::name)
                .collect();
            let reason =
                erasure.policy.accept.reason_to_remain(&table, &place.column).map(str::to_owned);
            report.add(Finding {
                values_of,
                rows,
                reason,
                ..Finding::new(Concern::Remains, &label, message, fix)
            });
        }
    }
    report.tables_searched = report.tables_searched.max(outcome.tables - outcome.unfinished.len());
    for (relation, why) in outcome.unfinished {
        report.add(Finding::unfinished(&erasure.name(&relation), "the search", &why));
    }
    Ok(())
}

/// For each needle, whether somebody who stays has it as their own.
fn shared(identity: &Identity, places: &[Place], erasure: Erasure, states: &States) -> Vec<bool> {
    let mut sharers = vec![0; identity.origins.len()];
    for place in places {
        let table = erasure.name(&place.relation);
        for hit in
            place.hits.iter().filter(|hit| states.get(&hit.row).is_some_and(|row| row.is_anothers))
        {
            let weight = |origin: &Origin| match origin.is_contact
                && origin.dataset == table
                && origin.column == place.column
            {
                true => 1,
                false => SHARERS_OF_A_CONTACT,
            };
            let origins = identity.origins[hit.needle]
                .iter()
                .filter(|origin| erasure.is_own_value(place, hit, origin));
            sharers[hit.needle] += origins.map(weight).min().unwrap_or(0);
        }
    }
    sharers.into_iter().map(|sharers| sharers >= SHARERS_OF_A_CONTACT).collect()
}

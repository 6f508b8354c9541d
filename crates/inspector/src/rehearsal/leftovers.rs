//! Tells the values that an erasure has missed from those that the policy keeps.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use lapse_events::SubjectKind;
use lapse_ledger::{Limits, Tx};
use lapse_planner::inspection::rehearsal::{Leftover, Script, Worth};
use lapse_policy::{Concern, printable};
use lapse_rulebook::{Address, Error, Values};

use super::clues::clue;
use super::identity::{Identity, Origin, TOO_COMMON};
use super::report::{Finding, Report, Skipped};
use crate::dry_run::HELD;
use crate::search::{Hit, Outcome, Place, Relation, why_unfinished};

const ROWS_PER_QUERY: usize = 10_000;
/// With so many other owners, an address is a placeholder and not a second account of the same person.
const SHARERS_OF_A_CONTACT: usize = 3;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Standing {
    Left(Leftover),
    Kept(&'static str),
    /// The erasure was stopped before it came to the row, which is a finding already.
    Pending,
}

/// Adds what the search has found to the report. `top` is the subject's dataset.
pub async fn judge(
    tx: &mut Tx,
    (script, top): (Script<'_>, &str),
    (values, limits): (Values<'_>, Limits),
    (identity, outcome): (&Identity, Outcome),
    report: &mut Report,
) -> Result<(), Error> {
    let standings = standings(tx, script, (values, limits), &outcome.places, report).await?;
    let standing =
        |hit: &Hit| standings.get(&hit.row).copied().unwrap_or(Standing::Left(Leftover::Missed));
    let is_anothers = |place: &Place, hit: &Hit| match standing(hit) {
        Standing::Left(Leftover::Missed) => !identity.rows.contains(&hit.row),
        // Such as somebody whom the subject invited.
        Standing::Left(Leftover::Written) => script.kind(place.relation.oid()).is_some(),
        _ => false,
    };
    let is_common = common(identity, &outcome.places, script, is_anothers);
    for (origin, is_common) in identity
        .origins
        .iter()
        .zip(&is_common)
        .flat_map(|(origins, is_common)| origins.iter().map(move |origin| (origin, is_common)))
    {
        match is_common {
            true => report.skipped.insert(Skipped { source: origin.name(), why: TOO_COMMON }),
            false => report.searched_for.insert(origin.name()),
        };
    }
    for place in &outcome.places {
        let (mut rows, mut sources) = (BTreeMap::<_, BTreeSet<_>>::new(), BTreeSet::new());
        for hit in place.hits.iter().filter(|hit| !is_common[hit.needle]) {
            rows.entry(standing(hit)).or_default().insert(hit.row);
            if let Standing::Left(_) = standing(hit) {
                sources.extend(identity.origins[hit.needle].iter().map(Origin::name));
            }
        }
        let label = format!("{}.{}", name(script, &place.relation), place.column);
        for (standing, rows) in rows {
            match standing {
                Standing::Kept(why) => report.keep(&label, rows.len() as i64, why),
                Standing::Left(leftover) => {
                    // A link by one column takes the others' values too.
                    let beside = outcome.places.iter().filter(|other| {
                        other.relation.oid() == place.relation.oid()
                            && other.hits[0].row == place.hits[0].row
                    });
                    let clue = beside.chain([place]).find_map(|place| {
                        let clue = clue(
                            identity,
                            place,
                            (top, &values.ids.unwrap_or_default()[0]),
                            leftover == Leftover::Written,
                        )?;
                        Some((place.column.as_str(), clue))
                    });
                    let (message, fix) = match place.relation.is_view() {
                        true => {
                            ("a materialized view has the subject's values", vec![refresh(place)])
                        }
                        false => (
                            words(leftover),
                            script.fix_for_value(
                                (place.relation.oid(), &place.column),
                                leftover,
                                clue,
                            ),
                        ),
                    };
                    let mut finding = Finding::new(Concern::Remains, &label, message, fix)
                        .in_rows(rows.len() as i64);
                    finding.values_of.clone_from(&sources);
                    report.add(finding);
                }
                Standing::Pending => {}
            }
        }
    }
    report.tables_searched = report.tables_searched.max(outcome.tables - outcome.unfinished.len());
    for (relation, why) in outcome.unfinished {
        report.add(Finding::unfinished(name(script, &relation), "the search", &why));
    }
    Ok(())
}

/// A dataset goes by its name, and any other table by its own.
fn name<'a>(script: Script<'a>, relation: &'a Relation) -> &'a str {
    script.dataset(relation.oid()).unwrap_or(&relation.name)
}

async fn standings(
    tx: &mut Tx,
    script: Script<'_>,
    (values, limits): (Values<'_>, Limits),
    places: &[Place],
    report: &mut Report,
) -> Result<HashMap<Address, Standing>, Error> {
    let (mut standings, is_cut_short) = (HashMap::new(), report.is_cut_short());
    for place in places {
        let query = script.standing(place.relation.oid(), &place.relation.sql);
        let rows =
            Vec::from_iter(place.rows().into_iter().filter(|row| !standings.contains_key(row)));
        for rows in rows.chunks(ROWS_PER_QUERY) {
            match tx
                .aside_within(limits, async |tx| values.of_batch(rows).all(tx, &query).await)
                .await?
            {
                Ok(found) => {
                    standings.extend(found.into_iter().map(|(oid, tid, is_written, reason)| {
                        (Address::new(oid, tid), standing(is_written, reason, is_cut_short))
                    }))
                }
                Err(error) => report.add(Finding::unfinished(
                    name(script, &place.relation),
                    "looking at what is left",
                    &why_unfinished(&error),
                )),
            }
        }
    }
    Ok(standings)
}

fn standing(is_written: bool, reason: Option<String>, is_cut_short: bool) -> Standing {
    match reason.as_deref() {
        Some("policy") => Standing::Kept("a `keep` link"),
        Some("floor") => Standing::Kept("under their floor"),
        Some("immutable") => Standing::Kept("immutable"),
        Some("hold") => Standing::Kept(HELD),
        Some("pending") if is_cut_short => Standing::Pending,
        Some(_) => Standing::Left(Leftover::Shell),
        None if is_written => Standing::Left(Leftover::Written),
        None => Standing::Left(Leftover::Missed),
    }
}

/// For each needle, whether others have it in the very column where the subject did. What a workspace has of an
/// account that stays, like its owner's address, is that account's.
fn common(
    identity: &Identity,
    places: &[Place],
    script: Script,
    is_anothers: impl Fn(&Place, &Hit) -> bool,
) -> Vec<bool> {
    let (mut sharers, mut is_a_members) = (HashMap::<_, usize>::new(), HashSet::new());
    for place in places {
        let has_members = script.kind(place.relation.oid()) == Some(SubjectKind::Account)
            && script.subjects() == Some(SubjectKind::Workspace);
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
        let is_contact = origins.iter().any(|origin| origin.value.worth == Worth::Contact);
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

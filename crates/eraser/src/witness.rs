//! The search by value that comes before "erased". It goes by no link, and so shows where the policy is wrong.

mod hits;
mod tables;

use std::collections::BTreeMap;

use lapse_events::SubjectKind;
use lapse_ledger::stops::{self, Cause};
use lapse_ledger::subjects::{SubjectId, transitions};
use lapse_ledger::{Tx, searches};
use lapse_witness::warnings;

use self::hits::Sought;
use crate::turn::{Findings, Halt, Search, Turn};

/// Searches for all the run's subjects that wait for nothing else, and stops those that can't be called erased. False
/// if none waits.
pub(crate) async fn search(turn: &Turn<'_>) -> Result<bool, Halt> {
    let (run, mut tx) = (turn.record.id, turn.begin().await?);
    let resumed = turn.journal.checkpoint().pass.search;
    if resumed.is_none() && !searches::begin(&mut tx, run).await? {
        return Ok(tx.commit().await.map(|()| false)?);
    }
    let sought = Sought::read(&mut tx, turn).await?;
    let mut open = warnings::open(&mut tx, turn.rulebook).await?;
    open.retain(|problem| problem.concern().may_leave_data());
    tx.commit().await?;

    let mut search = resumed.unwrap_or_default();
    match &open[..] {
        [] if sought.needles.is_empty() => {}
        [] => {
            let outcome = tables::read_all(turn, &sought, &mut search).await;
            // A turn that ends here saves how far it has come.
            turn.journal.note(|at| at.pass.search = Some(search.clone()));
            outcome?;
        }
        [first, more @ ..] => {
            let more =
                if more.is_empty() { String::new() } else { format!(", and {} more", more.len()) };
            let reason = format!(
                "the policy may leave some of its data: {}{more}. See `lapse check`",
                first.message
            );
            search.findings.unsearched = Some(reason);
        }
    }
    let mut tx = turn.gate.begin_concluding().await?;
    record(&mut tx, turn, &sought, &search).await?;
    turn.journal.commit(tx, |at| at.pass.search = None).await.map(|()| true)
}

async fn record(
    tx: &mut Tx,
    turn: &Turn<'_>,
    sought: &Sought,
    search: &Search,
) -> Result<(), Halt> {
    let (run, findings) = (turn.record.id, &search.findings);
    // Only a search that came to its end can show that an earlier sighting has gone.
    let (cause, reasons) = match &findings.unsearched {
        Some(reason) => {
            (Cause::Unverified, sought.subjects().map(|own| (own, reason.clone())).collect())
        }
        None => (Cause::Remains, remains(tx, turn, sought, findings).await?),
    };
    let reasons: BTreeMap<&SubjectId, String> = reasons;
    for kind in SubjectKind::ALL {
        let all = Vec::from_iter(sought.subjects().filter(|own| own.kind == kind));
        if all.is_empty() || cause == Cause::Unverified {
            continue;
        }
        let clean = Vec::from_iter(
            all.iter().filter(|own| !reasons.contains_key(*own)).map(|own| own.id.clone()),
        );
        transitions::record_search(tx, kind, &clean, &tables::coverage(search)).await?;
        stops::clear(
            tx,
            kind,
            &Vec::from_iter(all.iter().map(|own| own.id.clone())),
            Cause::Unverified,
        )
        .await?;
        stops::clear(tx, kind, &clean, Cause::Remains).await?;
    }
    for (subject, reason) in &reasons {
        tracing::warn!(kind = %subject.kind, subject = subject.id, reason, "an erasure is stopped");
        stops::raise(tx, subject, cause, reason, None).await?;
    }
    Ok(searches::end(tx, run, &Vec::from_iter(reasons.into_keys()), findings.has_late_rows).await?)
}

/// Records where each subject's values are left, and gives that in words for those that have any.
async fn remains<'s>(
    tx: &mut Tx,
    turn: &Turn<'_>,
    sought: &'s Sought,
    findings: &Findings,
) -> Result<BTreeMap<&'s SubjectId, String>, Halt> {
    let mut sightings = Vec::new();
    for (place, left) in &findings.leftovers {
        let mut subjects = Vec::from_iter(
            left.values.difference(&findings.shared).filter_map(|value| sought.owner_of(*value)),
        );
        subjects.sort();
        subjects.dedup();
        sightings.extend(
            subjects.into_iter().map(|subject| (subject, place.as_str(), left.relation.as_str())),
        );
    }
    searches::drop_values(tx, &Vec::from_iter(findings.shared.iter().copied())).await?;
    let mut places = BTreeMap::<_, Vec<_>>::new();
    for index in searches::replace_sightings(tx, turn.record.id, &sightings).await? {
        let (subject, place, _) = sightings[index as usize];
        places.entry(subject).or_default().push(place);
    }
    let in_words = |places: Vec<&str>| {
        let lines = places.iter().flat_map(|place| &findings.leftovers[*place].lines);
        let first = format!("its address or phone number is still in {}", places.join(", "));
        Vec::from_iter([&first].into_iter().chain(lines).map(String::as_str)).join("\n")
    };
    Ok(places.into_iter().map(|(subject, places)| (subject, in_words(places))).collect())
}

//! Picks a few subjects that between them have rows in as many datasets as it can.

use std::collections::{BTreeMap, BTreeSet};

use lapse_events::SubjectKind;
use lapse_ledger::{Limits, Tx};
use lapse_planner::Statement;
use lapse_rulebook::{Error, Rulebook, Values};
use lapse_witness::search::Progress;

use crate::presence::presence;

const ROWS_PER_DATASET: usize = 200;
const MOST_CANDIDATES: usize = 200;

/// For each subject, the places of the datasets in which it is known to have rows.
type Known = BTreeMap<String, BTreeSet<usize>>;

pub async fn pick(
    tx: &mut Tx,
    rulebook: &Rulebook,
    kind: SubjectKind,
    count: usize,
    limits: Limits,
    progress: Progress<'_>,
) -> Result<Vec<String>, Error> {
    let (root, presence) = (&rulebook.root(kind)?.dataset, presence(rulebook.model()?, kind));
    // A table that can't be read in time only makes the choice worse, and the rehearsal will name it.
    let mut ask =
        async |known: &mut Known, place, round: usize, ids: &[String], query: &Statement| {
            progress(round * presence.len() + place, 2 * presence.len(), "choosing subjects");
            let values = Values::of_ids(ids).up_to(ROWS_PER_DATASET.max(count));
            let found =
                tx.in_savepoint_within(limits, async |tx| values.column(tx, query).await).await?;
            for id in found.unwrap_or_default() {
                known.entry(id).or_default().insert(place);
            }
            Ok::<_, Error>(())
        };
    let mut known = Known::new();
    for (place, dataset) in presence.iter().enumerate() {
        ask(&mut known, place, 0, &[], &dataset.first).await?;
    }
    let links = rulebook.policy.links().filter(|(_, link)| link.to == *root);
    for ghost in links.filter_map(|(_, link)| link.ghost.as_ref()) {
        known.remove(&ghost.to_string());
    }
    let candidates = rulebook.fitting(root, &widest(&known, MOST_CANDIDATES.max(count * 2)))?;
    for (place, dataset) in presence.iter().enumerate() {
        ask(&mut known, place, 1, &candidates, &dataset.among).await?;
    }
    // Rows with no foreign key can name somebody who has gone.
    let ids = Vec::from_iter(known.keys().cloned());
    let existing = BTreeSet::from_iter(rulebook.existing(tx, root, &ids).await?);
    known.retain(|id, _| existing.contains(id));
    Ok(widest(&known, count))
}

/// Chooses subjects one by one, each time the one that adds the most datasets. When none adds any, it starts over with
/// the rest.
fn widest(known: &Known, count: usize) -> Vec<String> {
    let (mut left, mut covered, mut chosen) = (Vec::from_iter(known), BTreeSet::new(), Vec::new());
    while chosen.len() < count {
        let gains = left.iter().map(|(_, datasets)| datasets.difference(&covered).count());
        match gains.enumerate().rev().max_by_key(|(_, gain)| *gain) {
            None => break,
            Some((_, 0)) => covered.clear(),
            Some((place, _)) => {
                let (id, datasets) = left.remove(place);
                covered.extend(datasets);
                chosen.push(id.clone());
            }
        }
    }
    chosen
}

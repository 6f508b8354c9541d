//! Which entries of the queue of objects a row that stays still needs.

use lapse_ledger::Tx;
use lapse_ledger::objects::{self, Entry};
use lapse_ledger::subjects::transitions;
use lapse_planner::Model;
use lapse_rulebook::Values;

use crate::turn::{Halt, Turn};

/// Fails on a fault in any dataset that could name an object.
pub(super) fn model<'a>(turn: &Turn<'a>) -> Result<&'a Model, Halt> {
    let rulebook = turn.rulebook;
    let datasets = rulebook.policy.datasets.iter();
    let naming = datasets.filter(|(_, own)| !own.files.is_empty() || !own.folders.is_empty());
    Ok(rulebook.model_of(naming.map(|(name, _)| name.as_str()))?)
}

pub(super) async fn needed(
    turn: &Turn<'_>,
    tx: &mut Tx,
    entries: &[&Entry],
) -> Result<Vec<i64>, Halt> {
    let model = model(turn)?;
    let ids = Vec::from_iter(entries.iter().map(|entry| entry.id));
    let keys = Vec::from_iter(entries.iter().map(|entry| entry.key.clone()));
    let values = Values { entries: Some(&ids), keys: Some(&keys), ..Values::default() };
    let mut needed = Vec::new();
    if let Some(query) = model.in_living_folders() {
        needed = values.column(tx, &query).await?;
    }
    if let Some(query) = model.named_keys() {
        let named: Vec<String> = values.column(tx, &query).await?;
        needed.extend(
            entries.iter().filter(|entry| named.contains(&entry.key)).map(|entry| entry.id),
        );
    }
    Ok(needed)
}

/// Drops the entries, and counts their objects.
pub(super) async fn settle(
    turn: &Turn<'_>,
    tx: &mut Tx,
    settled: transitions::Settled<'_>,
) -> Result<(), Halt> {
    for (kind, root) in turn.rulebook.policy.roots() {
        transitions::count_objects(tx, kind, &root.dataset, settled).await?;
    }
    if !settled.all().is_empty() {
        turn.journal.advance();
    }
    objects::list_again(tx, settled.removed).await?;
    Ok(objects::forget(tx, &settled.all()).await?)
}

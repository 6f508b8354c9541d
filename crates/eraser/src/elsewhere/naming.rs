//! Which entries of the queue of objects a row that stays still needs.

use lapse_ledger::Tx;
use lapse_ledger::objects::{self, Entry};
use lapse_planner::Model;
use sqlx::AssertSqlSafe;

use crate::turn::{Halt, Turn};

/// Fails on a fault in any dataset that could name an object.
pub(super) fn model<'a>(turn: &Turn<'a>) -> Result<&'a Model, Halt> {
    let rulebook = turn.rulebook;
    let datasets = rulebook.policy.datasets.iter();
    let naming = datasets.filter(|(name, own)| {
        !own.files.is_empty() || !rulebook.extras.dataset(name).folders.is_empty()
    });
    Ok(rulebook.model_of(naming.map(|(name, _)| name.as_str()))?)
}

pub(super) async fn needed(
    turn: &Turn<'_>,
    tx: &mut Tx,
    entries: &[&Entry],
) -> Result<Vec<i64>, Halt> {
    let (model, mut needed) = (model(turn)?, Vec::new());
    if let Some(sql) = model.in_living_folders_sql() {
        let ids = Vec::from_iter(entries.iter().map(|entry| entry.id));
        needed = sqlx::query_scalar(AssertSqlSafe(sql)).bind(ids).fetch_all(&mut **tx).await?;
    }
    if let Some(sql) = model.named_keys_sql() {
        let keys = Vec::from_iter(entries.iter().map(|entry| entry.key.as_str()));
        let named: Vec<String> =
            sqlx::query_scalar(AssertSqlSafe(sql)).bind(keys).fetch_all(&mut **tx).await?;
        needed.extend(
            entries.iter().filter(|entry| named.contains(&entry.key)).map(|entry| entry.id),
        );
    }
    Ok(needed)
}

/// Drops the entries, and counts the objects that were removed.
pub(super) async fn settle(
    turn: &Turn<'_>,
    tx: &mut Tx,
    removed: &[i64],
    needed: &[i64],
) -> Result<(), Halt> {
    for (kind, root) in turn.rulebook.policy.roots() {
        objects::credit(tx, kind, &root.dataset, removed).await?;
    }
    Ok(objects::forget(tx, &[removed, needed].concat()).await?)
}

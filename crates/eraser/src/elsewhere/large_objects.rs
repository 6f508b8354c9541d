//! Unlinks the large objects whose rows have gone. They wait in the same queue as the store's.

use lapse_ledger::objects::{self, Entry};
use lapse_ledger::subjects::transitions::Settled;
use lapse_planner::statements::unlink_large_objects;
use lapse_rulebook::{Permit, Values};
use sqlx::postgres::types::Oid;

use super::naming;
use crate::turn::{Halt, Turn};

/// Each may have gigabytes to delete.
const OBJECTS_PER_TRANSACTION: usize = 16;

/// Takes the ids of entries of the queue.
pub(super) async fn unlink(turn: &Turn<'_>, ids: &[i64]) -> Result<(), Halt> {
    for ids in ids.chunks(OBJECTS_PER_TRANSACTION) {
        let mut tx = turn.gate.begin_fenced().await?;
        let mut entries = objects::claim(&mut tx, ids).await?;
        let mut needed = Vec::new();
        if let Some(query) = naming::model(turn)?.named_large_objects() {
            let values = Values { large_objects: Some(&oids(&entries)), ..Values::default() };
            needed = take_out(&mut entries, &values.column(&mut tx, &query).await?);
        }
        let values = Values { large_objects: Some(&oids(&entries)), ..Values::default() };
        let mut permit = Permit::fenced(&mut tx, turn.rulebook).await?;
        let outcomes: Vec<(Oid, bool)> = permit.run(&values, &unlink_large_objects()).await?.rows;
        let [refused, unlinked] = [false, true].map(|wanted| {
            let own = outcomes.iter().filter(|(_, is_unlinked)| *is_unlinked == wanted);
            take_out(&mut entries, &Vec::from_iter(own.map(|(oid, _)| *oid)))
        });
        let cause = "only its owner may unlink a large object: make Lapse's role a member of the role that owns it";
        objects::postpone(&mut tx, &refused, cause).await?;
        let missing = Vec::from_iter(entries.iter().map(|entry| entry.id));
        naming::settle(
            turn,
            &mut tx,
            Settled { removed: &unlinked, missing: &missing, kept: &needed },
        )
        .await?;
        tx.commit().await?;
        turn.pacer.yield_if_due()?;
    }
    Ok(())
}

fn oids(entries: &[Entry]) -> Vec<Oid> {
    entries.iter().filter_map(|entry| entry.large_object).collect()
}

/// Removes the entries of these objects, and gives their ids.
fn take_out(entries: &mut Vec<Entry>, oids: &[Oid]) -> Vec<i64> {
    let is_among = |entry: &mut Entry| entry.large_object.is_some_and(|oid| oids.contains(&oid));
    entries.extract_if(.., is_among).map(|entry| entry.id).collect()
}

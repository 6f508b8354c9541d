//! Drops the partitions whose rows are all due.

use lapse_ledger::Patience;
use lapse_planner::statements::expired_partitions;

use super::batch::{Batches, Rows};
use crate::turn::{Chunk, Halt, Place};

/// A partition that is locked, has a bad row or is too large to count in time loses its rows in the usual way.
pub(super) async fn drop_partitions(batches: Batches<'_>, place: Place) -> Result<(), Halt> {
    let Batches { turn, plan, step, .. } = batches;
    let (Some(query), None) = (expired_partitions(plan, step), place.offset) else { return Ok(()) };
    let mut tx = turn.ledger.begin(Patience::Short).await?;
    let names: Vec<(String,)> = turn.values(&Chunk::default()).all(&mut tx, &query).await?;
    tx.commit().await?;
    for (name,) in names {
        match batches.commit(Rows::Partition(&name), None).await {
            Err(halt) if !halt.is_about_rows() => return Err(halt),
            // Starting over might never get past a partition that has to stay.
            _ if turn.pacer.yield_if_due().is_err() => break,
            _ => {}
        }
    }
    Ok(())
}

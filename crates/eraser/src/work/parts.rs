//! Takes several plans in turn until none has anything left. Requests and rehearsals work this way.

use std::sync::Arc;

use lapse_planner::{CleanupOwner, Plan};

use super::orphans;
use crate::rows::{self, Heeding, Verdict};
use crate::turn::{Chunk, Halt, Turn};

/// A plan, with the values that its SQL takes.
pub(crate) struct Part<'a> {
    pub(crate) plan: Plan<'a>,
    pub(crate) chunk: Arc<Chunk>,
}

/// Does all that the parts may, and takes the orphans that they leave. Gives whether a hold keeps some of the rest.
pub(crate) async fn run(
    turn: &Turn<'_>,
    parts: &[Part<'_>],
    owner: CleanupOwner,
) -> Result<bool, Halt> {
    loop {
        for (number, Part { plan, chunk }) in parts.iter().enumerate() {
            turn.journal.set_chunk(chunk.clone());
            rows::until_done(turn, number, || rows::pass(turn, plan)).await?;
        }
        orphans::as_task(turn, owner, parts.len()).await?;
        // In this order, a row that is written meanwhile can't pass for a held one.
        let has_rows = any_unfinished(turn, parts, owner, Heeding::Nothing).await?;
        let has_free_rows = has_rows && any_unfinished(turn, parts, owner, Heeding::Holds).await?;
        turn.journal.note(|at| at.pass.verdicts.clear());
        if !has_free_rows {
            return Ok(has_rows);
        }
        // A later part has freed rows of an earlier one.
        turn.journal.note(|at| at.task = 0);
    }
}

async fn any_unfinished(
    turn: &Turn<'_>,
    parts: &[Part<'_>],
    owner: CleanupOwner,
    heeding: Heeding,
) -> Result<bool, Halt> {
    for part in parts {
        if Verdict::new(turn, &part.plan, &part.chunk).unfinished(heeding).await?.is_some() {
            return Ok(true);
        }
    }
    Ok(orphans::left(turn, owner, &turn.journal.chunk(), heeding).await?.is_some())
}

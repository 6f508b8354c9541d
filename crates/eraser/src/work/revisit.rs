//! Chooses the next subjects of a job. Most of those that were erased long ago have nothing to do, and must cost nothing.

use std::time::Duration;

use lapse_events::SubjectKind::Workspace;
use lapse_ledger::erasures::{self, Candidate, Selection};
use lapse_ledger::{Limits, Tx};
use lapse_planner::statements::named_though_erased;
use lapse_planner::{CleanupOwner, Plan};
use lapse_rulebook::Values;

use super::orphans;
use crate::heirs;
use crate::rows::{Heeding, Verdict};
use crate::turn::{Chunk, Halt, Turn};

const CANDIDATES: usize = 1000;
/// About what it costs to sweep for one erased subject, which is what one query for them all may take.
const SWEEP_OF_ONE: Duration = Duration::from_micros(100);

/// The ids after the checkpoint's last subject, for one chunk. Empty at the end.
pub(super) async fn next(
    turn: &Turn<'_>,
    plan: &Plan<'_>,
    selection: Selection,
) -> Result<Vec<String>, Halt> {
    loop {
        let (after, mut tx) = (turn.journal.checkpoint().pass.last_subject, turn.begin().await?);
        let all = if plan.is_sweep() {
            let named = named(turn, &mut tx, plan, &after).await?;
            erasures::next_to_sweep(&mut tx, selection, named.as_deref(), &after, CANDIDATES as i64)
                .await?
        } else {
            erasures::next(&mut tx, selection, &after, CANDIDATES as i64).await?
        };
        tx.commit().await?;
        let size = plan.subjects_per_chunk() as usize;
        let idle = if size == 1 { pass_idle_workspaces(turn, plan, &all).await? } else { 0 };
        if idle < CANDIDATES {
            return Ok(all.into_iter().skip(idle).take(size).map(|(id, _)| id).collect());
        }
    }
}

/// The next erased subjects whose id some row has. `None` if it is quicker to take them all for the rest of the pass.
async fn named(
    turn: &Turn<'_>,
    tx: &mut Tx,
    plan: &Plan<'_>,
    after: &str,
) -> Result<Option<Vec<String>>, Halt> {
    let Some(query) =
        named_though_erased(plan).filter(|_| !turn.journal.checkpoint().pass.takes_all_erased)
    else {
        return Ok(None);
    };
    let budget = (SWEEP_OF_ONE * erasures::rough_count(tx).await?)
        .clamp(Duration::from_millis(200), Duration::from_secs(20));
    let values = Values { row_id: Some(after), ..Values::default() }.up_to(CANDIDATES).one_off();
    let ask = async |tx: &mut Tx| {
        tx.plan_for_lookups(true).await?;
        values.column::<String>(tx, &query).await
    };
    let named =
        tx.in_savepoint_within(Limits::new(budget, Duration::from_millis(100)), ask).await?;
    let named = named.ok().filter(|ids| ids.len() < CANDIDATES);
    turn.journal.note(|at| at.pass.takes_all_erased = named.is_none());
    Ok(named)
}

/// Each workspace is a chunk of its own, but the question whether there is work can be put to many at once. This moves the
/// checkpoint past the first of them that are erased and have none, and gives their number.
async fn pass_idle_workspaces(
    turn: &Turn<'_>,
    plan: &Plan<'_>,
    all: &[Candidate],
) -> Result<usize, Halt> {
    let erased = Vec::from_iter(
        all.iter().take_while(|(_, is_erased)| *is_erased).map(|(id, _)| id.clone()),
    );
    let (mut idle, mut size) = (0, erased.len());
    while let Some(set) = erased[idle..].chunks(size.max(1)).next() {
        // Whatever fails is met again, and put down to its workspace, when that comes up alone.
        let is_idle = match is_idle(turn, plan, set).await {
            Err(halt) if halt.is_about_rows() => false,
            outcome => outcome?,
        };
        if is_idle {
            idle += set.len();
            turn.journal.note(|at| {
                at.pass.last_subject.clone_from(&erased[idle - 1]);
                at.pass.verdicts.clear();
            });
            turn.pacer.yield_if_due()?;
        } else if set.len() == 1 {
            break;
        } else {
            size = set.len().div_ceil(8);
        }
    }
    Ok(idle)
}

/// A set has work if any of its workspaces would have alone.
async fn is_idle(turn: &Turn<'_>, plan: &Plan<'_>, ids: &[String]) -> Result<bool, Halt> {
    let mut tx = turn.begin().await?;
    if turn.rulebook.fitting(plan.top(), ids)?.len() < ids.len()
        || erasures::any_unsettled(&mut tx, ids).await?
    {
        return Ok(false);
    } else if !plan.is_sweep() {
        heirs::snapshot_subjects(&mut tx, turn.rulebook, Workspace, ids).await?;
    }
    heirs::disputed(&mut tx, turn.rulebook, Workspace, ids).await?;
    tx.commit().await?;
    let set = Chunk::of_subjects(ids.to_vec());
    Ok(Verdict::new(turn, plan, &set).unfinished(Heeding::Holds).await?.is_none()
        && (plan.is_sweep()
            || orphans::left(turn, CleanupOwner::Erasure(Workspace), &set, Heeding::Holds)
                .await?
                .is_none()))
}

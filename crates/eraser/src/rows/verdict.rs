//! Is anything left? The queries here trust no cursor and no count.

use std::mem::take;
use std::time::Instant;

use lapse_ledger::{DbError, Fault, Patience, Tx};
use lapse_planner::statements::StepRows;
use lapse_planner::{Action, Holds, Plan, Step};
use lapse_rulebook::{Error, Scan, Values};

use crate::turn::{Chunk, Halt, Pass, Turn, Waiting};

/// One fruitless pass can be a race with the application. This many are not.
const MOST_FRUITLESS_PASSES: u8 = 3;

/// Which holds a verdict respects.
#[derive(Clone, Copy)]
pub(crate) enum Heeding {
    Holds,
    Nothing,
}

/// Most queries are quick, and share a transaction for as long as a batch may take.
struct Sitting<'a> {
    tx: Tx,
    holds: Holds<'a>,
    began: Instant,
}

pub(crate) struct Verdict<'a> {
    turn: &'a Turn<'a>,
    plan: &'a Plan<'a>,
    values: Values<'a>,
}

impl<'a> Verdict<'a> {
    pub(crate) fn new(turn: &'a Turn, plan: &'a Plan, chunk: &'a Chunk) -> Self {
        Self { turn, plan, values: turn.values(chunk) }
    }

    /// A dataset in which some step would still change a row, if there is one.
    pub(crate) async fn unfinished(&self, heeding: Heeding) -> Result<Option<String>, Halt> {
        let steps = self.first_unfinished(self.plan.steps(), heeding).await?;
        Ok(steps.first().map(|step| self.plan.dataset(step).to_owned()))
    }

    /// Gives the steps from the first that would still change a row. Those before it would not.
    pub(crate) async fn first_unfinished<'s>(
        &self,
        steps: &'s [Step],
        heeding: Heeding,
    ) -> Result<&'s [Step], Halt> {
        let (mut sitting, mut left) = (None, steps);
        while let [step, later @ ..] = left {
            // The application may never stop adding rows to flag, and the ledger protects them anyway.
            if step.action() != Action::Flag && self.has_rows(step, heeding, &mut sitting).await? {
                break;
            }
            left = later;
        }
        if let Some(Sitting { tx, .. }) = sitting {
            tx.commit().await?;
        }
        Ok(left)
    }

    async fn has_rows(
        &self,
        step: &Step,
        heeding: Heeding,
        kept: &mut Option<Sitting<'a>>,
    ) -> Result<bool, Halt> {
        let mut scan = Scan::default();
        while !scan.is_done() {
            let mut sitting = self.sitting(kept.take(), heeding).await?;
            let query = StepRows::new(self.plan, step, &sitting.holds).count();
            match self.values.in_range(scan).count(&mut sitting.tx, &query).await {
                Ok(rows) => {
                    (*kept, scan) = (Some(sitting), scan.past_query(&[], 1));
                    if rows > 0 {
                        return Ok(true);
                    }
                }
                Err(error) if error.fault == Fault::Timeout => {
                    scan = scan.narrowed().ok_or(error)?
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(false)
    }

    async fn sitting(
        &self,
        kept: Option<Sitting<'a>>,
        heeding: Heeding,
    ) -> Result<Sitting<'a>, Halt> {
        match kept {
            Some(kept) if kept.began.elapsed() < self.turn.pacer.pace.batch_time => {
                return Ok(kept);
            }
            Some(Sitting { tx, .. }) => tx.commit().await?,
            None => {}
        }
        let mut tx = self.turn.ledger.begin(Patience::Short).await?;
        let holds = self.turn.rulebook.holds(&mut tx).await?;
        let holds = if let Heeding::Nothing = heeding { holds.lifted() } else { holds };
        Ok(Sitting { tx, holds, began: Instant::now() })
    }
}

/// Whether rows that this pass has left are not going to go.
pub(crate) fn is_last_try(turn: &Turn<'_>) -> bool {
    let at = turn.journal.checkpoint();
    !at.pass.changed && !at.pass.skipped && at.fruitless_passes + 1 >= MOST_FRUITLESS_PASSES
}

/// Moves to the next task if the verdict found nothing, and otherwise to another pass.
pub(crate) async fn end_pass(turn: &Turn<'_>) -> Result<(), Halt> {
    let (Pass { changed, skipped, unfinished, refused, .. }, fruitless) = turn.journal.note(|at| {
        at.is_repeat = at.pass.unfinished.is_some();
        (take(&mut at.pass), take(&mut at.fruitless_passes) + 1)
    });
    match unfinished {
        None => turn.journal.note(|at| at.task += 1),
        Some(_) if changed => {}
        Some(_) if skipped => return Err(Halt::Wait(Waiting::Lock)),
        Some(_) if fruitless < MOST_FRUITLESS_PASSES && refused.is_none() => {
            turn.journal.note(|at| at.fruitless_passes = fruitless)
        }
        Some(dataset) => {
            // A retry, or a replay after the cause is mended, starts with a whole pass.
            turn.journal.commit(turn.begin().await?, |_| {}).await?;
            return Err(match refused {
                Some((_, reason)) => DbError::other(reason).into(),
                None => Error::RowsStay(dataset).into(),
            });
        }
    }
    Ok(())
}

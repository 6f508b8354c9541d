//! Is anything left? The queries here trust no cursor and no count of a pass's.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::mem::take;
use std::time::Instant;

use lapse_ledger::runs::Wait;
use lapse_ledger::{DbError, Fault, Patience, Tx};
use lapse_planner::statements::StepRows;
use lapse_planner::{Action, Holds, Plan, Step};
use lapse_rulebook::{Error, Scan, Values};

use super::extent::{QUICK, narrow};
use crate::turn::{Chunk, Count, Halt, Pass, Turn};

/// One fruitless pass can be a race with the application. This many are not.
const MOST_FRUITLESS_PASSES: u8 = 3;

/// Which holds a verdict respects.
#[derive(Clone, Copy, Hash)]
pub(crate) enum Heeding {
    Holds,
    Nothing,
}

/// Most queries are quick, and share a transaction for as long as a batch may take.
struct SharedTx<'a> {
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
        let (mut shared, mut left) = (None, steps);
        while let [step, later @ ..] = left {
            // The application may never stop adding rows to flag, and the ledger protects them anyway.
            let observer = self.turn.observer;
            if step.action() != Action::Flag
                && observer.is_none_or(|own| own.enter(self.plan, step))
            {
                let rows = self.rows_left(step, heeding, &mut shared).await?;
                if observer.is_some_and(|own| !own.leave(rows)) {
                    return Err(Error::RowsStay(self.plan.dataset(step).to_owned()).into());
                } else if rows > 0 {
                    break;
                }
            }
            left = later;
        }
        if let Some(SharedTx { tx, .. }) = shared {
            tx.commit().await?;
        }
        Ok(left)
    }

    /// After a time-out it counts a part of the table at a time, and stops at the first that has any. What has been slow goes
    /// into the checkpoint, so that the next turn doesn't ask it again.
    async fn rows_left(
        &self,
        step: &Step,
        heeding: Heeding,
        kept: &mut Option<SharedTx<'a>>,
    ) -> Result<i64, Halt> {
        let Self { turn, plan, values } = *self;
        let known = turn.journal.note(|at| at.pass.verdicts.clone());
        let known =
            (!known.is_empty()).then(|| known.get(&self.digest(step, heeding)).copied()).flatten();
        let Count { mut scan, mut rows } = known.unwrap_or_default();
        while rows == 0 && !scan.is_done() {
            let (is_whole, mut shared) =
                (scan == Scan::default(), self.shared_tx(kept.take(), heeding).await?);
            let (query, began) = (StepRows::new(plan, step, &shared.holds).count(), Instant::now());
            let outcome = values.in_range(scan).count(&mut shared.tx, &query).await;
            let was_quick = began.elapsed() < QUICK;
            match outcome {
                Ok(found) => {
                    (*kept, scan, rows) = (Some(shared), scan.past_range(was_quick), found)
                }
                Err(error) if error.fault == Fault::Timeout && turn.retries() => {
                    drop(shared);
                    scan = narrow(turn, plan, step.dataset, scan).await?.ok_or(error)?;
                }
                Err(error) => return Err(error.into()),
            }
            if turn.retries() && !(is_whole && was_quick) {
                turn.journal.note(|at| {
                    at.pass.verdicts.insert(self.digest(step, heeding), Count { scan, rows })
                });
                turn.pacer.yield_if_due()?;
            }
        }
        Ok(rows)
    }

    /// Names a question, whichever holds come and go.
    fn digest(&self, step: &Step, heeding: Heeding) -> u64 {
        let query = StepRows::new(self.plan, step, &self.turn.rulebook.no_holds()).count();
        let mut hasher = DefaultHasher::new();
        (query.to_string(), heeding, self.values.ids, self.values.within).hash(&mut hasher);
        hasher.finish()
    }

    async fn shared_tx(
        &self,
        kept: Option<SharedTx<'a>>,
        heeding: Heeding,
    ) -> Result<SharedTx<'a>, Halt> {
        match kept {
            Some(kept) if kept.began.elapsed() < self.turn.pacer.pace.batch_time => {
                return Ok(kept);
            }
            Some(SharedTx { tx, .. }) => tx.commit().await?,
            None => {}
        }
        let mut tx = self.turn.ledger.begin(Patience::Short).await?;
        let holds = self.turn.rulebook.holds(&mut tx).await?;
        let holds = if let Heeding::Nothing = heeding { holds.lifted() } else { holds };
        Ok(SharedTx { tx, holds, began: Instant::now() })
    }
}

/// Whether rows that this pass has left are not going to go.
pub(crate) fn is_last_try(turn: &Turn<'_>) -> bool {
    let at = turn.journal.checkpoint();
    !at.pass.changed && !at.pass.skipped && at.fruitless_passes + 1 >= MOST_FRUITLESS_PASSES
}

/// The loop of passes. If the run is at the task with this number, repeats its pass until the verdict finds nothing left.
pub(crate) async fn until_done<Done>(
    turn: &Turn<'_>,
    task: usize,
    pass: impl Fn() -> Done,
) -> Result<(), Halt>
where
    Done: Future<Output = Result<(), Halt>>,
{
    while turn.journal.checkpoint().task == task {
        pass().await?;
        end_pass(turn).await?;
    }
    Ok(())
}

/// Moves to the next task if the verdict found nothing, and otherwise to another pass.
async fn end_pass(turn: &Turn<'_>) -> Result<(), Halt> {
    let (Pass { changed, skipped, unfinished, unfinished_for, refusal, .. }, fruitless) =
        turn.journal.note(|at| {
            at.is_repeat = at.pass.unfinished.is_some();
            // Passes that only meet a lock could go on for ever, and are no progress.
            if at.is_repeat && (at.pass.changed || !at.pass.skipped) {
                at.furthest = Default::default();
            }
            (take(&mut at.pass), take(&mut at.fruitless_passes) + 1)
        });
    match unfinished {
        None => turn.journal.note(|at| at.task += 1),
        Some(_) if changed => {}
        Some(dataset) if skipped => {
            let whose = if unfinished_for.is_empty() {
                String::new()
            } else {
                format!(" for {}", unfinished_for.join(", "))
            };
            let words = format!("rows of `{dataset}` are locked{whose}");
            turn.journal.note(|at| at.locked = at.locked.take().or(Some((at.task, words))));
            return Err(Halt::Wait(Wait::Lock));
        }
        Some(_) if fruitless < MOST_FRUITLESS_PASSES && refusal.is_none() => {
            turn.journal.note(|at| at.fruitless_passes = fruitless)
        }
        Some(dataset) => {
            // A retry, or a replay after the cause is fixed, starts with a whole pass.
            turn.journal.commit(turn.begin().await?, |_| {}).await?;
            return Err(match refusal {
                Some(reason) => DbError::other(reason).into(),
                None => Error::RowsStay(dataset).into(),
            });
        }
    }
    Ok(())
}

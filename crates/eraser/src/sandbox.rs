//! Erases one subject's rows in a sandbox, with the workers' own passes and batches.

use chrono::{DateTime, Utc};
use lapse_ledger::Sandbox;
use lapse_ledger::barrier::Barrier;
use lapse_ledger::runs::{self, Wait, Work};
use lapse_ledger::subjects::SubjectId;
use lapse_planner::{CleanupOwner, Task};
use lapse_rulebook::{Error, Rulebook};
use lapse_stores::Stores;
use tokio_util::sync::CancellationToken;

use crate::turn::{Balance, Checkpoint, Chunk, Gate, Halt, Journal, Pace, Pacer, Throttle, Turn};
pub use crate::turn::{Observer, Obstacle};
use crate::work::parts::{self, Part};

/// A sandbox has one connection.
const PACE: Pace = Pace { lanes: 1, batch_rows: 10_000, ..Pace::FULL };

/// Revokes, and then erases. It goes on past a step that fails, so that one rehearsal shows them all.
pub async fn erase(
    sandbox: &Sandbox,
    rulebook: &Rulebook,
    subject: &SubjectId,
    now: DateTime<Utc>,
    observer: &dyn Observer,
) -> Result<(), Error> {
    let chunk = Chunk::of_subjects(subject.ids().to_vec());
    let part = |task| Ok::<_, Error>(Part { plan: rulebook.plan(&task)?, chunk: chunk.clone() });
    let parts = [part(Task::Revoke(subject.kind))?, part(Task::Erase(subject.kind))?];

    let ledger = sandbox.ledger();
    let record = runs::Turn::unrecorded(Work::Erase { subject: subject.clone() }, now);
    let barrier = Barrier::new(ledger.clone());
    let throttle = Throttle::new(PACE);
    let never_stopped = CancellationToken::new();
    let turn = Turn {
        record: &record,
        rulebook,
        ledger,
        stores: &Stores::default(),
        gate: Gate::new(ledger, &barrier, rulebook, &record),
        journal: Journal::open(&record, rulebook.version),
        pacer: Pacer::new(&throttle, &never_stopped).without_deadline(),
        balance: Balance::new(None),
        observer: Some(observer),
    };
    while let Err(halt) = parts::run(&turn, &parts, CleanupOwner::Rehearsal(subject.kind)).await {
        observer.give_up(match halt {
            Halt::Wait(Wait::Lock) => Obstacle::Locked,
            Halt::Failed(error) if !matches!(error, Error::RowsStay(_)) => Obstacle::Failed(error),
            _ => Obstacle::RowsStay,
        })?;
        turn.journal.note(|at| *at = Checkpoint::default());
    }
    Ok(())
}

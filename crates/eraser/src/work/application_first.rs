//! Has the `first` participants delete a subject before Lapse takes any of its rows.

use lapse_events::SubjectKind;
use lapse_ledger::erasures::{self, Outcome};
use lapse_ledger::participants::{self, Standing};
use lapse_ledger::runs::{self, Wake, Work};
use lapse_ledger::stops::Cause;
use lapse_ledger::subjects::SubjectId;
use lapse_planner::Task;
use lapse_planner::statements::{forget_notes_in_reach, note_all_below};
use lapse_rulebook::Values;

use super::stopping::stop;
use crate::elsewhere::pins;
use crate::heirs::{self, ACCOUNTS_PER_ROUND};
use crate::notes;
use crate::turn::{Halt, Turn};

/// Gives those of the subjects whose rows have to wait.
pub(super) async fn waiting(
    turn: &Turn<'_>,
    kind: SubjectKind,
    all: Vec<Standing>,
) -> Result<Vec<String>, Halt> {
    let mut waiting = Vec::new();
    for subject in all {
        let waits = match advance(turn, kind, &subject).await {
            Ok(waits) => waits,
            Err(halt) => {
                let (reason, mut tx) = (halt.refusal(None).ok_or(halt)?, turn.begin().await?);
                let subject = SubjectId { kind, id: subject.id.clone() };
                stop(turn, &mut tx, subject, Cause::Rows, &reason).await?;
                tx.commit().await.map(|()| true)?
            }
        };
        waiting.extend(waits.then_some(subject.id));
    }
    Ok(waiting)
}

/// True if the subject has to wait.
async fn advance(turn: &Turn<'_>, kind: SubjectKind, subject: &Standing) -> Result<bool, Halt> {
    let (rulebook, ids) = (turn.rulebook, std::slice::from_ref(&subject.id));
    let (plan, holds) =
        (rulebook.plan_around_unknown_keys(&Task::Erase(kind))?, rulebook.no_holds());
    let mut tx = turn.begin().await?;
    let values = Values::new(tx.now().await?, ids);
    // With its row gone or another's, it can't be told whether a hold covers the rest. It is asked afterwards, as any participant is.
    let has_row = heirs::notice(&mut tx, rulebook, kind, ids).await?.iter().any(|row| !row.is_heir);
    if subject.is_confirmed || !subject.is_enlisted && !has_row {
        for statement in forget_notes_in_reach(&plan, &holds).iter().filter(|_| has_row) {
            values.execute(&mut tx, statement).await?;
        }
        return Ok(tx.commit().await.map(|()| false)?);
    }
    tx.commit().await?;
    if is_deferred(turn, kind, subject).await? {
        return Ok(true);
    }

    let mut tx = turn.begin().await?;
    if !subject.is_enlisted {
        for accounts in heirs::accounts_of(&mut tx, &plan, &holds, values, false)
            .await?
            .chunks(ACCOUNTS_PER_ROUND)
        {
            heirs::enlist(&mut tx, rulebook, &subject.id, accounts).await?;
        }
        heirs::snapshot_subjects(&mut tx, rulebook, kind, ids).await?;
        notes::before_first_write(&mut tx, rulebook, kind, ids).await?;
        for statement in note_all_below(&plan, &holds) {
            values.execute(&mut tx, &statement).await?;
        }
    }
    participants::enlist(&mut tx, kind, ids, &rulebook.policy.first_participants_for(kind)).await?;
    runs::wake(&mut tx, Wake::Work(&Work::Remind)).await?;
    tx.commit().await?;
    turn.journal.advance();
    Ok(true)
}

/// Records whether a hold keeps the participants from being asked.
async fn is_deferred(turn: &Turn<'_>, kind: SubjectKind, subject: &Standing) -> Result<bool, Halt> {
    let (ids, mut tx) = (vec![subject.id.clone()], turn.gate.begin_concluding().await?);
    let dataset = &turn.rulebook.root(kind)?.dataset;
    let is_held = participants::are_copies_held(&mut tx, kind, dataset, &subject.id).await?
        || !pins::among(turn, &mut tx, kind, &ids).await?.is_empty();
    let outcome = match is_held {
        true => Outcome { deferred: ids, ..Outcome::default() },
        false => Outcome { waiting: ids, ..Outcome::default() },
    };
    erasures::conclude(&mut tx, kind, &outcome, turn.rulebook.version).await?;
    Ok(tx.commit().await.map(|()| is_held)?)
}

//! Chooses the subjects that are worked on together, and splits them when the database refuses a change.

use std::sync::Arc;

use futures_util::FutureExt;
use lapse_events::SubjectKind;
use lapse_ledger::erasures::{self, Selection};
use lapse_ledger::runs::{self, Wait, Work};
use lapse_ledger::stops::{self, Cause};
use lapse_ledger::subjects::SubjectId;
use lapse_ledger::{Tx, heirs, participants, parts, taken};
use lapse_planner::{CleanupOwner, Plan};

use super::stopping::stop;
use super::{application_first, last_look, revisit};
use crate::brake;
use crate::turn::{Checkpoint, Chunk, Halt, Place, SessionCursor, Turn};

const WORKSPACES_PER_ROUND: i64 = 100;

/// Starts the next chunk, after which its subjects can't be cancelled. False if there is none.
pub(super) async fn choose(
    turn: &Turn<'_>,
    plan: &Plan<'_>,
    kind: SubjectKind,
) -> Result<bool, Halt> {
    turn.pacer.yield_if_due()?;
    let mut later = turn.journal.chunk().later.clone();
    if let Some(subjects) = later.take(usize::MAX) {
        let chunk = Chunk { subjects, later, ..Chunk::default() };
        return start(turn, turn.begin().await?, chunk, None).await;
    }
    let selection = selection(turn, kind);
    let is_first = turn.journal.checkpoint().pass.last_subject.is_empty();
    let candidates = match &*turn.record.work {
        Work::Erase { .. } | Work::Resume { id: Some(_), .. } | Work::Part { .. } if !is_first => {
            Vec::new()
        }
        Work::Resume { id: Some(id), .. } | Work::Part { workspace: id, .. } => vec![id.clone()],
        Work::Erase { .. } => {
            let mut tx = turn.begin().await?;
            let ids = runs::subjects_of(&mut tx, turn.record.id).await?;
            tx.commit().await.map(|()| ids)?
        }
        _ => revisit::next(turn, plan, selection).boxed().await?,
    };
    let Some(last) = candidates.last() else { return Ok(false) };

    let mut candidates = last_look::take(turn, kind, &candidates).boxed().await?;
    // A cancellation that the broker has confirmed by now must win.
    turn.gate.forget_clearance();
    let mut tx = turn.gate.begin_fenced().await?;
    if kind == SubjectKind::Workspace
        && parts::any_open(&mut tx, turn.record.id, &candidates).await?
    {
        return Err(Halt::Wait(Wait::Parts));
    }
    let dataset = &turn.rulebook.root(kind)?.dataset;
    while !brake::admit_due(&mut tx, turn.rulebook, selection, &candidates).await? {
        Tx::from(tx).commit().await?;
        turn.journal.advance();
        turn.pacer.yield_if_due()?;
        tx = turn.gate.begin_fenced().await?;
    }
    let mut begun = erasures::begin(&mut tx, selection, dataset, &candidates).await?;
    let (mut tx, first) = (Tx::from(tx), turn.rulebook.policy.first_participants_for(kind));
    let standings = participants::standings(&mut tx, kind, &begun, &first).await?;
    if !standings.is_empty() {
        tx.commit().await?;
        let waiting = application_first::waiting(turn, kind, standings).boxed().await?;
        begun.retain(|id| !waiting.contains(id));
        candidates.retain(|id| !waiting.contains(id));
        tx = turn.begin().await?;
    }
    if kind == SubjectKind::Account
        && plan.is_sweep()
        && turn.rulebook.policy.has_first_participant()
    {
        let waiting = taken::awaiting_first(&mut tx, &candidates).await?;
        candidates.retain(|id| !waiting.contains(id));
    }
    let chunk = match plan.is_sweep() {
        // A sweep's own SQL leaves out those whose erasure has not begun.
        true => {
            Chunk { subjects: turn.rulebook.fitting(dataset, &candidates)?, ..Chunk::default() }
        }
        false => findable(turn, &mut tx, kind, begun).await?,
    };
    start(turn, tx, chunk, Some(last)).await
}

fn selection(turn: &Turn<'_>, kind: SubjectKind) -> Selection {
    let only_interrupted = matches!(*turn.record.work, Work::Resume { .. });
    Selection {
        kind,
        as_of: turn.record.started_at,
        only_interrupted,
        spares_erased: turn.rulebook.has_new_links(),
    }
}

/// Gives each workspace whose erasure was interrupted a run of its own.
pub(crate) async fn resume_each_workspace(turn: &Turn<'_>) -> Result<(), Halt> {
    let kind = SubjectKind::Workspace;
    loop {
        let (after, mut tx) = (turn.journal.checkpoint().pass.last_subject, turn.begin().await?);
        let all =
            erasures::next(&mut tx, selection(turn, kind), &after, WORKSPACES_PER_ROUND).await?;
        let Some((last, _)) = all.last() else { return Ok(tx.commit().await?) };
        for (id, _) in &all {
            runs::create_unless_pending(&mut tx, &Work::Resume { kind, id: Some(id.clone()) })
                .await?;
        }
        turn.journal.commit(tx, |at| at.pass.last_subject.clone_from(last)).await?;
        turn.pacer.yield_if_due()?;
    }
}

async fn start(turn: &Turn<'_>, tx: Tx, chunk: Chunk, last: Option<&String>) -> Result<bool, Halt> {
    turn.journal.set_chunk(Arc::new(chunk));
    let progress = |at: &mut Checkpoint| {
        last.into_iter().for_each(|last| at.pass.last_subject.clone_from(last));
        (at.sessions, at.pass.place) = (SessionCursor::default(), Some(Place::default()));
        at.pass.batch_rows = None;
        at.pass.verdicts.clear();
    };
    turn.journal.commit(tx, progress).await.map(|()| true)
}

/// After a change of key, finding no row for an id doesn't show that the subject has none.
async fn findable(
    turn: &Turn<'_>,
    tx: &mut Tx,
    kind: SubjectKind,
    mut ids: Vec<String>,
) -> Result<Chunk, Halt> {
    let (rulebook, dataset) = (turn.rulebook, &turn.rulebook.root(kind)?.dataset);
    let (key, mut lost) = (rulebook.key(dataset)?, stops::among(tx, kind, &ids, Cause::Id).await?);
    let misfits = Vec::from_iter(ids.extract_if(.., |id| !key.fits(id)));
    if misfits.is_empty() && lost.is_empty() {
        return Ok(Chunk { subjects: ids, ..Chunk::default() });
    }
    let found = rulebook.existing(tx, dataset, &lost).await?;
    stops::clear(tx, kind, &found, Cause::Id).await?;
    lost.retain(|id| !found.contains(id));
    ids.retain(|id| !lost.contains(id));
    let rowless = heirs::gone(tx, kind, &misfits).await?;
    for id in misfits.into_iter().filter(|id| !rowless.contains(id)) {
        stops::raise(tx, &SubjectId { kind, id }, Cause::Id, stops::LOST_ID, None).await?;
    }
    Ok(Chunk { subjects: ids, rowless, ..Chunk::default() })
}

/// Splits the chunk, or stops its one subject. Fails again with a halt that can't lie in some subjects' rows.
pub(super) async fn isolate(
    turn: &Turn<'_>,
    plan: &Plan<'_>,
    kind: SubjectKind,
    cause: Cause<'_>,
    halt: Halt,
) -> Result<(), Halt> {
    let follow_up = turn.journal.place().and_then(|place| place.follow_up);
    let follow_up = follow_up
        .and_then(|dataset| turn.rulebook.follow_up(dataset, CleanupOwner::Erasure(kind)).ok());
    let plan = follow_up.as_ref().unwrap_or(plan);
    let step = turn.journal.place().and_then(|place| plan.steps().get(place.step));
    let Some(reason) = halt.refusal(step.map(|step| plan.table(step))) else { return Err(halt) };
    let (mut chunk, mut tx) = (Chunk::clone(&turn.journal.chunk()), turn.begin().await?);
    let suspects = turn.journal.note(|at| std::mem::take(&mut at.pass.suspects));
    if chunk.subjects.is_empty() {
        return Err(halt);
    } else if let Some(id) = chunk.later.split(chunk.subjects.clone(), |id| suspects.contains(id)) {
        stop(turn, &mut tx, SubjectId { kind, id }, cause, &reason).await?;
    }
    turn.journal.set_chunk(Arc::new(chunk));
    turn.journal.commit(tx, |at| at.pass.place = None).await
}

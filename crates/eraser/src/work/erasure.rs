//! A pass that erases the accounts, or the workspaces, whose grace has ended.

use lapse_events::SubjectKind;
use lapse_ledger::erasures::{self, Outcome, Selection};
use lapse_ledger::runs::{self, Work};
use lapse_ledger::{handover, participants};
use lapse_planner::Plan;

use crate::elsewhere::{objects, sessions};
use crate::rows::{self, Heeding, Verdict};
use crate::telemetry;
use crate::turn::{Checkpoint, Chunk, Halt, Place, SessionCursor, Turn};

pub(crate) async fn pass(turn: &Turn<'_>, plan: &Plan<'_>, kind: SubjectKind) -> Result<(), Halt> {
    while turn.journal.place().is_some() || choose_subjects(turn, plan, kind).await? {
        rows::run_steps(turn, plan).await?;
        revoke_chunks_sessions(turn, kind).await?;
        conclude_chunk(turn, plan, kind).await?;
    }
    Ok(())
}

/// Takes a part of what an erasure would, and so concludes none.
pub(crate) async fn sweep(turn: &Turn<'_>, plan: &Plan<'_>, kind: SubjectKind) -> Result<(), Halt> {
    if plan.steps().is_empty() {
        return Ok(());
    }
    while turn.journal.place().is_some() || choose_subjects(turn, plan, kind).await? {
        rows::run_steps(turn, plan).await?;
        let left =
            Verdict::new(turn, plan, &turn.journal.chunk()).unfinished(Heeding::Holds).await?;
        turn.journal.note(|at| {
            (at.pass.unfinished, at.pass.place) = (left.or(at.pass.unfinished.take()), None)
        });
    }
    Ok(())
}

/// Starts the next chunk, after which its subjects can't be cancelled. False if there is none.
async fn choose_subjects(
    turn: &Turn<'_>,
    plan: &Plan<'_>,
    kind: SubjectKind,
) -> Result<bool, Halt> {
    turn.pacer.yield_if_due()?;
    let only_interrupted = matches!(*turn.record.work, Work::Resume { .. });
    let selection = Selection { kind, as_of: turn.record.started_at, only_interrupted };
    let mut tx = turn.begin().await?;
    let (after, limit) = (&turn.journal.checkpoint().pass.last_subject, plan.subjects_per_chunk());
    let candidates = match &*turn.record.work {
        Work::Erase { subject } => Vec::from_iter(after.is_empty().then(|| subject.id.clone())),
        _ if plan.is_sweep() => erasures::next_to_sweep(&mut tx, selection, after, limit).await?,
        _ => erasures::next(&mut tx, selection, after, limit).await?,
    };
    tx.commit().await?;
    let Some(last) = candidates.last() else { return Ok(false) };

    // A cancellation that the broker has confirmed by now must win.
    turn.gate.forget_clearance();
    let (mut tx, _permit) = turn.gate.begin_for(plan).await?;
    let dataset = &turn.rulebook.root(kind)?.dataset;
    let begun = erasures::begin(&mut tx, selection, dataset, &candidates).await?;
    // A sweep's own SQL leaves out those whose erasure has not begun.
    let subjects = if plan.is_sweep() { candidates.clone() } else { begun };
    turn.journal.set_chunk(Chunk::of_subjects(subjects));
    let progress = |at: &mut Checkpoint| {
        at.pass.last_subject.clone_from(last);
        (at.sessions, at.pass.place) = (SessionCursor::default(), Some(Place::default()));
    };
    turn.journal.commit(tx, progress).await.map(|()| true)
}

/// The request revoked them already, but a restore or a new policy may have brought more.
async fn revoke_chunks_sessions(turn: &Turn<'_>, kind: SubjectKind) -> Result<(), Halt> {
    if turn.rulebook.policy.redis.is_empty() {
        return Ok(());
    }
    let mut tx = turn.begin().await?;
    let ids = erasures::under_way(&mut tx, kind, &turn.journal.chunk().subjects).await?;
    tx.commit().await?;
    let owners: Vec<_> = ids.iter().map(|id| sessions::owner(kind, id)).collect();
    sessions::revoke(turn, &owners, None).await
}

/// Sees to what subjects whose rows have gone still have elsewhere.
async fn hand_over(turn: &Turn<'_>, kind: SubjectKind, ids: &[String]) -> Result<(), Halt> {
    let root = turn.rulebook.root(kind)?;
    let prefixes: Vec<_> = ids.iter().filter_map(|id| root.prefix_of(id)).collect();
    let mut tx = turn.gate.begin_concluding().await?;
    handover::begin(&mut tx, (kind, &root.dataset), ids, &prefixes, turn.record.id).await?;
    participants::enlist(&mut tx, kind, ids, &turn.rulebook.policy.participants_for(kind)).await?;
    tx.commit().await?;
    match objects::clear(turn).await {
        // What there is no time for, a run of its own takes.
        Err(Halt::Wait(_)) => Ok(()),
        outcome => outcome,
    }
}

/// Asks about all the subjects at once, and halves any set in which something is left.
async fn conclude_chunk(turn: &Turn<'_>, plan: &Plan<'_>, kind: SubjectKind) -> Result<(), Halt> {
    let (chunk, mut outcome, mut unfinished) = (turn.journal.chunk(), Outcome::default(), None);
    // A step that has no rows for a set has none for its halves.
    let (mut sets, mut halt) = (vec![(&chunk.subjects[..], plan.steps())], Ok(()));
    while let Some((subjects, steps)) = sets.pop() {
        let set = Chunk::of_subjects(subjects.to_vec());
        let verdict = Verdict::new(turn, plan, &set);
        let steps = verdict.first_unfinished(steps, Heeding::Nothing).await?;
        if steps.is_empty() {
            outcome.erased.extend_from_slice(subjects);
        } else if subjects.len() > 1 {
            let (first, second) = subjects.split_at(subjects.len() / 2);
            sets.extend([(second, steps), (first, steps)]);
            continue;
        } else if let [step, ..] = verdict.first_unfinished(steps, Heeding::Holds).await? {
            unfinished = Some(plan.dataset(step).to_owned());
        } else {
            outcome.deferred.extend_from_slice(subjects);
        }
        halt = turn.pacer.yield_if_due();
        if halt.is_err() {
            break;
        }
    }

    hand_over(turn, kind, &outcome.erased).await?;
    let mut tx = turn.gate.begin_concluding().await?;
    let dataset = &turn.rulebook.root(kind)?.dataset;
    let waiting = handover::waiting(&mut tx, kind, dataset, &outcome.erased).await?;
    for (id, is_held) in waiting {
        outcome.erased.retain(|erased| *erased != id);
        if is_held { &mut outcome.deferred } else { &mut outcome.waiting }.push(id);
    }
    outcome.shells = turn.rulebook.existing(&mut tx, dataset, &outcome.erased).await?;
    let traces = erasures::requests_traces(&mut tx, kind, &outcome.erased).await?;
    erasures::conclude(&mut tx, kind, &outcome, turn.rulebook.version).await?;
    if !outcome.waiting.is_empty() {
        runs::revive(&mut tx, &Work::Objects).await?;
        runs::revive(&mut tx, &Work::Remind).await?;
    }
    if !sets.is_empty() {
        // The next turn asks about the rest.
        turn.journal
            .set_chunk(Chunk::of_subjects(sets.iter().flat_map(|(ids, _)| ids.to_vec()).collect()));
    }
    let progress = |at: &mut Checkpoint| {
        at.pass.unfinished = unfinished.clone().or(at.pass.unfinished.take());
        at.pass.place = at.pass.place.filter(|_| !sets.is_empty());
    };
    turn.journal.commit(tx, progress).await?;
    traces.into_iter().for_each(|(id, request)| telemetry::note_erasure(kind, &id, request));
    halt
}

//! Decides how each subject of a chunk has ended, and hands over what it has outside the database.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use lapse_events::SubjectKind;
use lapse_ledger::erasures::{self, Outcome};
use lapse_ledger::runs::{self, Wake, Work};
use lapse_ledger::stops::{self, Cause};
use lapse_ledger::subjects::SubjectId;
use lapse_ledger::{Tx, handover, heirs, participants, searches, taken};
use lapse_planner::{CleanupOwner, Plan};
use lapse_rulebook::{Error, Values};

use super::orphans;
use super::stopping::stop;
use crate::elsewhere::{objects, pins};
use crate::heirs::{ACCOUNTS_PER_ROUND, disputed, let_go_of_moved, record_shells};
use crate::rows::{self, Heeding, Verdict};
use crate::telemetry;
use crate::turn::{Checkpoint, Chunk, Halt, Place, Turn};

/// After a longer search than this the links are asked again, since the application may have written more.
const VERDICT_LASTS: Duration = Duration::from_secs(1);
/// Of the subjects that a lock keeps waiting, `lapse status` names so many.
const MOST_NAMED: usize = 10;

/// Calls the subjects erased whose search has found nothing.
pub(super) async fn conclude_searched(
    turn: &Turn<'_>,
    plan: &Plan<'_>,
    reuse_aware: &Plan<'_>,
    kind: SubjectKind,
) -> Result<(), Halt> {
    // A workspace waits for its accounts.
    for own in
        [SubjectKind::Account].into_iter().chain((kind != SubjectKind::Account).then_some(kind))
    {
        let limit = if own == kind { plan.subjects_per_chunk() } else { ACCOUNTS_PER_ROUND as i64 };
        loop {
            let mut tx = turn.begin().await?;
            let next =
                searches::searched(&mut tx, turn.record.id, own, limit, VERDICT_LASTS).await?;
            tx.commit().await?;
            let is_fresh = own != kind || next.iter().all(|(_, is_fresh)| *is_fresh);
            let mut ids = Vec::from_iter(next.into_iter().map(|(id, _)| id));
            if ids.is_empty() {
                break;
            } else if is_fresh {
                let (mut tx, traces) =
                    record(turn, own, Outcome { erased: ids.clone(), ..Outcome::default() })
                        .await?;
                searches::forget(&mut tx, turn.record.id, own, &ids).await?;
                turn.journal.commit(tx, |_| {}).await?;
                traces
                    .into_iter()
                    .for_each(|(id, request)| telemetry::note_erasure(own, &id, request));
            } else {
                let subjects = turn.rulebook.fitting(plan.top(), &ids)?;
                let rowless = Vec::from_iter(ids.extract_if(.., |id| !subjects.contains(id)));
                turn.journal.set_chunk(Arc::new(Chunk { subjects, rowless, ..Chunk::default() }));
                turn.journal.note(|at| {
                    at.pass.place = Some(Place { step: plan.steps().len(), ..Place::default() })
                });
                conclude_chunk(turn, plan, reuse_aware, kind).await?;
            }
            turn.pacer.yield_if_due()?;
        }
    }
    Ok(())
}

/// Asks about all the subjects at once, and halves any set in which something is left. `reuse_aware`
/// tells a subject from its heir.
pub(super) async fn conclude_chunk(
    turn: &Turn<'_>,
    plan: &Plan<'_>,
    reuse_aware: &Plan<'_>,
    kind: SubjectKind,
) -> Result<(), Halt> {
    let (chunk, mut unfinished) = (turn.journal.chunk(), Vec::new());
    let mut outcome = Outcome { erased: chunk.rowless.clone(), ..Outcome::default() };
    // A step that has no rows for a set has none for its halves.
    let (mut sets, mut halt) = (vec![(&chunk.subjects[..], plan.steps())], Ok(()));
    while let Some((subjects, steps)) = sets.pop() {
        let set = Chunk::of_subjects(subjects.to_vec());
        let steps =
            Verdict::new(turn, plan, &set).first_unfinished(steps, Heeding::Nothing).await?;
        let orphans_left =
            async |heeding| orphans::left(turn, CleanupOwner::Erasure(kind), &set, heeding).await;
        let has_orphans = orphans_left(Heeding::Nothing).await?.is_some();
        if subjects.len() > 1 && (has_orphans || !steps.is_empty()) {
            let (first, second) = subjects.split_at(subjects.len() / 2);
            sets.extend([(second, steps), (first, steps)]);
            continue;
        }
        // This is asked before and after the verdict, since a hold may end or begin in between.
        let is_unpinned =
            async || Ok::<_, Halt>(!has_orphans && pins::is_unpinned(turn, kind, subjects).await?);
        let was_unpinned = !steps.is_empty() && is_unpinned().await?;
        let verdict = Verdict::new(turn, reuse_aware, &set);
        let steps = verdict.first_unfinished(steps, Heeding::Nothing).await?;
        if steps.is_empty() && !has_orphans {
            outcome.erased.extend_from_slice(subjects);
        } else if let [step, ..] = verdict.first_unfinished(steps, Heeding::Holds).await? {
            let left = (plan.dataset(step).to_owned(), plan.table(step));
            unfinished.extend(subjects.iter().map(|id| (id.clone(), left.clone())));
        } else if let Some(left) = orphans_left(Heeding::Holds).await? {
            unfinished.extend(subjects.iter().map(|id| (id.clone(), left.clone())));
        } else if was_unpinned && is_unpinned().await? {
            outcome.erased.extend_from_slice(subjects);
        } else {
            outcome.deferred.extend_from_slice(subjects);
        }
        halt = turn.pacer.yield_if_due();
        if halt.is_err() {
            break;
        }
    }

    if kind == SubjectKind::Workspace {
        conclude_accounts(turn, plan, &outcome.erased, false).await?;
        conclude_accounts(turn, plan, &outcome.deferred, true).await?;
    }
    let (mut tx, traces) = conclude(turn, kind, outcome).await?;
    let open = HashSet::<&String>::from_iter(sets.iter().flat_map(|(ids, _)| *ids));
    let asked = Vec::from_iter(
        chunk.subjects.iter().chain(&chunk.rowless).filter(|id| !open.contains(id)).cloned(),
    );
    searches::forget(&mut tx, turn.record.id, kind, &asked).await?;
    for (id, (dataset, table)) in unfinished.extract_if(.., |_| rows::is_last_try(turn)) {
        let reason = Halt::from(Error::RowsStay(dataset)).refusal(Some(table)).unwrap_or_default();
        stop(turn, &mut tx, SubjectId { kind, id }, Cause::Rows, &reason).await?;
    }
    if !sets.is_empty() {
        // The next turn asks about the rest.
        let subjects = sets.iter().flat_map(|(ids, _)| ids.to_vec()).collect();
        turn.journal.set_chunk(Arc::new(Chunk {
            subjects,
            later: chunk.later.clone(),
            ..Chunk::default()
        }));
    }
    let names = Vec::from_iter(unfinished.iter().map(|(id, _)| format!("{kind} {id}")));
    let unfinished = unfinished.first().map(|(_, (dataset, _))| dataset.clone());
    let progress = |at: &mut Checkpoint| {
        at.pass.unfinished = unfinished.clone().or(at.pass.unfinished.take());
        at.pass.unfinished_for.extend_from_slice(&names);
        at.pass.unfinished_for.truncate(MOST_NAMED);
        at.pass.place = at.pass.place.filter(|_| !sets.is_empty());
        at.pass.verdicts.clear();
    };
    turn.journal.commit(tx, progress).await?;
    traces.into_iter().for_each(|(id, request)| telemetry::note_erasure(kind, &id, request));
    halt
}

/// The accounts that a workspace takes have no verdict of their own: the workspace's covers their rows.
async fn conclude_accounts(
    turn: &Turn<'_>,
    plan: &Plan<'_>,
    workspaces: &[String],
    only_gone: bool,
) -> Result<(), Halt> {
    for workspace in workspaces {
        loop {
            let (chunk, mut tx) = (turn.journal.chunk(), turn.begin().await?);
            let_go_of_moved(&mut tx, turn.rulebook, plan, turn.values(&chunk), workspace).await?;
            let erased =
                taken::awaiting(&mut tx, workspace, only_gone, Some(ACCOUNTS_PER_ROUND as i64))
                    .await?;
            tx.commit().await?;
            if erased.is_empty() {
                break;
            }
            let outcome = Outcome { erased, ..Outcome::default() };
            conclude(turn, SubjectKind::Account, outcome).await?.0.commit().await?;
            turn.journal.advance();
            turn.pacer.yield_if_due()?;
        }
    }
    Ok(())
}

/// Gives the transaction that records the outcome, and the subjects that it erases with their requests' traces.
async fn conclude(
    turn: &Turn<'_>,
    kind: SubjectKind,
    outcome: Outcome,
) -> Result<(Tx, Vec<(String, Option<String>)>), Halt> {
    hand_over(turn, kind, &outcome.erased).await?;
    record(turn, kind, outcome).await
}

/// Of the subjects whose rows have gone, only those are erased that wait for nothing and have been searched for.
async fn record(
    turn: &Turn<'_>,
    kind: SubjectKind,
    mut outcome: Outcome,
) -> Result<(Tx, Vec<(String, Option<String>)>), Halt> {
    let mut tx = turn.gate.begin_concluding().await?;
    let dataset = &turn.rulebook.root(kind)?.dataset;
    for (id, is_held) in
        handover::waiting(&mut tx, kind, dataset, &outcome.erased, turn.record.id).await?
    {
        outcome.erased.retain(|erased| *erased != id);
        if is_held { &mut outcome.deferred } else { &mut outcome.waiting }.push(id);
    }
    let mut ready = std::mem::take(&mut outcome.erased);
    // The verdict passes over rows that could be a new owner's, so it doesn't show that none are left.
    let mut in_doubt = disputed(&mut tx, turn.rulebook, kind, &ready).await?;
    in_doubt.extend(stops::among(&mut tx, kind, &ready, Cause::Sessions).await?);
    ready.retain(|id| !in_doubt.contains(id));
    outcome.erased = searches::pass_or_queue(&mut tx, turn.record.id, kind, &ready).await?;
    let passed = HashSet::<&String>::from_iter(&outcome.erased);
    outcome.unsearched =
        ready.into_iter().filter(|id| !passed.contains(id)).chain(in_doubt).collect();
    outcome.shells = turn.rulebook.existing(&mut tx, dataset, &outcome.erased).await?;
    for statement in turn.rulebook.unchecked_model().forget_disabled_values(kind) {
        Values::of_ids(&outcome.shells).execute(&mut tx, &statement).await?;
    }
    let traces = erasures::requests_traces(&mut tx, kind, &outcome.erased).await?;
    erasures::conclude(&mut tx, kind, &outcome, turn.rulebook.version).await?;
    if !traces.is_empty() {
        turn.journal.advance();
    }
    if !outcome.waiting.is_empty() {
        runs::wake(&mut tx, Wake::Work(&Work::Objects)).await?;
        runs::wake(&mut tx, Wake::Work(&Work::Remind)).await?;
    }
    Ok((tx, traces))
}

/// For subjects whose rows have gone: queues their folders, enlists their participants, and tries their objects.
async fn hand_over(turn: &Turn<'_>, kind: SubjectKind, ids: &[String]) -> Result<(), Halt> {
    let (root, mut tx) = (turn.rulebook.root(kind)?, turn.gate.begin_concluding().await?);
    let (owners, spellings): (Vec<_>, Vec<_>) =
        heirs::spellings(&mut tx, kind, ids).await?.into_iter().unzip();
    let prefixes: Vec<_> = spellings.iter().filter_map(|id| root.prefix_of(id)).collect();
    handover::begin(&mut tx, kind, &root.dataset, &owners, &prefixes, turn.record.id).await?;
    participants::enlist(&mut tx, kind, ids, &turn.rulebook.policy.participants_for(kind)).await?;
    record_shells(&mut tx, turn.rulebook, kind, ids).await?;
    pins::renew(turn, &mut tx, kind).await?;
    tx.commit().await?;
    match objects::clear(turn).await {
        // A run of their own takes the objects that this turn has no time for.
        Err(Halt::Wait(_)) => Ok(()),
        outcome => outcome,
    }
}

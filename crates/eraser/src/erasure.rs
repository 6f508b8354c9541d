//! A pass that erases the accounts, or the workspaces, whose grace has ended.

use std::sync::Arc;

use lapse_events::SubjectKind;
use lapse_ledger::erasures::{self, Outcome, Selection};
use lapse_ledger::runs::{self, Work};
use lapse_ledger::{Patience, handover, participants};
use lapse_planner::Plan;

use crate::checkpoint::{Chunk, Place, SessionCursor};
use crate::error::Halt;
use crate::run::Run;
use crate::scan::Focus;
use crate::sessions::owner;
use crate::telemetry;
use crate::verdict::Heeding;

pub(crate) fn subjects_per_chunk(plan: &Plan, kind: SubjectKind) -> i64 {
    match kind {
        // Whether a row belongs to another workspace must not depend on who shares the chunk.
        SubjectKind::Workspace if !plan.is_sweep() => 1,
        _ => 1000,
    }
}

impl Run<'_> {
    pub(crate) async fn erasure_pass(
        &mut self,
        plan: &Plan<'_>,
        kind: SubjectKind,
    ) -> Result<(), Halt> {
        while self.checkpoint.pass.place.is_some() || self.choose_subjects(plan, kind).await? {
            self.run_steps(plan).await?;
            self.revoke_chunks_sessions(kind).await?;
            self.conclude_chunk(plan, kind).await?;
        }
        Ok(())
    }

    /// Takes a part of what an erasure would, and so concludes none.
    pub(crate) async fn sweep_pass(
        &mut self,
        plan: &Plan<'_>,
        kind: SubjectKind,
    ) -> Result<(), Halt> {
        if plan.steps().is_empty() {
            return Ok(());
        }
        while self.checkpoint.pass.place.is_some() || self.choose_subjects(plan, kind).await? {
            self.run_steps(plan).await?;
            let left = self.unfinished(plan, self.focus(&self.chunk), Heeding::Holds).await?;
            let pass = &mut self.checkpoint.pass;
            (pass.unfinished, pass.place) = (left.or(pass.unfinished.take()), None);
        }
        Ok(())
    }

    /// Starts the next chunk, after which its subjects can't be cancelled. False if there is none.
    async fn choose_subjects(&mut self, plan: &Plan<'_>, kind: SubjectKind) -> Result<bool, Halt> {
        self.yield_if_due()?;
        let only_interrupted = matches!(*self.turn.work, Work::Resume { .. });
        let selection = Selection { kind, as_of: self.turn.started_at, only_interrupted };
        let mut tx = self.eraser.ledger.begin(Patience::Long).await?;
        let after = &self.checkpoint.pass.last_subject;
        let limit = subjects_per_chunk(plan, kind);
        let candidates = match &*self.turn.work {
            Work::Erase { subject } => Vec::from_iter(after.is_empty().then(|| subject.id.clone())),
            _ if plan.is_sweep() => {
                erasures::next_to_sweep(&mut tx, selection, after, limit).await?
            }
            _ => erasures::next(&mut tx, selection, after, limit).await?,
        };
        tx.commit().await?;
        let Some(last) = candidates.last() else { return Ok(false) };

        // A cancellation that the broker has confirmed by now must win.
        self.forget_clearance();
        let (mut tx, _permit) = self.begin_permitted(plan).await?;
        let dataset = &self.rulebook.root(kind)?.dataset;
        let begun = erasures::begin(&mut tx, selection, dataset, &candidates).await?;
        // A sweep's own SQL leaves out those whose erasure has not begun.
        let subjects = if plan.is_sweep() { candidates.clone() } else { begun };
        self.chunk = Arc::new(Chunk { subjects, ..Chunk::default() });
        let mut checkpoint = self.checkpoint.clone();
        checkpoint.pass.last_subject.clone_from(last);
        checkpoint.sessions = SessionCursor::default();
        checkpoint.pass.place = Some(Place::default());
        self.commit(tx, checkpoint).await?;
        Ok(true)
    }

    /// The request revoked them already, but a restore or a new policy may have brought more.
    async fn revoke_chunks_sessions(&mut self, kind: SubjectKind) -> Result<(), Halt> {
        if self.rulebook.policy.redis.is_empty() {
            return Ok(());
        }
        let mut tx = self.eraser.ledger.begin(Patience::Long).await?;
        let ids = erasures::under_way(&mut tx, kind, &self.chunk.subjects).await?;
        tx.commit().await?;
        self.revoke_sessions(&Vec::from_iter(ids.iter().map(|id| owner(kind, id))), None).await
    }

    /// Sees to what subjects whose rows have gone still have elsewhere.
    async fn hand_over(&mut self, kind: SubjectKind, ids: &[String]) -> Result<(), Halt> {
        let root = self.rulebook.root(kind)?;
        let prefixes: Vec<_> = ids.iter().filter_map(|id| root.prefix_of(id)).collect();
        let mut tx = self.begin_concluding().await?;
        handover::begin(&mut tx, (kind, &root.dataset), ids, &prefixes, self.turn.id).await?;
        participants::enlist(&mut tx, kind, ids, &self.rulebook.policy.participants_for(kind))
            .await?;
        tx.commit().await?;
        match self.clear_objects().await {
            // What there is no time for, a run of its own takes.
            Err(Halt::Wait(_)) => Ok(()),
            outcome => outcome,
        }
    }

    /// Asks about all the subjects at once, and halves any set in which something is left.
    async fn conclude_chunk(&mut self, plan: &Plan<'_>, kind: SubjectKind) -> Result<(), Halt> {
        let chunk = self.chunk.clone();
        let (mut outcome, mut checkpoint) = (Outcome::default(), self.checkpoint.clone());
        let steps: Vec<_> = plan.steps().iter().collect();
        // A step that has no rows for a set has none for its halves.
        let mut sets = vec![(&chunk.subjects[..], &steps[..])];
        let mut halt = Ok(());
        while let Some((subjects, steps)) = sets.pop() {
            let focus = Focus { subjects, ..self.focus(&chunk) };
            let steps = self.first_unfinished(plan, steps, focus, Heeding::Nothing).await?;
            if steps.is_empty() {
                outcome.erased.extend_from_slice(subjects);
            } else if subjects.len() > 1 {
                let (first, second) = subjects.split_at(subjects.len() / 2);
                sets.extend([(second, steps), (first, steps)]);
                continue;
            } else if let [step, ..] =
                self.first_unfinished(plan, steps, focus, Heeding::Holds).await?
            {
                checkpoint.pass.unfinished = Some(plan.dataset(step).to_owned());
            } else {
                outcome.deferred.extend_from_slice(subjects);
            }
            halt = self.yield_if_due();
            if halt.is_err() {
                break;
            }
        }

        self.hand_over(kind, &outcome.erased).await?;
        let mut tx = self.begin_concluding().await?;
        let dataset = &self.rulebook.root(kind)?.dataset;
        let waiting = handover::waiting(&mut tx, kind, dataset, &outcome.erased).await?;
        for (id, is_held) in waiting {
            outcome.erased.retain(|erased| *erased != id);
            if is_held { &mut outcome.deferred } else { &mut outcome.waiting }.push(id);
        }
        outcome.shells = self.rulebook.existing(&mut tx, dataset, &outcome.erased).await?;
        let traces = erasures::requests_traces(&mut tx, kind, &outcome.erased).await?;
        erasures::conclude(&mut tx, kind, &outcome, self.rulebook.version).await?;
        if !outcome.waiting.is_empty() {
            runs::revive(&mut tx, &Work::Objects).await?;
            runs::revive(&mut tx, &Work::Remind).await?;
        }
        if sets.is_empty() {
            checkpoint.pass.place = None;
        } else {
            // The next turn asks about the rest.
            let subjects = sets.iter().flat_map(|(subjects, _)| subjects.to_vec()).collect();
            self.chunk = Arc::new(Chunk { subjects, ..Chunk::default() });
        }
        self.commit(tx, checkpoint).await?;
        traces.into_iter().for_each(|(id, request)| telemetry::note_erasure(kind, &id, request));
        halt
    }
}

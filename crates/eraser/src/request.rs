//! Carries out a request to delete data, or a member's removal.

use std::sync::Arc;

use chrono::{DateTime, TimeDelta, Utc};
use lapse_events::SubjectKind;
use lapse_ledger::requests::{self, Reach, Request};
use lapse_ledger::runs::{self, Work};
use lapse_ledger::{Patience, Tx, objects};
use lapse_planner::{Plan, Question, Task};
use lapse_stores::Owner;

use crate::checkpoint::Chunk;
use crate::error::Halt;
use crate::run::Run;
use crate::scan::Scan;
use crate::sessions::owner;
use crate::verdict::Heeding;
use crate::{Eraser, Error, Rulebook};

/// For this long, a request may take rows whose age can't be told.
const FRESH_FOR: TimeDelta = TimeDelta::hours(1);

/// One plan of a request, with the values that its SQL takes.
struct Part<'a> {
    plan: Plan<'a>,
    chunk: Arc<Chunk>,
}

/// What ends access comes first.
fn parts<'a>(
    rulebook: &'a Rulebook,
    reach: &Reach,
    time: DateTime<Utc>,
) -> Result<Vec<Part<'a>>, Error> {
    let mut parts = Vec::new();
    let mut add = |demand, ids: &[String], within: Option<&String>| {
        let (subjects, within) = (ids.to_vec(), within.cloned().into_iter().collect());
        let chunk = Arc::new(Chunk { subjects, within, asked_at: Some(time), parents: Vec::new() });
        parts.push(Part { plan: rulebook.plan(&Task::Request(demand))?, chunk });
        Ok::<_, Error>(())
    };
    match reach {
        Reach::Departure { account, workspace } => {
            for demand in rulebook.model_near(&rulebook.policy.account.dataset)?.departure() {
                add(demand, std::slice::from_ref(account), Some(workspace))?;
            }
        }
        Reach::Rows { of, ids, parts, columns } => {
            for requests::Part { dataset, within } in parts {
                let kind = within.as_ref().map(|owner| owner.kind);
                let demand =
                    rulebook.model_near(dataset)?.demand(dataset, *of, kind, columns.as_deref());
                add(demand.map_err(Error::Drift)?, ids, within.as_ref().map(|owner| &owner.id))?;
            }
        }
    }
    parts.sort_by_key(|part| !part.plan.is_revocation());
    Ok(parts)
}

/// Why the request can't go on without an operator, if it can't.
fn staleness(request: &Request, parts: &[Part], now: DateTime<Utc>) -> Option<String> {
    let is_stale = now - request.confirmed_at.unwrap_or(request.time) > FRESH_FOR;
    let dataset = parts.iter().find_map(|part| part.plan.undated()).filter(|_| is_stale)?;
    Some(format!(
        "it is over an hour old, and what it reaches in `{dataset}` may have been written since"
    ))
}

/// Whether the answer is yes for any dataset of the request.
pub async fn any(
    tx: &mut Tx,
    rulebook: &Rulebook,
    reach: &Reach,
    question: Question,
) -> Result<bool, Error> {
    let (now, holds) = (tx.now().await?, rulebook.holds(tx).await?);
    for part in parts(rulebook, reach, now)? {
        let sql = part.plan.question_sql(question, &holds);
        if part.chunk.focus(now).count(tx, sql, Scan::default()).await? > 0 {
            return Ok(true);
        }
    }
    Ok(false)
}

impl Eraser {
    /// Ends access in the transaction that accepts the request. Its run does the rest.
    pub async fn end_access(
        &self,
        tx: &mut Tx,
        rulebook: &Rulebook,
        request: &Request,
    ) -> Result<(), Error> {
        let now = tx.now().await?;
        for part in parts(rulebook, &request.reach, request.time)? {
            let is_sure = staleness(request, std::slice::from_ref(&part), now).is_none();
            if part.plan.is_revocation() && is_sure {
                self.revoke_one_batch(
                    tx,
                    rulebook,
                    &part.plan,
                    part.chunk.focus(now),
                    Some(request.id),
                )
                .await?;
            }
        }
        Ok(())
    }
}

impl Run<'_> {
    /// Ends in [`Halt::Concluded`] unless it has to stop short.
    pub(crate) async fn request(&mut self) -> Result<(), Halt> {
        let mut tx = self.eraser.ledger.begin(Patience::Long).await?;
        let (request, now) = (requests::find(&mut tx, self.turn.id).await?, tx.now().await?);
        let mut parts = parts(self.rulebook, &request.reach, request.time)?;
        parts.retain(|part| !(request.ended_access && part.plan.is_revocation()));
        if let Some(reason) =
            staleness(&request, &parts, now).filter(|_| self.checkpoint.kept.is_none())
        {
            self.save(&mut tx, &self.checkpoint).await?;
            request.await_confirmation(&mut tx, &reason).await?;
            tx.commit().await?;
            tracing::warn!(request = %request.id, reason, "a request needs confirming");
            return Err(Halt::Concluded);
        }
        tx.commit().await?;

        if !request.ended_access {
            self.revoke_requested_sessions(&request.reach).await?;
        }
        if self.checkpoint.kept.is_none() && !self.leaves_held_rows(&parts).await? {
            self.checkpoint.kept = Some(self.count_kept(&parts).await?);
        }
        self.clear_objects().await?;

        let mut tx = self.begin_concluding().await?;
        self.save(&mut tx, &self.checkpoint).await?;
        match (self.checkpoint.kept, objects::of_run(&mut tx, self.turn.id).await?) {
            (None, _) | (_, (_, true)) => request.defer(&mut tx).await?,
            (Some(kept), (0, _)) => {
                request.complete(&mut tx, self.rulebook.version, kept).await?;
                self.turn.complete(&mut tx, self.rulebook.version).await?;
            }
            _ => {
                self.turn.sleep(&mut tx, "its objects: see `lapse object list`", None).await?;
                runs::revive(&mut tx, &Work::Objects).await?;
            }
        }
        tx.commit().await?;
        Err(Halt::Concluded)
    }

    /// Does all that the parts may, and gives whether a hold keeps some of the rest.
    async fn leaves_held_rows(&mut self, parts: &[Part<'_>]) -> Result<bool, Halt> {
        loop {
            while let Some(part) = parts.get(self.checkpoint.task) {
                self.chunk = part.chunk.clone();
                self.expiry_pass(&part.plan).await?;
                self.end_pass().await?;
            }
            if !self.any_unfinished(parts, Heeding::Nothing).await? {
                return Ok(false);
            } else if !self.any_unfinished(parts, Heeding::Holds).await? {
                return Ok(true);
            }
            // A later part has freed rows of an earlier one.
            self.checkpoint.task = 0;
        }
    }

    /// Redis knows whose a session is, but not which row stands for it.
    async fn revoke_requested_sessions(&mut self, reach: &Reach) -> Result<(), Halt> {
        match reach {
            Reach::Departure { account, workspace } => {
                self.revoke_sessions(
                    &[Owner { account: Some(account), workspace: Some(workspace) }],
                    None,
                )
                .await
            }
            Reach::Rows { of: Some(kind), ids, parts, columns: None } => {
                let Some(id) = ids.first() else { return Ok(()) };
                let declared = |name: &String| {
                    self.rulebook.policy.redis.values().any(|s| s.dataset.as_ref() == Some(name))
                };
                let parts: Vec<_> = parts.iter().filter(|part| declared(&part.dataset)).collect();
                let mut owner = owner(*kind, id);
                let mut bounds = parts.iter().filter_map(|part| part.within.as_ref());
                owner.workspace = owner
                    .workspace
                    .or(bounds.find(|w| w.kind == SubjectKind::Workspace).map(|w| w.id.as_str()));
                let datasets: Vec<_> = parts.iter().map(|part| part.dataset.as_str()).collect();
                self.revoke_sessions(&[owner], Some(&datasets)).await
            }
            Reach::Rows { .. } => Ok(()),
        }
    }

    async fn any_unfinished(&self, parts: &[Part<'_>], heeding: Heeding) -> Result<bool, Halt> {
        for part in parts {
            if self.unfinished(&part.plan, self.focus(&part.chunk), heeding).await?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn count_kept(&self, parts: &[Part<'_>]) -> Result<i64, Halt> {
        let mut tx = self.eraser.ledger.begin(Patience::Long).await?;
        let (holds, mut kept) = (self.rulebook.holds(&mut tx).await?, 0);
        for Part { plan, chunk } in parts {
            let sql = plan.question_sql(Question::Kept, &holds);
            kept += self.focus(chunk).count(&mut tx, sql, Scan::default()).await?;
        }
        tx.commit().await?;
        Ok(kept)
    }
}

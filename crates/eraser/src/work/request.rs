//! Carries out a request to delete data, or a member's removal.

use std::collections::BTreeSet;
use std::sync::Arc;

use chrono::{DateTime, TimeDelta, Utc};
use lapse_events::SubjectKind;
use lapse_ledger::requests::{self, Reach, Request};
use lapse_ledger::runs::{self, Until, Wait, Wake, Work};
use lapse_ledger::{Tx, brake};
use lapse_planner::statements::Question;
use lapse_planner::{CleanupOwner, Task};
use lapse_rulebook::{Error, Rulebook, keepers};
use lapse_stores::Owner;

use super::parts::{self, Part};
use crate::access::{Access, revoke_one_batch};
use crate::elsewhere::{objects, sessions};
use crate::rows;
use crate::turn::{Checkpoint, Chunk, Halt, Turn};

/// For this long, a request may take rows whose age can't be told.
const FRESH_FOR: TimeDelta = TimeDelta::hours(1);

/// The parts that end access come first.
pub(crate) fn parts_of<'a>(
    rulebook: &'a Rulebook,
    reach: &Reach,
    time: DateTime<Utc>,
) -> Result<Vec<Part<'a>>, Error> {
    let mut parts = Vec::new();
    let mut add = |demand, ids: &[String], within: Option<&String>| {
        let (subjects, within) = (ids.to_vec(), within.cloned().into_iter().collect());
        let chunk = Arc::new(Chunk { subjects, within, asked_at: Some(time), ..Chunk::default() });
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

/// Whether the request destroys anything, apart from ending access.
pub fn takes_data(rulebook: &Rulebook, request: &Request) -> Result<bool, Error> {
    let parts = parts_of(rulebook, &request.reach, request.time)?;
    Ok(!parts.iter().all(|part| ends_access(&request.reach, part)))
}

/// A removal needs its membership gone, too, unless other rows would go with that.
fn ends_access(reach: &Reach, part: &Part) -> bool {
    let is_removal = matches!(reach, Reach::Departure { .. });
    part.plan.is_revocation() || is_removal && part.plan.takes_only_memberships()
}

/// Why the request can't go on without an operator, if it can't.
pub(crate) fn staleness(request: &Request, parts: &[Part], now: DateTime<Utc>) -> Option<String> {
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
    for part in parts_of(rulebook, reach, now)? {
        if part.chunk.values(now, None).count(tx, &question.about(&part.plan, &holds)).await? > 0 {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The holds, blockers, orders and flags that defer the request, in words.
pub async fn keepers(
    tx: &mut Tx,
    rulebook: &Rulebook,
    request: &Request,
) -> Result<BTreeSet<String>, Error> {
    let now = tx.now().await?;
    let mut found = BTreeSet::from_iter(
        requests::holds_on_remains(tx, request.id).await?.into_iter().flatten(),
    );
    for Part { plan, chunk } in parts_of(rulebook, &request.reach, request.time)?
        .iter()
        .filter(|part| !part.plan.is_revocation())
    {
        found.extend(
            keepers::of_plan(tx, rulebook, plan, chunk.values(now, Some(request.id))).await?,
        );
    }
    Ok(found)
}

/// Ends in [`Halt::Concluded`] unless it has to stop short.
pub(crate) async fn carry_out(turn: &Turn<'_>) -> Result<(), Halt> {
    let mut tx = turn.begin().await?;
    let (request, now) = (requests::find(&mut tx, turn.record.id).await?, tx.now().await?);
    if request.is_cancelled() {
        return Ok(());
    }
    let mut parts = parts_of(turn.rulebook, &request.reach, request.time)?;
    parts.retain(|part| !(request.ended_access && part.plan.is_revocation()));
    if let Some(reason) =
        staleness(&request, &parts, now).filter(|_| turn.journal.checkpoint().kept.is_none())
    {
        turn.journal.save(&mut tx).await?;
        request.await_confirmation(&mut tx, &reason).await?;
        tx.commit().await?;
        tracing::warn!(request = %request.id, reason, "a request needs confirming");
        return Err(Halt::Concluded);
    }
    tx.commit().await?;

    if !request.ended_access {
        revoke_requested_sessions(turn, &request.reach).await?;
    }
    if request.is_before_brake() {
        come_to_brake(turn, &request, &parts).await?;
    }
    if turn.journal.checkpoint().kept.is_none()
        && !parts::run(turn, &parts, CleanupOwner::Request).await?
    {
        let kept = count_kept(turn, &parts).await?;
        turn.journal.note(|at| at.kept = Some(kept));
    }
    objects::clear(turn).await?;

    let mut tx = turn.gate.begin_concluding().await?;
    turn.journal.save(&mut tx).await?;
    let objects_left = lapse_ledger::objects::of_run(&mut tx, turn.record.id).await?;
    match (turn.journal.checkpoint().kept, objects_left) {
        (None, _) | (_, (_, true)) => request.defer(&mut tx).await?,
        (Some(kept), (0, _)) => {
            request.complete(&mut tx, turn.rulebook.version, kept).await?;
            turn.record.complete(&mut tx, turn.rulebook.version).await?;
        }
        _ => {
            runs::wait(&mut tx, turn.record.id, Wait::Objects, Until::Woken).await?;
            runs::wake(&mut tx, Wake::Work(&Work::Objects)).await?;
        }
    }
    tx.commit().await?;
    Err(Halt::Concluded)
}

/// Ends access, which waits for no brake. Then it either waits, or leaves the run to start from its first part.
async fn come_to_brake(turn: &Turn<'_>, request: &Request, parts: &[Part<'_>]) -> Result<(), Halt> {
    let first = parts.iter().filter(|part| ends_access(&request.reach, part));
    for (number, Part { plan, chunk }) in first.enumerate() {
        turn.journal.set_chunk(chunk.clone());
        rows::until_done(turn, number, || rows::pass(turn, plan)).await?;
    }
    let mut tx = Tx::from(turn.gate.begin_fenced().await?);
    brake::confirm_passes(&mut tx).await?;
    if brake::lets_request_go(&mut tx, request.id).await? {
        return turn.journal.commit(tx, |at| *at = Checkpoint::default()).await;
    }
    turn.journal.save(&mut tx).await?;
    runs::wait(&mut tx, turn.record.id, Wait::Brake, Until::Woken).await?;
    tx.commit().await?;
    Err(Halt::Concluded)
}

/// Redis knows whose a session is, but not which row stands for it.
async fn revoke_requested_sessions(turn: &Turn<'_>, reach: &Reach) -> Result<(), Halt> {
    match reach {
        Reach::Departure { account, workspace } => {
            let member = Owner { account: Some(account), workspace: Some(workspace) };
            sessions::revoke(turn, &[member], None).await
        }
        Reach::Rows { of: Some(kind), ids, parts, columns: None } => {
            let Some(id) = ids.first() else { return Ok(()) };
            let declared = |name: &String| {
                turn.rulebook.policy.redis.values().any(|s| s.dataset.as_ref() == Some(name))
            };
            let parts: Vec<_> = parts.iter().filter(|part| declared(&part.dataset)).collect();
            let mut owner = sessions::owner(*kind, id);
            let mut bounds = parts.iter().filter_map(|part| part.within.as_ref());
            owner.workspace = owner
                .workspace
                .or(bounds.find(|w| w.kind == SubjectKind::Workspace).map(|w| w.id.as_str()));
            let datasets: Vec<_> = parts.iter().map(|part| part.dataset.as_str()).collect();
            sessions::revoke(turn, &[owner], Some(&datasets)).await
        }
        Reach::Rows { .. } => Ok(()),
    }
}

async fn count_kept(turn: &Turn<'_>, parts: &[Part<'_>]) -> Result<i64, Halt> {
    let mut tx = turn.begin().await?;
    let (holds, mut kept) = (turn.rulebook.holds(&mut tx).await?, 0);
    for Part { plan, chunk } in parts {
        kept += turn.values(chunk).count(&mut tx, &Question::Kept.about(plan, &holds)).await?;
    }
    tx.commit().await?;
    Ok(kept)
}

/// Ends access in the transaction that accepts a request for data. Its run does the rest.
pub async fn end_access(
    tx: &mut Tx,
    rulebook: &Rulebook,
    request: &Request,
    most_rows: usize,
) -> Result<(), Error> {
    let now = tx.now().await?;
    let (kind, ids) = match &*request.reach {
        Reach::Departure { account, .. } => {
            (Some(SubjectKind::Account), std::slice::from_ref(account))
        }
        Reach::Rows { of, ids, .. } => (*of, &ids[..]),
    };
    for part in parts_of(rulebook, &request.reach, request.time)? {
        let is_sure = staleness(request, std::slice::from_ref(&part), now).is_none();
        if part.plan.is_revocation() && is_sure {
            let values = part.chunk.values(now, Some(request.id));
            let access = Access::new(tx, rulebook, kind, ids);
            match revoke_one_batch(access, &part.plan, values, most_rows).await {
                // Its run takes the rows that can go, and fails with this cause.
                Err(Error::Harm(_)) => {}
                outcome => drop(outcome?),
            }
        }
    }
    Ok(())
}

//! A pass that erases the accounts, or the workspaces, whose grace has ended.

use futures_util::FutureExt;
use lapse_events::SubjectKind;
use lapse_events::SubjectKind::{Account, Workspace};
use lapse_ledger::runs::{Wait, Work};
use lapse_ledger::stops::{self, Cause};
use lapse_ledger::{erasures, searches, taken};
use lapse_planner::{CleanupOwner, Plan, Task};
use lapse_rulebook::Error;

use super::{chunks, conclusion, orphans};
use crate::elsewhere::sessions;
use crate::rows::{self, Heeding, Verdict};
use crate::turn::{Checkpoint, Halt, Place, Turn};
use crate::{heirs, inactivity, witness};

pub(crate) async fn pass(turn: &Turn<'_>, plan: &Plan<'_>, kind: SubjectKind) -> Result<(), Halt> {
    let reuse_aware = reuse_aware(turn, plan)?;
    if kind == Account && matches!(*turn.record.work, Work::Job { .. }) {
        inactivity::review(turn).boxed().await?;
    }
    if turn.journal.checkpoint().pass.last_subject.is_empty() {
        let mut tx = turn.begin().await?;
        searches::forget_run(&mut tx, turn.record.id).await?;
        if kind == Workspace {
            taken::retry_withheld(&mut tx).await?;
        }
        tx.commit().await?;
    }
    while turn.journal.place().is_some() || chunks::choose(turn, plan, kind).await? {
        if kind == Workspace && matches!(*turn.record.work, Work::Job { .. }) {
            turn.balance.offer_workspaces_after(Some(turn.journal.checkpoint().pass.last_subject));
        }
        let erased = async {
            take_rows(turn, plan, &reuse_aware, kind).await?;
            orphans::take(turn, CleanupOwner::Erasure(kind)).boxed().await?;
            revoke_sessions(turn, kind).await?;
            conclusion::conclude_chunk(turn, plan, &reuse_aware, kind).boxed().await
        };
        if let Err(halt) = erased.await {
            chunks::isolate(turn, plan, kind, Cause::Rows, halt).await?;
        }
    }
    loop {
        conclusion::conclude_searched(turn, plan, &reuse_aware, kind).boxed().await?;
        if !witness::search(turn).boxed().await? {
            return Ok(());
        }
    }
}

/// Deletes one workspace's rows for a job. Whatever is in the way, the job meets again and deals with.
pub(crate) async fn part(turn: &Turn<'_>) -> Result<(), Halt> {
    let work = async {
        let plan = turn.rulebook.plan_around_unknown_keys(&Task::Erase(Workspace))?;
        if turn.journal.place().is_some() || chunks::choose(turn, &plan, Workspace).await? {
            take_rows(turn, &plan, &reuse_aware(turn, &plan)?, Workspace).await?;
        }
        Ok::<_, Halt>(())
    };
    match work.await {
        Err(Halt::Wait(Wait::Lock)) => {}
        Err(halt @ Halt::Failed(_)) if !halt.is_outage() => {}
        outcome => outcome?,
    }
    turn.journal.note(|at| *at = Checkpoint::default());
    Ok(())
}

/// It has the plan's steps, and slower SQL that tells a subject from its heir.
fn reuse_aware<'a>(turn: &Turn<'a>, plan: &Plan<'_>) -> Result<Plan<'a>, Error> {
    turn.rulebook.plan_around_unknown_keys(&Task::Sweep(plan.top().to_owned()))
}

async fn take_rows(
    turn: &Turn<'_>,
    plan: &Plan<'_>,
    reuse_aware: &Plan<'_>,
    kind: SubjectKind,
) -> Result<(), Halt> {
    let may_be_reused = prepare_chunk(turn, plan, kind).await?;
    if turn.journal.place().is_some_and(|place| place.follow_up.is_none()) {
        rows::run_steps(turn, if may_be_reused { reuse_aware } else { plan }).await?;
    }
    Ok(())
}

/// Takes some of what an erasure would, and so concludes none. `name` tells it from other sweeps.
pub(crate) async fn sweep(
    turn: &Turn<'_>,
    plan: &Plan<'_>,
    kind: SubjectKind,
    name: &str,
) -> Result<(), Halt> {
    if plan.steps().is_empty() {
        return Ok(());
    }
    while turn.journal.place().is_some() || chunks::choose(turn, plan, kind).await? {
        if let Err(halt) = sweep_chunk(turn, plan, kind, Cause::Sweep(name)).await {
            chunks::isolate(turn, plan, kind, Cause::Sweep(name), halt).await?;
        }
    }
    Ok(())
}

async fn sweep_chunk(
    turn: &Turn<'_>,
    plan: &Plan<'_>,
    kind: SubjectKind,
    cause: Cause<'_>,
) -> Result<(), Halt> {
    let (chunk, mut tx) = (turn.journal.chunk(), turn.begin().await?);
    heirs::disputed(&mut tx, turn.rulebook, kind, &chunk.subjects).await?;
    tx.commit().await?;
    rows::run_steps(turn, plan).await?;
    let verdict = Verdict::new(turn, plan, &chunk);
    match verdict.first_unfinished(plan.steps(), Heeding::Holds).await? {
        [] => {
            let mut tx = turn.begin().await?;
            stops::clear(&mut tx, kind, &chunk.subjects, cause).await?;
            tx.commit().await?;
        }
        // As for a refusal at that step, the caller finds the subject and stops it.
        left @ [first, ..] if rows::is_last_try(turn) => {
            let place = Place { step: plan.steps().len() - left.len(), ..Place::default() };
            turn.journal.note(|at| at.pass.place = Some(place));
            return Err(Error::RowsStay(plan.dataset(first).to_owned()).into());
        }
        [first, ..] => {
            turn.journal.note(|at| at.pass.unfinished = Some(plan.dataset(first).to_owned()))
        }
    }
    turn.journal.note(|at| {
        at.pass.place = None;
        at.pass.verdicts.clear();
    });
    Ok(())
}

/// Notes what will be needed of the chunk's subjects once their rows have gone. True if an id may have been reused, or
/// an account goes with its workspace. The slower plan is then needed.
async fn prepare_chunk(turn: &Turn<'_>, plan: &Plan<'_>, kind: SubjectKind) -> Result<bool, Halt> {
    let (chunk, mut tx) = (turn.journal.chunk(), turn.begin().await?);
    heirs::snapshot_subjects(&mut tx, turn.rulebook, kind, &chunk.subjects).await?;
    for workspace in chunk.subjects.iter().filter(|_| kind == Workspace) {
        heirs::let_go_of_moved(&mut tx, turn.rulebook, plan, turn.values(&chunk), workspace)
            .await?;
    }
    let may_be_reused =
        !lapse_ledger::heirs::gone(&mut tx, kind, &chunk.subjects).await?.is_empty()
            || lapse_ledger::heirs::any_shell(&mut tx, kind, &chunk.subjects).await?
            || kind == Account && !taken::among(&mut tx, &chunk.subjects).await?.is_empty();
    let mut accounts = Vec::new();
    if kind == Workspace
        && !may_be_reused
        && turn.journal.place().is_some_and(|place| place.step == 0 && place.follow_up.is_none())
    {
        let holds = turn.rulebook.no_holds();
        accounts = heirs::accounts_of(&mut tx, plan, &holds, turn.values(&chunk), false).await?;
    }
    tx.commit().await?;
    for (ids, workspace) in
        accounts.chunks(heirs::ACCOUNTS_PER_ROUND).zip(chunk.subjects.iter().cycle())
    {
        let mut tx = turn.begin().await?;
        heirs::enlist(&mut tx, turn.rulebook, workspace, ids).await?;
        tx.commit().await?;
    }
    Ok(may_be_reused)
}

/// The request has revoked the sessions already, but a restore or a new policy may have brought more.
async fn revoke_sessions(turn: &Turn<'_>, kind: SubjectKind) -> Result<(), Halt> {
    if turn.rulebook.policy.redis.is_empty() {
        return Ok(());
    }
    let mut tx = turn.begin().await?;
    heirs::notice(&mut tx, turn.rulebook, kind, &turn.journal.chunk().subjects).await?;
    let (ids, mut accounts) =
        (erasures::under_way(&mut tx, kind, &turn.journal.chunk().subjects).await?, Vec::new());
    for workspace in ids.iter().filter(|_| kind == Workspace) {
        accounts.extend(taken::awaiting(&mut tx, workspace, false, None).await?);
    }
    tx.commit().await?;
    sessions::revoke_all_of(turn, [(kind, ids), (Account, accounts)]).await
}

/// Ends the access of a subject whose deletion has just been asked for, and that of the accounts it will take.
pub(crate) async fn revoke_sessions_ahead(turn: &Turn<'_>, kind: SubjectKind) -> Result<(), Halt> {
    if turn.rulebook.policy.redis.is_empty() {
        return Ok(());
    }
    let (plan, chunk) = (turn.rulebook.plan(&Task::Revoke(kind))?, turn.journal.chunk());
    let mut tx = turn.gate.begin_for(&plan).await?.into_tx();
    let mut accounts =
        heirs::accounts_of(&mut tx, &plan, &turn.rulebook.no_holds(), turn.values(&chunk), false)
            .await?;
    let rows = turn.rulebook.subject_rows(&mut tx, Account, &accounts).await?;
    accounts.extend(rows.into_iter().filter(|row| row.spelling != row.id).map(|row| row.spelling));
    tx.commit().await?;
    sessions::revoke_all_of(turn, [(kind, chunk.subjects.clone()), (Account, accounts)]).await
}

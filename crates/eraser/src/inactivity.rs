//! Warns inactive accounts, and schedules their erasure once the grace has ended. Their access stays as it is, so that
//! they can come back.

use std::collections::BTreeMap;

use lapse_events::SubjectKind::Account;
use lapse_events::outgoing::Notice;
use lapse_ledger::subjects::{State, SubjectId, history, transitions};
use lapse_ledger::{Tx, inactivity, notices};
use lapse_policy::LastAdmin;
use lapse_rulebook::{Error, Rulebook, Values};

use crate::turn::{Halt, Turn};
use crate::{access, heirs, refusals};

const ACCOUNTS_PER_ROUND: usize = 1000;

/// Goes through all the accounts. If that fails, the job still erases those who have asked, and then fails.
pub(crate) async fn review(turn: &Turn<'_>) -> Result<(), Halt> {
    while !turn.journal.note(|at| at.pass.has_reviewed) {
        match round(turn).await {
            Err(ref halt @ Halt::Failed(ref error)) if !halt.is_outage() => {
                turn.journal.note(|at| {
                    at.failure
                        .get_or_insert(format!("the inactive accounts can't be found: {error}"));
                    at.pass.has_reviewed = true;
                })
            }
            outcome => outcome?,
        }
        turn.pacer.yield_if_due()?;
    }
    Ok(())
}

async fn round(turn: &Turn<'_>) -> Result<(), Halt> {
    let (rulebook, mut tx) = (turn.rulebook, turn.begin().await?);
    let (after, mut page) =
        (turn.journal.note(|at| at.pass.last_reviewed.clone()), Vec::<String>::new());
    if rulebook.policy.account.inactive.is_none() {
        inactivity::forget_warnings(&mut tx, None).await?;
    } else if !rulebook.has_new_inactivity()
        && let Some(query) = rulebook.people()?.next_accounts(after.is_none())
    {
        let values = Values { row_id: after.as_deref(), ..Values::default() };
        page = values.up_to(ACCOUNTS_PER_ROUND).column(&mut tx, &query).await?;
    }
    let Some(last) = page.last().cloned() else {
        turn.journal.note(|at| at.pass.has_reviewed = true);
        return Ok(tx.commit().await?);
    };
    let mut found = among(&mut tx, turn, &page).await?;
    tx.commit().await?;
    let refused =
        refusals::reasons_or_errors(turn, Account, found.keys().cloned().collect()).await?;
    found.retain(|id, _| !refused.contains_key(id));

    // Nobody is warned while deletion is paused, or by a clock that is wrong.
    let mut tx = Tx::from(turn.gate.begin_fenced().await?);
    let mut inactive = Vec::from_iter(found.keys().cloned());
    for id in last_admins(&mut tx, rulebook, &inactive).await? {
        found.remove(&id);
    }
    inactive.retain(|id| found.contains_key(id));
    page.retain(|id| !found.contains_key(id));
    inactivity::forget_warnings(&mut tx, Some(&page)).await?;
    call_off(&mut tx, rulebook, &page).await?;
    warn(&mut tx, rulebook, &inactive).await?;
    // An erasure that a hold defers can't be called off any more, so it isn't begun.
    inactive.retain(|id| !found[id]);
    schedule(&mut tx, turn, &inactive).await?;
    turn.journal.advance();
    turn.journal.commit(tx, |at| at.pass.last_reviewed = Some(last.clone())).await
}

/// Those of the accounts that are inactive, each with whether a hold or an order protects it.
pub(crate) async fn among(
    tx: &mut Tx,
    turn: &Turn<'_>,
    ids: &[String],
) -> Result<BTreeMap<String, bool>, Error> {
    let (rulebook, root) = (turn.rulebook, &turn.rulebook.policy.account);
    let Some(rule) = root.inactive.as_ref().filter(|_| !ids.is_empty()) else {
        return Ok(BTreeMap::new());
    };
    let Some(query) = rulebook.model_near(&root.dataset)?.inactive(&rulebook.holds(tx).await?)
    else {
        return Ok(BTreeMap::new());
    };
    let ids = inactivity::uncancelled(
        tx,
        &rulebook.fitting(&root.dataset, ids)?,
        &rule.after.to_string(),
    )
    .await?;
    Ok(Values::new(turn.record.started_at, &ids).all(tx, &query).await?.into_iter().collect())
}

/// Those of the accounts that may not leave, since some workspace would have members and no admin.
async fn last_admins(
    tx: &mut Tx,
    rulebook: &Rulebook,
    ids: &[String],
) -> Result<Vec<String>, Error> {
    let (members, mut needed) = (rulebook.policy.members.as_ref(), Vec::new());
    if members.and_then(|own| own.last_admin) != Some(LastAdmin::Refuse) {
        return Ok(needed);
    }
    let (model, now) = (rulebook.people()?, tx.now().await?);
    let Some((seats, stranded)) = model.admins_seats().zip(model.without_admin()) else {
        return Ok(needed);
    };
    for (workspace, account) in
        Values::of_ids(ids).all::<(Option<String>, String)>(tx, &seats).await?
    {
        let workspaces = Vec::from_iter(workspace);
        let values =
            Values { leaver: Some(&account), asked: Some(now), ..Values::of_ids(&workspaces) };
        if !values.column::<String>(tx, &stranded).await?.is_empty() {
            needed.push(account);
        }
    }
    Ok(needed)
}

async fn warn(tx: &mut Tx, rulebook: &Rulebook, ids: &[String]) -> Result<(), Error> {
    let erased = inactivity::erased(tx, ids).await?;
    for row in
        heirs::notice(tx, rulebook, Account, &erased).await?.into_iter().filter(|row| row.is_heir)
    {
        if transitions::lock(tx, Account, &[(&row.id, None)]).await?[0].state == State::Erased {
            history::start_over(tx, &SubjectId { kind: Account, id: row.id }).await?;
        }
    }
    let grace = rulebook.grace(Account, tx.now().await?)?.to_string();
    let warned = inactivity::warn(tx, ids, &grace).await?;
    let told = warned
        .iter()
        .map(|&(ref id, erase_after)| (id.as_str(), Notice::Inactive { erase_after }, None));
    Ok(notices::give(tx, Account, told.collect(), rulebook.policy.mail.is_some()).await?)
}

async fn schedule(tx: &mut Tx, turn: &Turn<'_>, ids: &[String]) -> Result<(), Error> {
    let due = inactivity::run_out(tx, ids, turn.record.started_at).await?;
    let ids = Vec::from_iter(due.iter().map(|(id, _)| id.clone()));
    let records =
        transitions::lock(tx, Account, &Vec::from_iter(ids.iter().map(|id| (id.as_str(), None))))
            .await?;
    let mut rows = heirs::notice(tx, turn.rulebook, Account, &ids).await?;
    let active = due.iter().zip(records).filter(|(_, record)| record.state == State::Active);
    let due = Vec::from_iter(active.map(|((id, end), _)| (id.as_str(), *end, &[][..])));
    rows.retain(|row| due.iter().any(|(id, ..)| *id == row.id));
    transitions::record_identity(tx, Account, &rows).await?;
    // Of two inactive admins, the second may be the last once the first is going.
    let alone = turn
        .rulebook
        .policy
        .members
        .as_ref()
        .is_some_and(|own| own.last_admin == Some(LastAdmin::Refuse));
    for some in due.chunks(if alone { 1 } else { ACCOUNTS_PER_ROUND }) {
        let ids = Vec::from_iter(some.iter().map(|(id, ..)| (*id).to_owned()));
        if last_admins(tx, turn.rulebook, &ids).await?.is_empty() {
            inactivity::request(tx, &ids).await?;
            transitions::schedule(tx, Account, some).await?;
        }
    }
    Ok(())
}

/// Takes back what was scheduled for these accounts' inactivity. Any other request stands.
pub async fn call_off(tx: &mut Tx, rulebook: &Rulebook, ids: &[String]) -> Result<(), Error> {
    for (id, disabled) in inactivity::withdraw(tx, ids).await? {
        match history::grace_ends(tx, Account, &[&id]).await?[0] {
            Some(end) => transitions::schedule(tx, Account, &[(&id, end, &disabled)]).await?,
            None => {
                access::reactivate(tx, rulebook, &SubjectId { kind: Account, id }, &disabled)
                    .await?
            }
        }
    }
    Ok(())
}

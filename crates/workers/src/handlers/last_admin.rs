//! `last_admin = "refuse"`: a workspace that has members keeps an admin. It goes by the times of the events, so an admin's
//! leaving is put off until earlier events have had time to arrive, and is decided again if one comes later still.

use chrono::{DateTime, Utc};
use lapse_events::Incoming;
use lapse_events::SubjectKind::{self, Account, Workspace};
use lapse_ledger::leavings::{self, Leaving};
use lapse_ledger::subjects::{State, SubjectId, history, transitions};
use lapse_ledger::{Tx, brake};
use lapse_policy::{LastAdmin, Refusal};
use lapse_rulebook::{Rulebook, Values};
use serde_json::json;

use super::{Context, subject};
use crate::failure::{NotApplied, Outcome, give_up};
use crate::standing::follow_history;

fn is_on(rulebook: &Rulebook) -> bool {
    rulebook.policy.members.as_ref().and_then(|members| members.last_admin)
        == Some(LastAdmin::Refuse)
}

async fn workspaces_of(
    tx: &mut Tx,
    rulebook: &Rulebook,
    accounts: &[String],
    as_admins: bool,
) -> Outcome<Vec<String>> {
    let query = if is_on(rulebook) { rulebook.people()?.workspaces_of(as_admins) } else { None };
    let Some(query) = query else { return Ok(Vec::new()) };
    Ok(Values::of_ids(accounts).column(tx, &query).await?)
}

/// The workspaces of which these accounts are admins. Empty unless `last_admin` is "refuse".
pub(crate) async fn administered(
    tx: &mut Tx,
    rulebook: &Rulebook,
    accounts: &[String],
) -> Outcome<Vec<String>> {
    workspaces_of(tx, rulebook, accounts, true).await
}

/// Ends in [`NotApplied::PutOff`] if the event is allowed, and an admin would leave by it.
pub(super) async fn put_off(context: &mut Context<'_>) -> Outcome {
    let Context { rulebook, event, .. } = *context;
    let (account, workspace, actor) = match &event.data {
        _ if !is_on(rulebook) => return Ok(()),
        Incoming::AccountDeletionRequested(data) => (
            subject::permitted(rulebook, Account, &data.account_id, &data.actor)?,
            None,
            &data.actor,
        ),
        Incoming::MemberRemoved(data) => {
            let (workspace, is_own) =
                subject::workspace(rulebook, &data.workspace_id, &data.actor)?;
            let account = subject::named(rulebook, Account, &data.account_id)?;
            rulebook.policy.may_remove_members(&data.actor, is_own)?;
            (account, Some(workspace), &data.actor)
        }
        _ => return Ok(()),
    };
    let mut own = administered(context.tx, rulebook, account.ids()).await?;
    own.retain(|id| workspace.as_ref().is_none_or(|named| named == id));
    if own.is_empty() {
        return Ok(());
    }
    let acts_in = actor.workspace_id.as_ref().map(|id| id.as_str());
    let actor =
        json!({ "id": actor.id.as_str(), "role": actor.role.as_str(), "workspace_id": acts_in });
    let mut data = json!({ "account_id": account.id, "actor": actor });
    workspace.into_iter().for_each(|id| data["workspace_id"] = json!(id));
    if !leavings::put_off(context.tx, event, &data, &account.id, &own).await? {
        give_up!(unreadable, "its `source` and `id` were already used for a different event");
    }
    Err(NotApplied::PutOff)
}

/// Why the admin may not leave, if they may not.
pub(super) async fn refusal(
    tx: &mut Tx,
    rulebook: &Rulebook,
    leaving: &Leaving,
) -> Outcome<Option<Refusal>> {
    let query = if is_on(rulebook) { rulebook.people()?.without_admin() } else { None };
    let Some(query) = query else { return Ok(None) };
    let values = Values {
        leaver: Some(&leaving.account_id),
        asked: Some(leaving.time),
        ..Values::of_ids(&leaving.workspaces)
    };
    let stranded: Vec<String> = values.column(tx, &query).await?;
    Ok((!stranded.is_empty()).then(|| {
        Refusal(format!(
            "the last admin can't leave while other members remain: first make one of them an admin of workspace {}",
            stranded.join(", ")
        ))
    }))
}

/// Calls off a request that was accepted before an earlier event came. False if its erasure has begun.
pub(super) async fn withdraw(tx: &mut Tx, rulebook: &Rulebook, leaving: &Leaving) -> Outcome<bool> {
    let subject = SubjectId { kind: Account, id: leaving.account_id.clone() };
    let record = transitions::lock(tx, Account, &[(&subject.id, None)]).await?.remove(0);
    if !matches!(record.state, State::Active | State::Scheduled)
        && !brake::is_provisional(tx, Account, &subject.id).await?
    {
        return Ok(false);
    }
    history::call_off(tx, &subject, &leaving.source, &leaving.event_id).await?;
    follow_history(tx, rulebook, &subject).await?;
    reconsider(tx, rulebook, Account, subject.ids(), leaving.time).await.map(|()| true)
}

/// For an event that changes whether these subjects are going: has the later leavings of their workspaces decided again.
pub(super) async fn reconsider(
    tx: &mut Tx,
    rulebook: &Rulebook,
    kind: SubjectKind,
    ids: &[String],
    time: DateTime<Utc>,
) -> Outcome {
    if !is_on(rulebook) || !leavings::any_since(tx, time).await? {
        return Ok(());
    }
    let workspaces = match kind {
        Workspace => ids.to_vec(),
        Account => workspaces_of(tx, rulebook, ids, false).await?,
    };
    Ok(leavings::reopen(tx, &workspaces, time).await?)
}

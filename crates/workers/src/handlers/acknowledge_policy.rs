//! `policy.acknowledged`.

use lapse_events::SubjectKind;
use lapse_events::incoming::PolicyAcknowledged;
use lapse_ledger::acknowledgements;

use super::{Context, subject};
use crate::failure::{NotApplied, Outcome, give_up};

pub(super) async fn handle(data: &PolicyAcknowledged, context: Context<'_>) -> Outcome {
    let Context { tx, rulebook, .. } = context;
    let (workspace, is_own) = subject::workspace(rulebook, &data.workspace_id, &data.actor)?;
    rulebook.policy.may_acknowledge(&data.actor, is_own)?;
    let admin = subject::own(rulebook, SubjectKind::Account, &data.actor);
    let admin = admin.ok_or(NotApplied::refused("the actor's id is not that of an account"))?;
    let version = data.version.as_str().parse();
    let version =
        version.map_err(|_| NotApplied::unreadable("`data.version` is not a whole number"))?;
    if !acknowledgements::record(tx, &workspace, &admin.id, version).await? {
        give_up!(refused, "the policy has no such version");
    }
    Ok(())
}

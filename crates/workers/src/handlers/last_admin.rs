//! `last_admin = "refuse"`: a workspace that has members keeps an admin.

use lapse_ledger::{Tx, subjects};
use lapse_policy::LastAdmin;
use lapse_rulebook::{Rulebook, Values};

use crate::failure::{NotApplied, Outcome, give_up};
use crate::notices::look_up;

/// The workspaces of which these accounts are admins. Empty unless `last_admin` is "refuse".
pub(super) async fn administered(
    tx: &mut Tx,
    rulebook: &Rulebook,
    accounts: &[String],
) -> Outcome<Vec<String>> {
    let rule = rulebook.policy.members.as_ref().and_then(|members| members.last_admin);
    if rule != Some(LastAdmin::Refuse) {
        return Ok(Vec::new());
    }
    let own = look_up::<(String,)>(tx, rulebook.people()?.administered(), accounts).await?;
    Ok(own.into_iter().map(|(id,)| id).collect())
}

/// Refuses if the admin's leaving would leave one of these workspaces with members and no admin.
pub(super) async fn refuse_to_lose(
    tx: &mut Tx,
    rulebook: &Rulebook,
    account: &str,
    own: Vec<String>,
) -> Outcome {
    if own.is_empty() {
        return Ok(());
    }
    let Some(query) = rulebook.people()?.without_admin() else { return Ok(()) };
    subjects::queue_as_admin(tx).await?;
    let values = Values { leaver: Some(account), ..Values::of_ids(&own) };
    let stranded: Vec<String> = values.column(tx, &query).await?;
    if !stranded.is_empty() {
        give_up!(
            refused,
            "the last admin can't leave while other members remain: first make one of them an admin of workspace {}",
            stranded.join(", ")
        );
    }
    Ok(())
}

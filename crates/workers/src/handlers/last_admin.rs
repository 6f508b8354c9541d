//! `last_admin = "refuse"`: a workspace that has members keeps an admin.

use lapse_ledger::{Tx, subjects};
use lapse_policy::LastAdmin;
use lapse_rulebook::{Error, Rulebook};
use sqlx::AssertSqlSafe;

use crate::failure::{NotApplied, Outcome, give_up};
use crate::notices::look_up;

/// The workspaces of which these accounts are admins, if the policy cares.
pub(super) async fn administered(
    tx: &mut Tx,
    rulebook: &Rulebook,
    accounts: &[String],
) -> Outcome<Vec<String>> {
    if rulebook.extras.members.last_admin != Some(LastAdmin::Refuse) {
        return Ok(Vec::new());
    }
    let own = look_up::<(String,)>(tx, rulebook.people()?.administered_sql(), accounts).await?;
    Ok(own.into_iter().map(|(id,)| id).collect())
}

/// For an account that would leave these workspaces, of which it is an admin.
pub(super) async fn refuse_to_lose(
    tx: &mut Tx,
    rulebook: &Rulebook,
    account: &str,
    own: Vec<String>,
) -> Outcome {
    if own.is_empty() {
        return Ok(());
    }
    let Some(sql) = rulebook.people()?.without_admin_sql() else { return Ok(()) };
    subjects::queue_as_admin(tx).await?;
    let query = sqlx::query_scalar::<_, String>(AssertSqlSafe(sql)).bind(own).bind(account);
    let stranded = query.fetch_all(&mut **tx).await.map_err(Error::from)?;
    if !stranded.is_empty() {
        give_up!(
            refused,
            "the last admin can't leave while other members remain: first make one of them an admin of workspace {}",
            stranded.join(", ")
        );
    }
    Ok(())
}

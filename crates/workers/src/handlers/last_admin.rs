//! `last_admin = "refuse"`: a workspace that has members keeps an admin.

use lapse_ledger::{Tx, subjects};
use lapse_policy::LastAdmin;
use lapse_rulebook::{Error, Rulebook};
use sqlx::AssertSqlSafe;

use crate::failure::{NotApplied, Outcome, give_up};
use crate::notices::look_up;

/// For an account that would leave one workspace, or else all.
pub(super) async fn refuse_to_lose(
    tx: &mut Tx,
    rulebook: &Rulebook,
    account: &str,
    workspace: Option<&str>,
) -> Outcome {
    if rulebook.extras.members.last_admin != Some(LastAdmin::Refuse) {
        return Ok(());
    }
    let model = rulebook.people()?;
    let own = look_up::<(String,)>(tx, model.administered_sql(), &[account.to_owned()]).await?;
    let own = Vec::from_iter(
        own.into_iter().map(|(id,)| id).filter(|id| workspace.is_none_or(|left| left == id)),
    );
    let Some(sql) = model.without_admin_sql().filter(|_| !own.is_empty()) else { return Ok(()) };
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

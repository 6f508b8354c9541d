//! Deciding who is told.

use std::collections::BTreeSet;

use lapse_events::SubjectKind;
use lapse_events::outgoing::Notice;
use lapse_ledger::holds::Targets;
use lapse_ledger::{Tx, notices};
use lapse_planner::Statement;
use lapse_rulebook::{Error, Rulebook, Values};
use sqlx::FromRow;
use sqlx::postgres::PgRow;

/// Runs one of the planner's queries about people, if the policy allows it to write one.
pub async fn look_up<Row: for<'r> FromRow<'r, PgRow>>(
    tx: &mut Tx,
    query: Option<Statement>,
    ids: &[String],
) -> Result<Vec<Row>, Error> {
    let Some(query) = query else { return Ok(Vec::new()) };
    Ok(Values::of_ids(ids).all(tx, &query).await?)
}

pub(crate) async fn tell(
    tx: &mut Tx,
    rulebook: &Rulebook,
    kind: SubjectKind,
    ids: &[String],
    notice: &Notice,
) -> Result<(), Error> {
    let all = Vec::from_iter(ids.iter().map(|id| (id.as_str(), notice.clone(), tx.traceparent())));
    Ok(notices::give(tx, kind, all, rulebook.policy.mail.is_some()).await?)
}

/// Tells the admins of every workspace, and gives how many workspaces that is.
pub async fn tell_all_workspaces(
    tx: &mut Tx,
    rulebook: &Rulebook,
    notice: &Notice,
) -> Result<usize, Error> {
    let found = look_up(tx, rulebook.model()?.workspaces(), &[]).await?;
    let ids: Vec<_> = found.into_iter().map(|(id,)| id).collect();
    tell(tx, rulebook, SubjectKind::Workspace, &ids, notice).await?;
    Ok(ids.len())
}

/// Tells the account that a hold concerns or, for rows that have none, their workspace's admins. If
/// the owners can't be looked up the hold stands regardless, and this gives a warning.
pub(crate) async fn tell_of_hold(
    tx: &mut Tx,
    rulebook: &Rulebook,
    targets: &Targets,
    notice: &Notice,
) -> Result<Option<String>, Error> {
    let Targets { dataset, ids, .. } = targets;
    if let Some(kind) = rulebook.policy.kind_of(dataset) {
        return tell(tx, rulebook, kind, ids, notice).await.map(|()| None);
    }
    let owners = async |tx: &mut Tx| look_up(tx, rulebook.model()?.row_owners(dataset), ids).await;
    let owners: Vec<(Option<String>, Option<String>)> = match tx.in_savepoint(owners).await? {
        Ok(owners) => owners,
        Err(error) => return Ok(Some(format!("the rows' owners were not told: {error}"))),
    };
    let (mut accounts, mut workspaces) = (BTreeSet::new(), BTreeSet::new());
    for (account, workspace) in owners {
        match account {
            Some(account) => accounts.extend([account]),
            None => workspaces.extend(workspace),
        }
    }
    for (kind, ids) in SubjectKind::ALL.into_iter().zip([accounts, workspaces]) {
        tell(tx, rulebook, kind, &Vec::from_iter(ids), notice).await?;
    }
    Ok(None)
}

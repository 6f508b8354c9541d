//! Deciding who is told.

use std::collections::BTreeSet;

use lapse_events::SubjectKind;
use lapse_events::outgoing::Notice;
use lapse_ledger::holds::Targets;
use lapse_ledger::{Tx, notices};
use lapse_rulebook::{Error, Rulebook};
use sqlx::postgres::PgRow;
use sqlx::{AssertSqlSafe, FromRow};

/// Runs one of the planner's queries about people, if the policy allows it to write one.
pub async fn look_up<Row>(
    tx: &mut Tx,
    sql: Option<String>,
    ids: &[String],
) -> Result<Vec<Row>, Error>
where
    Row: for<'r> FromRow<'r, PgRow> + Send + Unpin,
{
    let Some(sql) = sql else { return Ok(Vec::new()) };
    Ok(sqlx::query_as(AssertSqlSafe(sql)).bind(ids).fetch_all(&mut **tx).await?)
}

pub(crate) async fn tell(
    tx: &mut Tx,
    rulebook: &Rulebook,
    kind: SubjectKind,
    ids: &[String],
    notice: &Notice,
) -> Result<(), Error> {
    Ok(notices::give(tx, kind, ids, notice, rulebook.policy.mail.is_some()).await?)
}

/// Tells the admins of every workspace, and gives how many workspaces that is.
pub async fn tell_all_workspaces(
    tx: &mut Tx,
    rulebook: &Rulebook,
    notice: &Notice,
) -> Result<usize, Error> {
    let found = look_up(tx, rulebook.model()?.workspaces_sql(), &[]).await?;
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
    let owners = async |tx: &mut Tx| look_up(tx, rulebook.model()?.owners_sql(dataset), ids).await;
    let owners: Vec<(Option<String>, Option<String>)> = match tx.aside(owners).await? {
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

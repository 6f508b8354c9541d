//! Legal holds. The caller takes the fence before changing one.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use sqlx::types::Json;
use uuid::Uuid;

use super::fence;
use crate::database::{Result, Tx};
use crate::evidence::{self, Fact};

/// The rows where a hold starts.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Targets {
    pub dataset: String,
    pub narrowed_to: Option<String>,
    /// Canonical, sorted and distinct.
    pub ids: Vec<String>,
}

/// What the ledger knows of a hold id. The times are those of the events.
#[derive(Debug, Default, sqlx::FromRow)]
pub struct Hold {
    pub scope: Option<Json<Targets>>,
    pub notify: bool,
    pub applied_at: Option<DateTime<Utc>>,
    pub released_at: Option<DateTime<Utc>>,
}

impl Hold {
    /// A tie keeps the data.
    pub fn is_in_force(&self) -> bool {
        self.applied_at.is_some() && self.applied_at >= self.released_at
    }
}

pub struct Application<'a> {
    pub targets: &'a Targets,
    pub reason: &'a str,
    pub notify: bool,
    pub time: DateTime<Utc>,
}

pub async fn find(tx: &mut Tx, hold_id: &str) -> Result<Hold> {
    let sql = "SELECT scope, notify, applied_at, released_at FROM lapse.holds WHERE hold_id = $1";
    Ok(tx.rows(sql, (hold_id,)).await?.pop().unwrap_or_default())
}

pub async fn apply(tx: &mut Tx, hold_id: &str, application: Application<'_>) -> Result<Hold> {
    // A hold must not fail over its wording.
    let reason = tx.storable(application.reason).await?;
    let sql = "INSERT INTO lapse.holds AS known (hold_id, scope, reason, notify, applied_at)
         VALUES ($1, $2, $3, $4, $5)
         ON CONFLICT (hold_id) DO UPDATE
         SET scope = $2, reason = coalesce(known.reason, $3), notify = $4,
             applied_at = greatest(known.applied_at, $5)
         RETURNING scope, notify, applied_at, released_at";
    let args = (hold_id, Json(application.targets), reason, application.notify, application.time);
    let hold = tx.row(sql, args).await?;
    renew_targets(tx, hold_id, hold).await
}

pub async fn release(tx: &mut Tx, hold_id: &str, time: DateTime<Utc>) -> Result<Hold> {
    let sql = "INSERT INTO lapse.holds AS known (hold_id, released_at) VALUES ($1, $2)
         ON CONFLICT (hold_id) DO UPDATE SET released_at = greatest(known.released_at, $2)
         RETURNING scope, notify, applied_at, released_at";
    let hold = tx.row(sql, (hold_id, time)).await?;
    renew_targets(tx, hold_id, hold).await
}

/// Gives the hold its targets if it is in force, and otherwise none.
async fn renew_targets(tx: &mut Tx, hold_id: &str, hold: Hold) -> Result<Hold> {
    let sql = "DELETE FROM lapse.hold_targets WHERE hold_id = $1";
    tx.run(sql, (hold_id,)).await?;
    if let Some(targets) = hold.scope.as_ref().filter(|_| hold.is_in_force()) {
        add_targets(tx, Some(hold_id), None, targets).await?;
    }
    evidence::record(tx, Fact::Hold, &[hold_id]).await?;
    Ok(hold)
}

pub(crate) async fn add_targets(
    tx: &mut Tx,
    hold_id: Option<&str>,
    blocker_id: Option<Uuid>,
    targets: &Targets,
) -> Result<()> {
    let sql = "INSERT INTO lapse.hold_targets (hold_id, blocker_id, dataset, narrowed_to, row_id)
         SELECT $1, $2, $3, $4, unnest($5::text[])";
    let args = (hold_id, blocker_id, &targets.dataset, &targets.narrowed_to, &targets.ids);
    tx.run(sql, args).await?;
    fence::stamp(tx).await
}

/// A hold as the commands show it.
#[derive(Debug, Serialize, sqlx::FromRow)]
pub struct Listed {
    pub hold_id: String,
    pub in_force: bool,
    pub scope: Json<Targets>,
    pub reason: Option<String>,
    pub notify: bool,
    pub applied_at: DateTime<Utc>,
    pub released_at: Option<DateTime<Utc>>,
}

/// The holds in force or, with `ended_too`, all; or just the one with this id.
pub async fn list(tx: &mut Tx, hold_id: Option<&str>, ended_too: bool) -> Result<Vec<Listed>> {
    let sql = "SELECT * FROM lapse.holds, LATERAL (SELECT (applied_at < released_at) IS NOT TRUE AS in_force) state
         WHERE applied_at IS NOT NULL AND hold_id = coalesce($1, hold_id) AND (in_force OR $2)
         ORDER BY applied_at, hold_id";
    tx.rows(sql, (hold_id, ended_too)).await
}

//! An operator's stop on all destructive work.

use chrono::{DateTime, Utc};
use serde::Serialize;
use serde_json::json;

use super::fence;
use crate::database::{Result, Tx};
use crate::evidence;

#[derive(Debug, Serialize, sqlx::FromRow)]
pub struct Pause {
    pub since: DateTime<Utc>,
    pub reason: Option<String>,
}

pub async fn current(tx: &mut Tx) -> Result<Option<Pause>> {
    Ok(tx.rows("TABLE lapse.pause", ()).await?.pop())
}

/// Waits for the batches in flight. False if it is paused already.
pub async fn begin(tx: &mut Tx, reason: Option<&str>) -> Result<bool> {
    fence::exclusive(tx).await?;
    let sql = "INSERT INTO lapse.pause (reason) VALUES ($1) ON CONFLICT DO NOTHING";
    if tx.count(sql, (reason,)).await? == 0 {
        return Ok(false);
    }
    evidence::note(tx, "paused", "", &json!({ "reason": reason })).await.map(|()| true)
}

/// False if it is not paused.
pub async fn end(tx: &mut Tx) -> Result<bool> {
    if tx.count("DELETE FROM lapse.pause", ()).await? == 0 {
        return Ok(false);
    }
    evidence::note(tx, "resumed", "", &json!({})).await.map(|()| true)
}

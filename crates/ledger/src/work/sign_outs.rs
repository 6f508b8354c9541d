//! The accounts that have been anonymized, and whose sessions in Redis have yet to go. The planner's statements add them.

use crate::database::{Result, Tx};

pub async fn next(tx: &mut Tx, limit: i64) -> Result<Vec<String>> {
    tx.values("SELECT id FROM lapse.sign_outs ORDER BY id LIMIT $1", (limit,)).await
}

pub async fn forget(tx: &mut Tx, ids: &[String]) -> Result<()> {
    tx.run("DELETE FROM lapse.sign_outs WHERE id = ANY($1)", (ids,)).await
}

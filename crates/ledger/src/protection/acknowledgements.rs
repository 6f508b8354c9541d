//! Who has acknowledged a material change. Acknowledging a version covers the earlier ones.

use crate::database::{Result, Tx};

/// False if there is no such version.
pub async fn record(tx: &mut Tx, workspace: &str, account: &str, version: i32) -> Result<bool> {
    let sql = "WITH known AS (SELECT version FROM lapse.policies WHERE version = $3), noted AS (
             INSERT INTO lapse.acknowledgements (workspace_id, account_id, version)
             SELECT $1, $2, version FROM known ON CONFLICT DO NOTHING)
         SELECT EXISTS (TABLE known)";
    tx.value(sql, (workspace, account, version)).await
}

/// The workspaces that were told of this version, each with the accounts that have answered.
pub async fn of_version(tx: &mut Tx, version: i32) -> Result<Vec<(String, Vec<String>)>> {
    let sql = "SELECT subject_id, ARRAY(SELECT account_id FROM lapse.acknowledgements
                                  WHERE workspace_id = subject_id AND version >= $1)
         FROM lapse.notices WHERE notice->'version' = to_jsonb($1) ORDER BY length(subject_id), 1";
    tx.rows(sql, (version,)).await
}

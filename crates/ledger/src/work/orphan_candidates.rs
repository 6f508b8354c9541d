//! Rows that may be due, and that no link leads to any more. The planner's statements note them in `lapse.loose_ends`
//! and read them from there. This module only deals with the table as a whole.

use crate::database::{Result, Tx};

/// Each dataset and link that has entries. It skips through the index, however many entries there are.
pub async fn kinds(tx: &mut Tx) -> Result<Vec<(String, String)>> {
    let sql = "WITH RECURSIVE kind AS (
            (SELECT dataset, link FROM lapse.loose_ends ORDER BY 1, 2 LIMIT 1)
            UNION ALL
            SELECT next.* FROM kind, LATERAL (SELECT dataset, link FROM lapse.loose_ends
                WHERE (dataset, link) > (kind.dataset, kind.link) ORDER BY 1, 2 LIMIT 1) next)
        TABLE kind";
    tx.rows(tx.sql(sql.to_owned()), ()).await
}

/// Gives how many entries there were.
pub async fn forget(tx: &mut Tx, dataset: &str, link: &str) -> Result<u64> {
    let sql = "DELETE FROM lapse.loose_ends WHERE (dataset, link) = ($1, $2)";
    tx.count(sql, (dataset, link)).await
}

/// One job can fill the table from nothing, and its statements would be planned for a few rows.
pub async fn refresh_statistics(tx: &mut Tx) -> Result<()> {
    let sql =
        "SELECT pg_relation_size(oid) / current_setting('block_size')::bigint > 2 * relpages + 100
               FROM pg_class WHERE oid = 'lapse.loose_ends'::regclass";
    if tx.value(sql, ()).await? {
        tx.run("ANALYZE (SKIP_LOCKED) lapse.loose_ends", ()).await?;
    }
    Ok(())
}

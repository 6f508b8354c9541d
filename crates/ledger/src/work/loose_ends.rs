//! The kinds of entry in `lapse.loose_ends`. The planner's statements read and write the entries themselves.

use crate::database::{Result, Tx};

/// The dataset and the link of each. It skips through the index, however many entries there are.
pub async fn kinds(tx: &mut Tx) -> Result<Vec<(String, String)>> {
    let sql = "WITH RECURSIVE kind AS (
            (SELECT dataset, link FROM lapse.loose_ends ORDER BY 1, 2 LIMIT 1)
            UNION ALL
            SELECT next.* FROM kind, LATERAL (SELECT dataset, link FROM lapse.loose_ends
                WHERE (dataset, link) > (kind.dataset, kind.link) ORDER BY 1, 2 LIMIT 1) next)
        TABLE kind";
    Ok(sqlx::query_as(tx.sql(sql.to_owned())).fetch_all(&mut **tx).await?)
}

/// Gives how many entries there were.
pub async fn forget(tx: &mut Tx, dataset: &str, link: &str) -> Result<u64> {
    let query = sqlx::query("DELETE FROM lapse.loose_ends WHERE (dataset, link) = ($1, $2)");
    Ok(query.bind(dataset).bind(link).execute(&mut **tx).await?.rows_affected())
}

/// One job can fill the table from nothing, and its statements would be planned for a few rows.
pub async fn refresh_statistics(tx: &mut Tx) -> Result<()> {
    let sql =
        "SELECT pg_relation_size(oid) / current_setting('block_size')::bigint > 2 * relpages + 100
               FROM pg_class WHERE oid = 'lapse.loose_ends'::regclass";
    if sqlx::query_scalar(sql).fetch_one(&mut **tx).await? {
        sqlx::query("ANALYZE (SKIP_LOCKED) lapse.loose_ends").execute(&mut **tx).await?;
    }
    Ok(())
}

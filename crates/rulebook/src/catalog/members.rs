//! Which relations are the application's tables, or parts of them.

use lapse_ledger::{Result, Tx};
use sqlx::{AssertSqlSafe, FromRow};

/// `member` pairs each table, partition and inheritance child with its root table.
const MEMBERS: &str = "
    WITH RECURSIVE member (oid, root) AS (
        SELECT c.oid, c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE c.relkind IN ('r', 'p')
          AND n.nspname NOT IN ('lapse', 'information_schema') AND n.nspname !~ '^pg_'
          AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = c.oid)
          AND NOT EXISTS (SELECT FROM pg_depend
                          WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')
        UNION
        SELECT i.inhrelid, member.root FROM pg_inherits i JOIN member ON member.oid = i.inhparent
    )";

pub(super) async fn fetch<Row>(tx: &mut Tx, query: &str) -> Result<Vec<Row>>
where
    Row: for<'r> FromRow<'r, sqlx::postgres::PgRow> + Send + Unpin,
{
    Ok(sqlx::query_as(AssertSqlSafe(format!("{MEMBERS}{query}"))).fetch_all(&mut **tx).await?)
}

//! Which relations are the application's tables, or parts of them.

use lapse_ledger::{Result, Tx};
use sqlx::postgres::PgRow;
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

pub(super) async fn rows(tx: &mut Tx, query: &str) -> Result<Vec<PgRow>> {
    Ok(sqlx::query(AssertSqlSafe(format!("{MEMBERS}{query}"))).fetch_all(&mut **tx).await?)
}

pub(super) async fn fetch<T: for<'r> FromRow<'r, PgRow>>(
    tx: &mut Tx,
    query: &str,
) -> Result<Vec<T>> {
    rows(tx, query).await?.iter().map(|row| Ok(T::from_row(row)?)).collect()
}

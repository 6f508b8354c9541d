//! Carries waiting work over to the new names of datasets.

use lapse_events::SubjectKind;

use crate::database::{Result, Tx};

/// Each takes the old names in `$1`, and the new ones in `$2`. Two datasets may swap theirs.
const STATEMENTS: [&str; 6] = [
    "UPDATE lapse.loose_ends SET lineage = {lineage}, dataset = coalesce($2[array_position($1, dataset)], dataset)",
    "UPDATE lapse.objects SET lineage = {lineage} WHERE lineage::text <> {lineage}::text",
    "UPDATE lapse.subjects SET lineage = {lineage} WHERE state IN ('erasing', 'deferred') AND lineage <> '{}'",
    "WITH old AS (DELETE FROM lapse.pins RETURNING ARRAY[name] AS lineage)
     INSERT INTO lapse.pins SELECT ({lineage})[1] FROM (SELECT * FROM old ORDER BY 1) old",
    "WITH old AS (DELETE FROM lapse.flags WHERE dataset = ANY($1) RETURNING *)
     INSERT INTO lapse.flags SELECT $2[array_position($1, dataset)], row_id FROM (SELECT * FROM old ORDER BY 1) old
     ON CONFLICT DO NOTHING",
    "WITH old AS (DELETE FROM lapse.cut_links WHERE dataset = ANY($1) RETURNING *)
     INSERT INTO lapse.cut_links SELECT $2[array_position($1, dataset)], column_name, row_id, digest, written
     FROM (SELECT * FROM old ORDER BY 1) old ON CONFLICT DO NOTHING",
];

const LINEAGE: &str = "ARRAY(
    SELECT coalesce(lapse.name(new, substr(name, length(lapse.name(old, '')) + 1)), name)
    FROM unnest(lineage) WITH ORDINALITY own (name, place)
    LEFT JOIN unnest($1::text[], $2::text[]) renamed (old, new) ON starts_with(name, lapse.name(old, ''))
    ORDER BY place)";

/// Each pair has an old name and the new one. The caller holds the fence exclusively.
pub async fn datasets(tx: &mut Tx, pairs: &[(String, String)]) -> Result<()> {
    let (old, new): (Vec<_>, Vec<_>) = pairs.iter().cloned().unzip();
    for sql in STATEMENTS.iter().filter(|_| !pairs.is_empty()) {
        let query = sqlx::query(sqlx::AssertSqlSafe(sql.replace("{lineage}", LINEAGE)));
        query.bind(&old).bind(&new).execute(&mut **tx).await?;
    }
    Ok(())
}

/// For a new name of the accounts' or the workspaces' own dataset.
pub async fn remember(tx: &mut Tx, kind: SubjectKind, old: &str) -> Result<()> {
    let query =
        sqlx::query("INSERT INTO lapse.former_names VALUES ($1, $2) ON CONFLICT DO NOTHING");
    query.bind(kind.as_str()).bind(old).execute(&mut **tx).await?;
    Ok(())
}

/// The ids by which the holds and orders in force name rows of the dataset.
pub async fn protected_ids(tx: &mut Tx, dataset: &str) -> Result<Vec<String>> {
    let sql = "SELECT row_id FROM lapse.hold_targets WHERE dataset = $1
               UNION SELECT row_id FROM lapse.standing_orders WHERE dataset = $1";
    Ok(sqlx::query_scalar(sql).bind(dataset).fetch_all(&mut **tx).await?)
}

/// The ids of the rows whose hold flags are Lapse's own.
pub async fn flagged_ids(tx: &mut Tx, dataset: &str) -> Result<Vec<String>> {
    let sql = "SELECT row_id FROM lapse.flags WHERE dataset = $1";
    Ok(sqlx::query_scalar(sql).bind(dataset).fetch_all(&mut **tx).await?)
}

pub async fn forget_flags(tx: &mut Tx, dataset: &str, ids: &[String]) -> Result<()> {
    let query = sqlx::query("DELETE FROM lapse.flags WHERE dataset = $1 AND row_id = ANY($2)");
    query.bind(dataset).bind(ids).execute(&mut **tx).await?;
    Ok(())
}

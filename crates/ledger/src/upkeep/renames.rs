//! Carries waiting work over to the new names of datasets.

use lapse_events::SubjectKind;

use crate::database::{Result, Tx, sql};
use crate::subjects::transitions::{self, RENAMED_LINEAGE};

/// Each pair has an old name and the new one. Two datasets may swap theirs. The caller holds the fence exclusively.
pub async fn datasets(tx: &mut Tx, pairs: &[(String, String)]) -> Result<()> {
    if pairs.is_empty() {
        return Ok(());
    }
    let (old, new): (Vec<_>, Vec<_>) = pairs.iter().cloned().unzip();
    for sql in [
        sql!("UPDATE lapse.loose_ends SET lineage = {RENAMED_LINEAGE}, dataset = coalesce($2[array_position($1, dataset)], dataset)"),
        sql!("UPDATE lapse.objects SET lineage = {RENAMED_LINEAGE} WHERE lineage::text <> {RENAMED_LINEAGE}::text"),
        sql!("UPDATE lapse.former_owners SET lineage = {RENAMED_LINEAGE}, dataset = coalesce($2[array_position($1, dataset)], dataset)"),
        sql!("UPDATE lapse.loose_ends SET owners = (SELECT {RENAMED_LINEAGE} FROM (SELECT owners AS lineage) own)"),
        sql!("UPDATE lapse.objects SET owners = (SELECT {RENAMED_LINEAGE} FROM (SELECT owners AS lineage) own)"),
        sql!("UPDATE lapse.former_owners SET owners = (SELECT {RENAMED_LINEAGE} FROM (SELECT owners AS lineage) own)"),
        sql!("UPDATE lapse.subject_notes SET lineage = {RENAMED_LINEAGE}, dataset = coalesce($2[array_position($1, dataset)], dataset),
                  owners = (SELECT {RENAMED_LINEAGE} FROM (SELECT owners AS lineage) own)"),
        sql!("UPDATE lapse.subject_values SET dataset = ($2::text[])[array_position($1::text[], dataset)] WHERE dataset = ANY($1)"),
        sql!("WITH old AS (DELETE FROM lapse.pins RETURNING ARRAY[name] AS lineage)
              INSERT INTO lapse.pins SELECT ({RENAMED_LINEAGE})[1] FROM (SELECT * FROM old ORDER BY 1) old"),
        sql!("WITH old AS (DELETE FROM lapse.flags WHERE dataset = ANY($1) RETURNING *)
              INSERT INTO lapse.flags SELECT ($2::text[])[array_position($1, dataset)], row_id
              FROM (SELECT * FROM old ORDER BY 1) old ON CONFLICT DO NOTHING"),
        sql!("WITH old AS (DELETE FROM lapse.cut_links WHERE dataset = ANY($1) RETURNING *)
              INSERT INTO lapse.cut_links SELECT ($2::text[])[array_position($1, dataset)], column_name, row_id, digest, written
              FROM (SELECT * FROM old ORDER BY 1) old ON CONFLICT DO NOTHING"),
    ] {
        tx.run(sql, (&old, &new)).await?;
    }
    transitions::rename_in_lineages(tx, &old, &new).await
}

/// For a new name of the accounts' or the workspaces' own dataset.
pub async fn remember(tx: &mut Tx, kind: SubjectKind, old: &str) -> Result<()> {
    let sql = "INSERT INTO lapse.former_names VALUES ($1, $2) ON CONFLICT DO NOTHING";
    tx.run(sql, (kind.as_str(), old)).await
}

/// The ids by which the holds and orders in force name rows of the dataset.
pub async fn protected_ids(tx: &mut Tx, dataset: &str) -> Result<Vec<String>> {
    let sql = "SELECT row_id FROM lapse.hold_targets WHERE dataset = $1
               UNION SELECT row_id FROM lapse.standing_orders WHERE dataset = $1";
    tx.values(sql, (dataset,)).await
}

/// The ids of the rows whose hold flags are Lapse's own.
pub async fn flagged_ids(tx: &mut Tx, dataset: &str) -> Result<Vec<String>> {
    let sql = "SELECT row_id FROM lapse.flags WHERE dataset = $1";
    tx.values(sql, (dataset,)).await
}

pub async fn forget_flags(tx: &mut Tx, dataset: &str, ids: &[String]) -> Result<()> {
    let sql = "DELETE FROM lapse.flags WHERE dataset = $1 AND row_id = ANY($2)";
    tx.run(sql, (dataset, ids)).await
}

/// After a change of key, their ids could name other rows.
pub async fn forget_moved_clocks(tx: &mut Tx) -> Result<()> {
    tx.run("DELETE FROM lapse.moved_clocks", ()).await
}

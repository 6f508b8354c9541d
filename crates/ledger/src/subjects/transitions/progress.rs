//! Notes how far a subject's deletion has come. None of these changes its state.

use lapse_events::SubjectKind;
use serde_json::Value;
use sqlx::types::Json;

use crate::database::{Result, Tx, column, sql};
use crate::subjects::{UNDER_WAY, lock_in_order};

/// A row's `lineage`, with each dataset of `$1` given the name at the same place in `$2`.
pub(crate) const RENAMED_LINEAGE: &str = "ARRAY(
    SELECT coalesce(lapse.name(new, substr(name, length(lapse.name(old, '')) + 1)), name)
    FROM unnest(lineage) WITH ORDINALITY own (name, place)
    LEFT JOIN unnest($1::text[], $2::text[]) renamed (old, new) ON starts_with(name, lapse.name(old, ''))
    ORDER BY place)";

/// Keeps a later cancellation from enabling the account again.
pub async fn forget_disabled(tx: &mut Tx, account: &str) -> Result<()> {
    let sql = "UPDATE lapse.subjects SET disabled = '[]' WHERE kind = 'account' AND id = $1";
    tx.run(sql, (account,)).await
}

/// Notes what is above each subject's row, while that is still there.
pub async fn record_lineages(
    tx: &mut Tx,
    kind: SubjectKind,
    rows: &[(String, Vec<String>)],
) -> Result<()> {
    lock_in_order(tx, kind, &column(rows, |(id, _)| id.clone())).await?;
    let sql = sql!("UPDATE lapse.subjects SET lineage = ARRAY(SELECT unnest(lineage) UNION SELECT jsonb_array_elements_text(own->1))
         FROM jsonb_array_elements($2) own WHERE kind = $1 AND id = own->>0 AND {UNDER_WAY} AND gone_at IS NULL");
    tx.run(sql, (kind.as_str(), Json(rows))).await
}

pub(crate) async fn rename_in_lineages(tx: &mut Tx, old: &[String], new: &[String]) -> Result<()> {
    let sql = sql!(
        "UPDATE lapse.subjects SET lineage = {RENAMED_LINEAGE} WHERE {UNDER_WAY} AND cardinality(lineage) > 0"
    );
    tx.run(sql, (old, new)).await
}

/// For subjects whose rows have gone. Gives those that had not been handed over before.
pub(crate) async fn hand_over(
    tx: &mut Tx,
    kind: SubjectKind,
    ids: &[String],
) -> Result<Vec<String>> {
    lock_in_order(tx, kind, ids).await?;
    let sql = sql!(
        "UPDATE lapse.subjects SET handed_over = true WHERE kind = $1 AND id = ANY($2) AND {UNDER_WAY} AND NOT handed_over RETURNING id"
    );
    tx.values(sql, (kind.as_str(), ids)).await
}

/// Notes what the search has covered, with the number of each subject's values and the places that were dismissed.
pub async fn record_search(
    tx: &mut Tx,
    kind: SubjectKind,
    ids: &[String],
    coverage: &Value,
) -> Result<()> {
    lock_in_order(tx, kind, ids).await?;
    let sql = sql!("UPDATE lapse.subjects s SET search = $3::jsonb || jsonb_build_object(
            'values', (SELECT count(DISTINCT digest) FROM lapse.subject_values v WHERE (v.kind, v.id) = (s.kind, s.id)),
            'dismissed', ARRAY(SELECT place FROM lapse.sightings f WHERE (f.kind, f.id) = (s.kind, s.id) AND is_dismissed ORDER BY 1))
        WHERE kind = $1 AND id = ANY($2) AND {UNDER_WAY}");
    tx.run(sql, (kind.as_str(), ids, coverage)).await
}

/// The ids of entries of `lapse.objects` that are done with, by what has become of their objects.
#[derive(Clone, Copy)]
pub struct Settled<'a> {
    pub removed: &'a [i64],
    pub missing: &'a [i64],
    /// A row that stays names them, or has them in its folder.
    pub kept: &'a [i64],
}

impl Settled<'_> {
    pub fn all(self) -> Vec<i64> {
        [self.removed, self.missing, self.kept].concat()
    }
}

/// Counts the objects of these entries towards the erasures under way that they are part of.
pub async fn count_objects(
    tx: &mut Tx,
    kind: SubjectKind,
    dataset: &str,
    settled: Settled<'_>,
) -> Result<()> {
    let sql = sql!("WITH removed AS (
             SELECT substr(name, length(lapse.name($2, '')) + 1) COLLATE \"C\" AS id,
                   count(DISTINCT key) FILTER (WHERE id = ANY($3)) AS files, count(DISTINCT key) FILTER (WHERE id = ANY($4)) AS missing,
                    count(DISTINCT key) FILTER (WHERE id = ANY($5) AND listings = 0) AS kept
             FROM lapse.objects, unnest(lineage) name WHERE id = ANY($3::bigint[] || $4::bigint[] || $5::bigint[])
               AND starts_with(name, lapse.name($2, '')) AND key !~ '/$' GROUP BY 1
         ), locked AS (
             SELECT id, files, missing, kept FROM lapse.subjects JOIN removed USING (id)
             WHERE kind = $1 AND {UNDER_WAY} ORDER BY id FOR NO KEY UPDATE OF subjects)
         UPDATE lapse.subjects s SET files_removed = files_removed + files, files_missing = files_missing + missing, files_kept = files_kept + kept
         FROM locked WHERE s.kind = $1 AND s.id = locked.id");
    tx.run(sql, (kind.as_str(), dataset, settled.removed, settled.missing, settled.kept)).await
}

/// Marks the erasures that have just passed their deadline, unless a hold or a blocker keeps them waiting. Gives
/// each with the participants that have yet to confirm.
pub(crate) async fn mark_overdue(
    tx: &mut Tx,
    kind: SubjectKind,
    deadline: &str,
) -> Result<Vec<(String, Vec<String>)>> {
    let sql = "UPDATE lapse.subjects s SET is_overdue = true WHERE kind = $1 AND id IN (
             SELECT id FROM lapse.subjects WHERE kind = $1 AND state IN ('scheduled', 'erasing') AND NOT is_overdue
             AND (taken_with IS NULL OR handed_over) AND NOT passed_over
             AND erase_after + $2::interval <= lapse.now() FOR NO KEY UPDATE SKIP LOCKED)
         RETURNING id, ARRAY(SELECT participant FROM lapse.confirmations c
                             WHERE (c.kind, c.subject_id) = (s.kind, s.id) AND confirmed_at IS NULL ORDER BY 1)";
    tx.rows(sql, (kind.as_str(), deadline)).await
}

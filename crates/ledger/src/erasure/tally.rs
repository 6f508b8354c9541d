//! What has been done to each account's and workspace's rows, for its receipt.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use lapse_events::SubjectKind;
use lapse_events::outgoing::Counts;

use crate::database::{Result, Tx};
use crate::evidence::{self, Fact};
use crate::subjects::{self, State, SubjectId};

pub async fn add(
    tx: &mut Tx,
    kind: SubjectKind,
    dataset: &str,
    counts: &BTreeMap<String, Counts>,
) -> Result<()> {
    let ids: Vec<_> = counts.keys().cloned().collect();
    if ids.is_empty() {
        return Ok(());
    }
    subjects::lock_in_order(tx, kind, &ids).await?;
    let column = |count: fn(&Counts) -> i64| counts.values().map(count).collect::<Vec<_>>();
    let sql = "WITH added AS (
             INSERT INTO lapse.subject_counts AS known
             SELECT $1, id, $2, deleted, anonymized, detached
             FROM unnest($3::text[], $4::bigint[], $5::bigint[], $6::bigint[]) given (id, deleted, anonymized, detached)
             ON CONFLICT (kind, id, dataset) DO UPDATE
             SET deleted = known.deleted + excluded.deleted, anonymized = known.anonymized + excluded.anonymized,
                 detached = known.detached + excluded.detached)
         SELECT kind || ':' || id FROM lapse.subjects WHERE kind = $1 AND id = ANY($3) AND state = 'erased'";
    let args = (
        kind.as_str(),
        dataset,
        &ids,
        column(|counts| counts.deleted),
        column(|counts| counts.anonymized),
        column(|counts| counts.detached),
    );
    // A shell or a late row has gone after the erasure was recorded.
    let erased: Vec<String> = tx.values(sql, args).await?;
    evidence::record(tx, Fact::Erasure, &erased).await
}

#[derive(Debug, sqlx::FromRow)]
pub struct Tally {
    pub state: State,
    pub erase_after: Option<DateTime<Utc>>,
    pub erased_at: Option<DateTime<Utc>>,
    pub policy_version: Option<i32>,
    pub has_shell: bool,
    pub is_counted: bool,
    pub files_removed: i64,
    pub files_missing: i64,
    pub files_kept: i64,
    pub files_waiting: i64,
    pub files_dismissed: i64,
    /// `None` unless it is erased, and if an earlier release erased it.
    pub search: Option<serde_json::Value>,
    /// For each dataset: deleted, anonymized, detached.
    pub counts: sqlx::types::Json<BTreeMap<String, [i64; 3]>>,
}

/// `dataset` is the subject's own.
pub async fn of_subject(tx: &mut Tx, subject: &SubjectId, dataset: &str) -> Result<Option<Tally>> {
    let sql = "SELECT *,
             (SELECT count(*) FROM lapse.objects WHERE lineage @> ARRAY[lapse.name($3, $2)]) AS files_waiting,
             (SELECT count(*) FROM lapse.evidence WHERE body LIKE '%\"object_dismissed\"%' AND CASE WHEN body LIKE '%\"object_dismissed\"%'
                  THEN body::jsonb->'data'->'lineage' ?| ARRAY(
                      SELECT lapse.name($3, $2) UNION SELECT lapse.name(dataset, $2) FROM lapse.former_names WHERE kind = $1) END) AS files_dismissed,
             (SELECT coalesce(jsonb_object_agg(dataset, ARRAY[deleted, anonymized, detached]), '{}')
              FROM lapse.subject_counts WHERE (kind, id) = ($1, $2)) AS counts
         FROM lapse.subjects WHERE (kind, id) = ($1, $2)";
    Ok(tx.rows(sql, (subject.kind.as_str(), &subject.id, dataset)).await?.pop())
}

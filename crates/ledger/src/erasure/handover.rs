//! The part of an erasure that lies outside the database: its objects and its participants.

use chrono::{DateTime, Utc};
use lapse_events::SubjectKind;
use lapse_events::outgoing::ErasureOverdue;
use sqlx::types::Json;
use uuid::Uuid;

use crate::database::{Result, Tx, query};
use crate::messages::outbox;
use crate::subjects::{self, SubjectId};
use crate::work::objects::IS_HELD;
use crate::work::runs::{self, Work};

/// `$2` is the dataset of the subject `s`.
const ITS_OBJECTS: &str = "lapse.objects o WHERE o.lineage @> ARRAY[lapse.name($2, s.id)]";
const UNCONFIRMED: &str = "EXISTS (SELECT FROM lapse.confirmations c
    WHERE (c.kind, c.subject_id) = (s.kind, s.id) AND confirmed_at IS NULL)";

/// The unfinished accounts that go with the workspace `s`.
const ITS_ACCOUNTS: &str = "lapse.subjects a WHERE s.kind = 'workspace' AND a.taken_with = s.id
    AND a.state IN ('erasing', 'deferred') AND a.handed_over";

/// Notes what is above each subject's row, while that is still there.
pub async fn note_lineages(
    tx: &mut Tx,
    kind: SubjectKind,
    rows: &[(String, Vec<String>)],
) -> Result<()> {
    subjects::lock_in_order(tx, kind, &Vec::from_iter(rows.iter().map(|(id, _)| id.clone())))
        .await?;
    let query = sqlx::query(
        "UPDATE lapse.subjects SET lineage = ARRAY(SELECT unnest(lineage) UNION SELECT jsonb_array_elements_text(own->1))
         FROM jsonb_array_elements($2) own
         WHERE kind = $1 AND id = own->>0 AND state IN ('erasing', 'deferred') AND gone_at IS NULL",
    );
    query.bind(kind.as_str()).bind(Json(rows)).execute(&mut **tx).await?;
    Ok(())
}

/// The subjects that have been handed over and are not erased yet, each with whether its row has gone.
pub async fn open(tx: &mut Tx, kind: SubjectKind) -> Result<Vec<(String, bool)>> {
    let sql = "SELECT id, gone_at IS NOT NULL FROM lapse.subjects WHERE kind = $1 AND state IN ('erasing', 'deferred') AND handed_over";
    Ok(sqlx::query_as(sql).bind(kind.as_str()).fetch_all(&mut **tx).await?)
}

/// Makes these the subjects of the dataset whose kept rows are protected. The caller holds the fence.
pub async fn pin(tx: &mut Tx, dataset: &str, ids: &[String]) -> Result<()> {
    let query = sqlx::query(
        "WITH pinned (name) AS (SELECT lapse.name($1, id) FROM unnest($2::text[]) id ORDER BY 1),
         freed AS (DELETE FROM lapse.pins WHERE starts_with(name, lapse.name($1, '')) AND name NOT IN (TABLE pinned))
         INSERT INTO lapse.pins TABLE pinned ON CONFLICT DO NOTHING",
    );
    query.bind(dataset).bind(ids).execute(&mut **tx).await?;
    Ok(())
}

/// For subjects whose rows have gone: queues each one's prefix, once. `prefixes` go with `ids`.
pub async fn begin(
    tx: &mut Tx,
    (kind, dataset): (SubjectKind, &str),
    ids: &[String],
    prefixes: &[String],
    run: Uuid,
) -> Result<()> {
    subjects::lock_in_order(tx, kind, ids).await?;
    let query = sqlx::query(
        "WITH first AS (
             UPDATE lapse.subjects SET handed_over = true
             WHERE kind = $1 AND id = ANY($3) AND state IN ('erasing', 'deferred') AND NOT handed_over
             RETURNING id, erase_after, lineage)
         INSERT INTO lapse.objects (key, is_prefix, lineage, age, run_id)
         SELECT prefix, true, ARRAY[lapse.name($2, given.id), '*'] || lineage, erase_after AT TIME ZONE 'UTC', $5
         FROM unnest($3::text[], $4::text[]) given (id, prefix) JOIN first USING (id) WHERE prefix IS NOT NULL",
    );
    let query = query.bind(kind.as_str()).bind(dataset).bind(ids);
    query.bind(prefixes).bind(run).execute(&mut **tx).await?;
    Ok(())
}

/// Those of `ids` that still wait for something, each with whether a hold stands in the way of it.
pub async fn waiting(
    tx: &mut Tx,
    kind: SubjectKind,
    dataset: &str,
    ids: &[String],
) -> Result<Vec<(String, bool)>> {
    let query = query!(
        query_as,
        "SELECT id, EXISTS (SELECT FROM {ITS_OBJECTS} AND {IS_HELD})
                    OR {UNCONFIRMED} AND lapse.is_held(ARRAY[lapse.name($2, id), '*'] || lineage, erase_after AT TIME ZONE 'UTC')
                    OR EXISTS (SELECT FROM {ITS_ACCOUNTS} AND a.state = 'deferred')
         FROM lapse.subjects s WHERE kind = $1 AND id = ANY($3) AND state IN ('erasing', 'deferred')
           AND ({UNCONFIRMED} OR EXISTS (SELECT FROM {ITS_OBJECTS}) OR EXISTS (SELECT FROM {ITS_ACCOUNTS}))"
    );
    Ok(query.bind(kind.as_str()).bind(dataset).bind(ids).fetch_all(&mut **tx).await?)
}

/// Has the erasures that wait for nothing any more take their last look.
pub async fn resume_ready(tx: &mut Tx, kind: SubjectKind, dataset: &str) -> Result<()> {
    let query = query!(
        query_scalar,
        "SELECT EXISTS (SELECT FROM lapse.subjects s WHERE kind = $1 AND state IN ('erasing', 'deferred')
                        AND handed_over AND NOT {UNCONFIRMED} AND NOT EXISTS (SELECT FROM {ITS_OBJECTS}))"
    );
    match query.bind(kind.as_str()).bind(dataset).fetch_one(&mut **tx).await? {
        true => runs::create_unless_pending(tx, &Work::Resume { kind }).await,
        false => Ok(()),
    }
}

/// Publishes `erasure.overdue` once for each erasure that is open past its deadline, unless a hold
/// defers it. Gives the next such deadline.
pub async fn mark_overdue(
    tx: &mut Tx,
    kind: SubjectKind,
    deadline: &str,
) -> Result<Option<DateTime<Utc>>> {
    let query = sqlx::query_as(
        "UPDATE lapse.subjects s SET is_overdue = true WHERE kind = $1 AND id IN (
             SELECT id FROM lapse.subjects WHERE kind = $1 AND state IN ('scheduled', 'erasing') AND NOT is_overdue
             AND (taken_with IS NULL OR handed_over) AND NOT passed_over
             AND erase_after + $2::interval <= lapse.now() FOR NO KEY UPDATE SKIP LOCKED)
         RETURNING id, ARRAY(SELECT participant FROM lapse.confirmations c
                             WHERE (c.kind, c.subject_id) = (s.kind, s.id) AND confirmed_at IS NULL ORDER BY 1)",
    );
    for row in query.bind(kind.as_str()).bind(deadline).fetch_all(&mut **tx).await? {
        let (id, unconfirmed): (String, _) = row;
        outbox::publish(tx, ErasureOverdue { subject: kind.named(id), unconfirmed }).await?;
    }
    let query = sqlx::query_scalar(
        "SELECT min(erase_after) + $2::interval FROM lapse.subjects
         WHERE kind = $1 AND state = 'erasing' AND (taken_with IS NULL OR handed_over) AND NOT is_overdue AND NOT passed_over",
    );
    Ok(query.bind(kind.as_str()).bind(deadline).fetch_one(&mut **tx).await?)
}

/// Whether no erasure of an earlier owner of the subject's id has left anything in its folder. `dataset` is the subject's own.
pub async fn is_folder_clear(tx: &mut Tx, subject: &SubjectId, dataset: &str) -> Result<bool> {
    let query = sqlx::query_scalar(
        "SELECT NOT EXISTS (SELECT FROM lapse.subjects WHERE (kind, id) = ($1, $2) AND state IN ('erasing', 'deferred'))
            AND NOT EXISTS (SELECT FROM lapse.objects WHERE lineage @> ARRAY[lapse.name($3, $2)])",
    );
    Ok(query
        .bind(subject.kind.as_str())
        .bind(&subject.id)
        .bind(dataset)
        .fetch_one(&mut **tx)
        .await?)
}

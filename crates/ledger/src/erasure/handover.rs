//! The part of an erasure that lies outside the database: its objects and its participants.

use chrono::{DateTime, Utc};
use lapse_events::SubjectKind;
use lapse_events::outgoing::ErasureOverdue;
use uuid::Uuid;

use crate::database::{Result, Tx, query};
use crate::messages::outbox;
use crate::subjects;
use crate::work::objects::IS_HELD;
use crate::work::runs::{self, Work};

/// `$2` is the dataset of the subject `s`.
const ITS_OBJECTS: &str = "lapse.objects o WHERE lineage @> ARRAY[lapse.name($2, s.id)]";
const UNCONFIRMED: &str = "EXISTS (SELECT FROM lapse.confirmations c
    WHERE (c.kind, c.subject_id) = (s.kind, s.id) AND confirmed_at IS NULL)";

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
             RETURNING id, erase_after)
         INSERT INTO lapse.objects (key, is_prefix, lineage, age, run_id)
         SELECT prefix, true, ARRAY[lapse.name($2, given.id), '*'], erase_after AT TIME ZONE 'UTC', $5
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
                    OR {UNCONFIRMED} AND lapse.is_held(ARRAY[lapse.name($2, id), '*'], erase_after AT TIME ZONE 'UTC')
         FROM lapse.subjects s WHERE kind = $1 AND id = ANY($3) AND state IN ('erasing', 'deferred')
           AND ({UNCONFIRMED} OR EXISTS (SELECT FROM {ITS_OBJECTS}))"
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
             SELECT id FROM lapse.subjects WHERE kind = $1 AND state = 'erasing' AND NOT is_overdue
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
         WHERE kind = $1 AND state = 'erasing' AND handed_over AND NOT is_overdue",
    );
    Ok(query.bind(kind.as_str()).bind(deadline).fetch_one(&mut **tx).await?)
}

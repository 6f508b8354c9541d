//! The part of an erasure that lies outside the database: its objects and its participants. A subject is *handed
//! over* to those once its rows have gone.

use chrono::{DateTime, Utc};
use lapse_events::SubjectKind;
use lapse_events::outgoing::ErasureOverdue;
use uuid::Uuid;

use super::stops::WITHHOLDS;
use crate::database::{Result, Tx, sql};
use crate::messages::outbox;
use crate::subjects::{SubjectId, UNDER_WAY, transitions};
use crate::work::objects::OBJECT_IS_HELD;
use crate::work::runs::{self, Work};

/// `$2` is the dataset of the subject `s`.
const ITS_OBJECTS: &str = "lapse.objects o WHERE o.lineage @> ARRAY[lapse.name($2, s.id)]";
const UNCONFIRMED: &str = "EXISTS (SELECT FROM lapse.confirmations c
    WHERE (c.kind, c.subject_id) = (s.kind, s.id) AND confirmed_at IS NULL)";

/// The unfinished accounts that go with the workspace `s`.
const ITS_ACCOUNTS: &str = "lapse.subjects a WHERE s.kind = 'workspace' AND a.taken_with = s.id
    AND a.state IN ('erasing', 'deferred') AND a.handed_over";

/// The lineage and the age of the folder and the participants' copies of the subject `s`, whose dataset is `$2`. Any
/// hold on the subject covers them, however it is narrowed. A court order counts from the end of the grace, since
/// no copy is younger than that.
pub(crate) const ITS_COPIES: &str =
    "ARRAY[lapse.name($2, s.id), '*'] || s.lineage, s.erase_after AT TIME ZONE 'UTC'";

/// The subjects that have been handed over or await a `first` participant, and are not erased yet, each with whether its row has gone.
pub async fn open(tx: &mut Tx, kind: SubjectKind) -> Result<Vec<(String, bool)>> {
    let sql = sql!(
        "SELECT id, gone_at IS NOT NULL FROM lapse.subjects s WHERE kind = $1 AND {UNDER_WAY} AND (handed_over OR {UNCONFIRMED})"
    );
    tx.rows(sql, (kind.as_str(),)).await
}

/// Makes these the subjects of the dataset whose kept rows are protected. The caller holds the fence.
pub async fn pin(tx: &mut Tx, dataset: &str, ids: &[String]) -> Result<()> {
    let sql = "WITH pinned (name) AS (SELECT lapse.name($1, id) FROM unnest($2::text[]) id ORDER BY 1),
         freed AS (DELETE FROM lapse.pins WHERE starts_with(name, lapse.name($1, '')) AND name NOT IN (TABLE pinned))
         INSERT INTO lapse.pins TABLE pinned ON CONFLICT DO NOTHING";
    tx.run(sql, (dataset, ids)).await
}

/// For subjects whose rows have gone: queues each one's prefix, once. `prefixes` go with `ids`.
pub async fn begin(
    tx: &mut Tx,
    kind: SubjectKind,
    dataset: &str,
    ids: &[String],
    prefixes: &[String],
    run: Uuid,
) -> Result<()> {
    let new = transitions::hand_over(tx, kind, ids).await?;
    if prefixes.is_empty() {
        return Ok(());
    }
    let sql = sql!("INSERT INTO lapse.objects (key, is_prefix, owners, lineage, age, run_id)
         SELECT prefix, true, lapse.name($2, s.id) || s.lineage, {ITS_COPIES}, $5
         FROM unnest($3::text[], $4::text[]) given (own, prefix) JOIN lapse.subjects s ON (kind, id) = ($1, own)
         WHERE prefix IS NOT NULL AND id = ANY($6)");
    tx.run(sql, (kind.as_str(), dataset, ids, prefixes, run, new)).await
}

/// Those of `ids` that still wait for something, each with whether a hold stands in the way of it. A workspace
/// doesn't wait for those of its accounts that share this run's search with it.
pub async fn waiting(
    tx: &mut Tx,
    kind: SubjectKind,
    dataset: &str,
    ids: &[String],
    run: Uuid,
) -> Result<Vec<(String, bool)>> {
    let sql = sql!("SELECT id, EXISTS (SELECT FROM {ITS_OBJECTS} AND {OBJECT_IS_HELD}) OR {UNCONFIRMED} AND lapse.is_held({ITS_COPIES})
                    OR EXISTS (SELECT FROM {ITS_ACCOUNTS} AND a.state = 'deferred')
         FROM lapse.subjects s WHERE kind = $1 AND id = ANY($3) AND {UNDER_WAY}
           AND ({UNCONFIRMED} OR EXISTS (SELECT FROM {ITS_OBJECTS}) OR EXISTS (SELECT FROM {ITS_ACCOUNTS}
            AND NOT EXISTS (SELECT FROM lapse.searches q WHERE (q.run_id, q.kind, q.id) = ($4, a.kind, a.id))))");
    tx.rows(sql, (kind.as_str(), dataset, ids, run)).await
}

/// Has the erasures that wait for nothing any more take their last look.
pub async fn resume_ready(tx: &mut Tx, kind: SubjectKind, dataset: &str) -> Result<()> {
    let sql = sql!("SELECT EXISTS (SELECT FROM lapse.subjects s WHERE kind = $1 AND {UNDER_WAY}
                        AND handed_over AND NOT {UNCONFIRMED} AND NOT EXISTS (SELECT FROM {ITS_OBJECTS})
                        AND NOT EXISTS (SELECT FROM {ITS_ACCOUNTS})
          AND NOT EXISTS (SELECT FROM {WITHHOLDS} AND (stop.kind, stop.id) = (s.kind, s.id))
          AND NOT EXISTS (SELECT FROM lapse.searches q WHERE (q.kind, q.id) = (s.kind, s.id)))");
    match tx.value(sql, (kind.as_str(), dataset)).await? {
        true => runs::create_unless_pending(tx, &Work::resume_all(kind)).await,
        false => Ok(()),
    }
}

/// Publishes `erasure.overdue` once for each erasure that is open past its deadline, unless a hold
/// defers it. Gives the next such deadline. With no job to begin them, scheduled erasures have one too.
pub async fn report_overdue(
    tx: &mut Tx,
    kind: SubjectKind,
    deadline: &str,
    has_job: bool,
) -> Result<Option<DateTime<Utc>>> {
    for (id, unconfirmed) in transitions::mark_overdue(tx, kind, deadline).await? {
        outbox::publish(tx, ErasureOverdue { subject: kind.named(id), unconfirmed });
    }
    let sql = "SELECT min(erase_after) + $2::interval FROM lapse.subjects
         WHERE kind = $1 AND (state = 'erasing' OR state = 'scheduled' AND NOT passed_over AND NOT $3)
                 AND (taken_with IS NULL OR handed_over) AND NOT is_overdue";
    tx.value(sql, (kind.as_str(), deadline, has_job)).await
}

/// Whether no erasure of an earlier owner of the subject's id has left anything in its folder. `dataset` is the subject's own.
pub async fn is_folder_clear(tx: &mut Tx, subject: &SubjectId, dataset: &str) -> Result<bool> {
    let sql = sql!(
        "SELECT NOT EXISTS (SELECT FROM lapse.subjects WHERE (kind, id) = ($1, $2) AND {UNDER_WAY})
            AND NOT EXISTS (SELECT FROM lapse.objects WHERE lineage @> ARRAY[lapse.name($3, $2)])"
    );
    tx.value(sql, (subject.kind.as_str(), &subject.id, dataset)).await
}

/// What protects the objects, orphan candidates and participants' copies that an erasure has left, as `lapse.holds_on`
/// names it. `dataset` is the subject's own.
pub async fn holds_on_remains(
    tx: &mut Tx,
    subject: &SubjectId,
    dataset: &str,
) -> Result<Vec<Option<String>>> {
    let sql = sql!("SELECT DISTINCT name FROM (
             SELECT lineage, age FROM lapse.objects WHERE lineage @> ARRAY[lapse.name($2, $3)]
             UNION ALL SELECT lineage, age FROM lapse.loose_ends WHERE lineage @> ARRAY[lapse.name($2, $3)]
             UNION ALL SELECT {ITS_COPIES} FROM lapse.subjects s WHERE (kind, id) = ($1, $3) AND handed_over
         ) remains, lapse.holds_on(lineage, age)");
    tx.values(sql, (subject.kind.as_str(), dataset, &subject.id)).await
}

/// Those of these entries of `lapse.objects` that count towards the receipt of a subject of this dataset.
pub async fn counted_objects(
    tx: &mut Tx,
    kind: SubjectKind,
    dataset: &str,
    ids: &[i64],
) -> Result<Vec<i64>> {
    let sql = sql!("SELECT o.id FROM lapse.objects o, unnest(lineage) name
        WHERE o.id = ANY($3) AND starts_with(name, lapse.name($2, '')) AND EXISTS (
            SELECT FROM lapse.subjects s WHERE kind = $1 AND s.id = substr(name, length(lapse.name($2, '')) + 1) COLLATE \"C\" AND {UNDER_WAY})");
    tx.values(sql, (kind.as_str(), dataset, ids)).await
}

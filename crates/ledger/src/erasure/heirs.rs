//! An id is not a person. Once a subject's row has gone, a later owner of its id is an *heir*, who inherits
//! no erasure, setting or order.

use chrono::{DateTime, Utc};
use lapse_events::SubjectKind;

use crate::database::{Result, Tx};
use crate::evidence::{self, Fact};
use crate::subjects::{self, SubjectId};

/// A row that has a subject's id.
#[derive(Clone, Debug, sqlx::FromRow)]
#[non_exhaustive]
pub struct Sighting {
    pub id: String,
    /// As the row has it.
    pub spelling: String,
    pub created: Option<DateTime<Utc>>,
    pub is_heir: bool,
}

/// Notes whose row it is that an event has just named.
pub async fn acquaint(tx: &mut Tx, kind: SubjectKind, rows: &[Sighting]) -> Result<()> {
    let rows =
        Vec::from_iter(rows.iter().filter(|row| row.created.is_some() || row.spelling != row.id));
    if rows.is_empty() {
        return Ok(());
    }
    let query = sqlx::query(
        "INSERT INTO lapse.subjects AS known (kind, id, known_at, spelling)
         SELECT $1, id, CASE WHEN created IS NOT NULL THEN greatest(created, lapse.now()) END, nullif(spelling, id)
         FROM unnest($2::text[], $3::timestamptz[], $4::text[]) given (id, created, spelling) ORDER BY id COLLATE \"C\"
         ON CONFLICT (kind, id) DO UPDATE SET known_at = excluded.known_at, spelling = excluded.spelling
         WHERE known.gone_at IS NULL AND known.known_at IS NULL",
    );
    let query = query.bind(kind.as_str()).bind(Vec::from_iter(rows.iter().map(|row| &row.id)));
    let query = query.bind(Vec::from_iter(rows.iter().map(|row| row.created)));
    query.bind(Vec::from_iter(rows.iter().map(|row| &row.spelling))).execute(&mut **tx).await?;
    Ok(())
}

/// For a subject that an export names: a row created after `time` is not its own.
pub async fn know_until(tx: &mut Tx, subject: &SubjectId, time: DateTime<Utc>) -> Result<()> {
    let sql =
        "UPDATE lapse.subjects SET known_at = $3 WHERE (kind, id) = ($1, $2) AND known_at IS NULL";
    sqlx::query(sql)
        .bind(subject.kind.as_str())
        .bind(&subject.id)
        .bind(time)
        .execute(&mut **tx)
        .await?;
    Ok(())
}

/// For subjects that are being erased, and whose rows are not there. It commits with the row's deletion.
pub async fn note_gone(tx: &mut Tx, kind: SubjectKind, ids: &[String]) -> Result<()> {
    if ids.is_empty() {
        return Ok(());
    }
    subjects::lock_in_order(tx, kind, ids).await?;
    let query = sqlx::query_scalar(
        "WITH gone AS (
             UPDATE lapse.subjects SET gone_at = lapse.now(), has_shell = false
             WHERE kind = $1 AND id = ANY($2) AND state <> 'active' AND gone_at IS NULL RETURNING *)
         SELECT kind || ':' || id FROM gone WHERE state = 'erased'",
    );
    let erased: Vec<String> = query.bind(kind.as_str()).bind(ids).fetch_all(&mut **tx).await?;
    evidence::record(tx, Fact::Erasure, &erased).await
}

/// The same for the erasures under way whose counts show that an earlier release deleted the row.
pub async fn note_counted_as_gone(tx: &mut Tx, kind: SubjectKind, dataset: &str) -> Result<()> {
    let query = sqlx::query_scalar(
        "SELECT id FROM lapse.subjects JOIN lapse.subject_counts USING (kind, id)
         WHERE kind = $1 AND state IN ('erasing', 'deferred') AND dataset = $2 AND deleted > 0",
    );
    let ids: Vec<String> = query.bind(kind.as_str()).bind(dataset).fetch_all(&mut **tx).await?;
    note_gone(tx, kind, &ids).await
}

/// Those of `ids` whose rows have gone.
pub async fn gone(tx: &mut Tx, kind: SubjectKind, ids: &[String]) -> Result<Vec<String>> {
    let sql =
        "SELECT id FROM lapse.subjects WHERE kind = $1 AND id = ANY($2) AND gone_at IS NOT NULL";
    Ok(sqlx::query_scalar(sql).bind(kind.as_str()).bind(ids).fetch_all(&mut **tx).await?)
}

/// Ends what was meant for the earlier owners of these rows' ids. `dataset` is the subjects' own.
pub async fn succeed(
    tx: &mut Tx,
    kind: SubjectKind,
    dataset: &str,
    heirs: &[Sighting],
) -> Result<()> {
    for heir in heirs {
        let query = sqlx::query_scalar(
            "SELECT greatest(gone_at, $3) FROM lapse.subjects
             WHERE (kind, id) = ($1, $2) AND heir IS NULL FOR NO KEY UPDATE",
        );
        let query = query.bind(kind.as_str()).bind(&heir.id).bind(heir.created);
        let Some(Some(until)) = query.fetch_optional(&mut **tx).await? else { continue };
        let ids = std::slice::from_ref(&heir.id);
        note_gone(tx, kind, ids).await?;
        // With no erasure to remember, the record is simply the heir's from now on.
        let query = sqlx::query(
            "UPDATE lapse.subjects SET heir = CASE WHEN state <> 'active' THEN 'seen' END,
                 known_at = CASE WHEN state = 'active' THEN greatest($3, lapse.now()) ELSE known_at END
             WHERE (kind, id) = ($1, $2)",
        );
        query.bind(kind.as_str()).bind(&heir.id).bind(until).execute(&mut **tx).await?;
        spend_orders(tx, dataset, &heir.id, until).await?;
        let sql = "DELETE FROM lapse.settings WHERE $1 = 'workspace' AND workspace_id = $2 AND time <= $3";
        let query = sqlx::query(sql).bind(kind.as_str()).bind(&heir.id).bind(until);
        if query.execute(&mut **tx).await?.rows_affected() > 0 {
            evidence::record_change(tx, Fact::Setting, ids).await?;
        }
    }
    Ok(())
}

/// Keeps the orders that were made up to this time from the rows of the id's heir.
pub async fn spend_orders(
    tx: &mut Tx,
    dataset: &str,
    id: &str,
    until: DateTime<Utc>,
) -> Result<()> {
    let query = sqlx::query_scalar(
        "INSERT INTO lapse.spent_orders
         SELECT override_id, row_id, $3 FROM lapse.override_targets JOIN lapse.overrides USING (override_id)
         WHERE (dataset, row_id) = ($1, $2) AND ordered_at <= $3 ON CONFLICT DO NOTHING RETURNING override_id",
    );
    let spent: Vec<String> = query.bind(dataset).bind(id).bind(until).fetch_all(&mut **tx).await?;
    evidence::record(tx, Fact::Order, &spent).await
}

/// The subjects that have a setting or an order which an heir could inherit.
pub async fn with_terms(tx: &mut Tx, kind: SubjectKind, dataset: &str) -> Result<Vec<String>> {
    let query = sqlx::query_scalar(
        "SELECT workspace_id FROM lapse.settings WHERE $1 = 'workspace'
         UNION SELECT row_id FROM lapse.standing_orders WHERE dataset = $2",
    );
    Ok(query.bind(kind.as_str()).bind(dataset).fetch_all(&mut **tx).await?)
}

/// When the row of the id's last earlier owner went, if it had one.
pub async fn last_gone(tx: &mut Tx, subject: &SubjectId) -> Result<Option<DateTime<Utc>>> {
    let query = sqlx::query_scalar(
        "SELECT greatest((SELECT gone_at FROM lapse.subjects WHERE (kind, id) = ($1, $2)),
                         (SELECT max(time) FROM lapse.subject_events WHERE (kind, id) = ($1, $2) AND source IS NULL))",
    );
    Ok(query.bind(subject.kind.as_str()).bind(&subject.id).fetch_one(&mut **tx).await?)
}

/// Those of `ids` that have an heir, and for which this has not been asked before.
pub async fn weigh(tx: &mut Tx, kind: SubjectKind, ids: &[String]) -> Result<Vec<String>> {
    let sql = "UPDATE lapse.subjects SET heir = 'weighed' WHERE kind = $1 AND id = ANY($2) AND heir = 'seen' RETURNING id";
    Ok(sqlx::query_scalar(sql).bind(kind.as_str()).bind(ids).fetch_all(&mut **tx).await?)
}

/// Each of `ids`, and once more with each that its row spelt otherwise.
pub async fn spellings(
    tx: &mut Tx,
    kind: SubjectKind,
    ids: &[String],
) -> Result<Vec<(String, String)>> {
    let query = sqlx::query_as(
        "SELECT id, own FROM lapse.subjects, unnest(ARRAY[id, spelling]) own
         WHERE kind = $1 AND id = ANY($2) AND own IS NOT NULL ORDER BY 1, 2",
    );
    Ok(query.bind(kind.as_str()).bind(ids).fetch_all(&mut **tx).await?)
}

//! Notes which row a subject's id stands for, when that row goes, and when the id gets a new owner.

use chrono::{DateTime, Utc};
use lapse_events::SubjectKind;
use serde_json::Value;

use crate::database::{Result, Tx, column};
use crate::evidence::{self, Fact};
use crate::subjects::{SubjectId, lock_in_order};

/// A row of the application that has a subject's id.
#[derive(Clone, Debug, sqlx::FromRow)]
pub struct SubjectRow {
    pub id: String,
    /// The id as the row has it.
    pub spelling: String,
    pub created: Option<DateTime<Utc>>,
    pub is_heir: bool,
    /// It is the subject's own shell, which the application has written to. That makes it an heir's too.
    pub is_revived: bool,
}

/// Notes which row an event has just named, so that a row which is created later can be told from it.
pub async fn record_identity(tx: &mut Tx, kind: SubjectKind, rows: &[SubjectRow]) -> Result<()> {
    let rows =
        Vec::from_iter(rows.iter().filter(|row| row.created.is_some() || row.spelling != row.id));
    if rows.is_empty() {
        return Ok(());
    }
    let sql = "INSERT INTO lapse.subjects AS known (kind, id, known_at, spelling)
         SELECT $1, id, CASE WHEN created IS NOT NULL THEN greatest(created, lapse.now()) END, nullif(spelling, id)
         FROM unnest($2::text[], $3::timestamptz[], $4::text[]) given (id, created, spelling) ORDER BY id COLLATE \"C\"
         ON CONFLICT (kind, id) DO UPDATE SET known_at = excluded.known_at, spelling = excluded.spelling
         WHERE known.gone_at IS NULL AND known.known_at IS NULL";
    let args = (
        kind.as_str(),
        column(&rows, |row| &row.id),
        column(&rows, |row| row.created),
        column(&rows, |row| &row.spelling),
    );
    tx.run(sql, args).await
}

/// For a subject that an export names: a row created after `time` is not its own.
pub async fn know_until(tx: &mut Tx, subject: &SubjectId, time: DateTime<Utc>) -> Result<()> {
    let sql =
        "UPDATE lapse.subjects SET known_at = $3 WHERE (kind, id) = ($1, $2) AND known_at IS NULL";
    tx.run(sql, (subject.kind.as_str(), &subject.id, time)).await
}

/// For subjects that are being erased, and whose rows are not there. It commits with the row's deletion.
pub async fn record_gone(tx: &mut Tx, kind: SubjectKind, ids: &[String]) -> Result<()> {
    if ids.is_empty() {
        return Ok(());
    }
    lock_in_order(tx, kind, ids).await?;
    let sql = "WITH gone AS (
             UPDATE lapse.subjects SET gone_at = lapse.now(), has_shell = false, shell = NULL
             WHERE kind = $1 AND id = ANY($2) AND state <> 'active' AND gone_at IS NULL RETURNING *)
         SELECT kind || ':' || id FROM gone WHERE state = 'erased'";
    let erased: Vec<String> = tx.values(sql, (kind.as_str(), ids)).await?;
    evidence::record(tx, Fact::Erasure, &erased).await
}

/// Notes the digests of what Lapse has left in these subjects' rows, by column. A column that is missing keeps its digest.
pub async fn record_shells(
    tx: &mut Tx,
    kind: SubjectKind,
    shells: &[(String, Value)],
) -> Result<()> {
    if shells.is_empty() {
        return Ok(());
    }
    let ids = column(shells, |(id, _)| id.clone());
    lock_in_order(tx, kind, &ids).await?;
    let sql = "UPDATE lapse.subjects SET shell = coalesce(shell, '{}') || digests FROM unnest($2::text[], $3::jsonb[]) given (own, digests)
         WHERE kind = $1 AND id = ANY($2) AND id = own AND state NOT IN ('active', 'scheduled') AND gone_at IS NULL
           AND (shell @> digests) IS NOT TRUE";
    tx.run(sql, (kind.as_str(), ids, column(shells, |(_, digests)| digests))).await
}

/// A shell that lives again stopped being the subject's row when the erasure ended.
pub(crate) async fn record_revival(tx: &mut Tx, kind: SubjectKind, id: &str) -> Result<()> {
    let sql = "WITH revived AS (
             UPDATE lapse.subjects SET gone_at = CASE state WHEN 'erased' THEN erased_at ELSE lapse.now() END, has_shell = false, shell = NULL
             WHERE (kind, id) = ($1, $2) AND shell IS NOT NULL RETURNING *)
         SELECT kind || ':' || id FROM revived WHERE state = 'erased'";
    let erased: Vec<String> = tx.values(sql, (kind.as_str(), id)).await?;
    evidence::record(tx, Fact::Erasure, &erased).await
}

/// Notes that this row is a new owner's. Gives the time up to which the id was the earlier owner's, or `None` if
/// the ledger knew already or has no earlier owner. An active subject has no erasure to remember, so its record
/// simply becomes the new owner's.
pub(crate) async fn record_heir(
    tx: &mut Tx,
    kind: SubjectKind,
    heir: &SubjectRow,
) -> Result<Option<DateTime<Utc>>> {
    let sql = "SELECT greatest(gone_at, $3) FROM lapse.subjects WHERE (kind, id) = ($1, $2) AND heir IS NULL FOR NO KEY UPDATE";
    let Some(Some(until)) = tx.values(sql, (kind.as_str(), &heir.id, heir.created)).await?.pop()
    else {
        return Ok(None);
    };
    record_gone(tx, kind, std::slice::from_ref(&heir.id)).await?;
    let sql = "UPDATE lapse.subjects SET heir = CASE WHEN state <> 'active' THEN 'seen' END,
             known_at = CASE WHEN state = 'active' THEN greatest($3, lapse.now()) ELSE known_at END
         WHERE (kind, id) = ($1, $2)";
    tx.run(sql, (kind.as_str(), &heir.id, until)).await.map(|()| Some(until))
}

/// Gives those of `ids` with an heir that no earlier call gave. The caller looks for rows that could be either's.
pub async fn mark_heirs_checked(
    tx: &mut Tx,
    kind: SubjectKind,
    ids: &[String],
) -> Result<Vec<String>> {
    let sql = "UPDATE lapse.subjects SET heir = 'weighed' WHERE kind = $1 AND id = ANY($2) AND heir = 'seen' RETURNING id";
    tx.values(sql, (kind.as_str(), ids)).await
}

/// For a shell that can't be found any more, since the key has changed.
pub(crate) async fn give_up_shell(tx: &mut Tx, SubjectId { kind, id }: &SubjectId) -> Result<()> {
    let sql = "UPDATE lapse.subjects SET has_shell = false, shell = NULL WHERE (kind, id) = ($1, $2) AND has_shell";
    tx.run(sql, (kind.as_str(), id)).await
}

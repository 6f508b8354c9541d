//! The search by value that comes before "erased": what it looks for, who waits for it, and what it has found.

use std::time::Duration;

use lapse_events::SubjectKind;
use sqlx::types::Json;
use uuid::Uuid;

use crate::database::{Result, Tx, column, sql};
use crate::subjects::{SubjectId, UNDER_WAY};

/// The subjects that the run `$1` is searching for.
const SOUGHT: &str =
    "SELECT kind, id FROM lapse.searches WHERE run_id = $1 AND state = 'searching'";

/// One address or phone number of a subject's.
#[derive(sqlx::FromRow)]
pub struct Noted {
    pub id: String,
    pub digest: [u8; 16],
    pub is_phone: bool,
    pub dataset: String,
    #[sqlx(rename = "column_name")]
    pub column: String,
    pub is_whole: bool,
}

#[derive(sqlx::FromRow)]
pub struct Sought {
    /// Names it in a checkpoint, which may outlive the erasure.
    pub number: i64,
    pub kind: Json<SubjectKind>,
    #[sqlx(flatten)]
    pub value: Noted,
}

/// A row that has an erased subject's id, or an heir's, is not the subject's.
pub async fn note_values(tx: &mut Tx, kind: SubjectKind, all: &[Noted]) -> Result<()> {
    if all.is_empty() {
        return Ok(());
    }
    let sql = "INSERT INTO lapse.subject_values (kind, id, digest, is_phone, dataset, column_name, is_whole)
               SELECT $1, given.* FROM unnest($2::text[], $3::bytea[], $4::boolean[], $5::text[], $6::text[], $7::boolean[]) given (own, digest)
               JOIN lapse.subjects ON (kind, id) = ($1, own) WHERE state <> 'erased' AND heir IS NULL
               ORDER BY own COLLATE \"C\", digest ON CONFLICT DO NOTHING";
    let args = (
        kind.as_str(),
        column(all, |one| &one.id),
        column(all, |one| &one.digest[..]),
        column(all, |one| one.is_phone),
        column(all, |one| &one.dataset),
        column(all, |one| &one.column),
        column(all, |one| one.is_whole),
    );
    tx.run(sql, args).await
}

/// For subjects that wait for nothing else. Gives those that the run has searched for or that are erased already, and
/// has the others wait for that.
pub async fn pass_or_queue(
    tx: &mut Tx,
    run: Uuid,
    kind: SubjectKind,
    ids: &[String],
) -> Result<Vec<String>> {
    let sql = sql!("WITH passed AS (
            DELETE FROM lapse.searches WHERE (run_id, kind) = ($1, $2) AND id = ANY($3) AND state = 'searched' RETURNING id
        ), queued AS (
            INSERT INTO lapse.searches (run_id, kind, id) SELECT $1, kind, id FROM lapse.subjects
            WHERE kind = $2 AND id = ANY($3) AND {UNDER_WAY} AND id NOT IN (TABLE passed)
            ON CONFLICT (run_id, kind, id) DO UPDATE SET state = DEFAULT, ready_at = DEFAULT)
        TABLE passed UNION SELECT id FROM lapse.subjects WHERE kind = $2 AND id = ANY($3) AND state = 'erased'");
    tx.values(sql, (run, kind.as_str(), ids)).await
}

/// For a pass that starts over.
pub async fn forget_run(tx: &mut Tx, run: Uuid) -> Result<()> {
    tx.run("DELETE FROM lapse.searches WHERE run_id = $1", (run,)).await
}

/// Starts a search for the subjects that wait for one. False if there are none.
pub async fn begin(tx: &mut Tx, run: Uuid) -> Result<bool> {
    let sql =
        "UPDATE lapse.searches SET state = 'searching' WHERE run_id = $1 AND state <> 'searched'";
    Ok(tx.count(sql, (run,)).await? > 0)
}

/// The subjects of the search that has begun, each with whether it goes with its workspace.
pub async fn subjects(tx: &mut Tx, run: Uuid) -> Result<Vec<(Json<SubjectId>, bool)>> {
    let sql = sql!(
        "SELECT jsonb_build_object('kind', kind, 'id', id), taken_with IS NOT NULL
                    FROM lapse.subjects WHERE (kind, id) IN ({SOUGHT}) ORDER BY kind, id"
    );
    tx.rows(sql, (run,)).await
}

pub async fn values(tx: &mut Tx, run: Uuid) -> Result<Vec<Sought>> {
    let sql = sql!("SELECT number, to_jsonb(kind) AS kind, id, digest, is_phone, dataset, column_name, is_whole
                    FROM lapse.subject_values WHERE (kind, id) IN ({SOUGHT}) ORDER BY number");
    tx.rows(sql, (run,)).await
}

/// For values that somebody else has too, and that therefore identify nobody.
pub async fn drop_values(tx: &mut Tx, numbers: &[i64]) -> Result<()> {
    let sql = "DELETE FROM lapse.subject_values WHERE (kind, id, digest) IN (
                   SELECT kind, id, digest FROM lapse.subject_values WHERE number = ANY($1))";
    tx.run(sql, (numbers,)).await
}

/// The tables in which an earlier search has found these subjects.
pub async fn sighted_relations(tx: &mut Tx, run: Uuid) -> Result<Vec<String>> {
    let sql = sql!(
        "SELECT DISTINCT relation FROM lapse.sightings WHERE (kind, id) IN ({SOUGHT}) AND NOT is_dismissed"
    );
    tx.values(sql, (run,)).await
}

/// Replaces the sightings of the search's subjects. Each has a subject, a place and that place's table. Gives the
/// indexes of those that nobody has dismissed.
pub async fn replace_sightings(
    tx: &mut Tx,
    run: Uuid,
    all: &[(&SubjectId, &str, &str)],
) -> Result<Vec<i64>> {
    tx.run(
        sql!("DELETE FROM lapse.sightings WHERE (kind, id) IN ({SOUGHT}) AND NOT is_dismissed"),
        (run,),
    )
    .await?;
    let sql = "WITH given AS (
                   SELECT * FROM unnest($1::text[], $2::text[], $3::text[], $4::text[]) WITH ORDINALITY given (kind, id, place, relation)
               ), added AS (
                   INSERT INTO lapse.sightings SELECT kind, id, place, relation FROM given ORDER BY 1, 2, 3 ON CONFLICT DO NOTHING)
               SELECT ordinality - 1 FROM given WHERE NOT EXISTS (
                   SELECT FROM lapse.sightings s WHERE (s.kind, s.id, s.place) = (given.kind, given.id, given.place) AND is_dismissed)
               ORDER BY 1";
    let args = (
        column(all, |(subject, ..)| subject.kind.as_str()),
        column(all, |(subject, ..)| &subject.id),
        column(all, |(_, place, _)| place),
        column(all, |(.., relation)| relation),
    );
    tx.values(sql, args).await
}

/// Ends the search. The subjects that are `stopped` wait for it no longer. With `is_stale`, the others' links have to
/// be asked again.
pub async fn end(tx: &mut Tx, run: Uuid, stopped: &[&SubjectId], is_stale: bool) -> Result<()> {
    let sql = "WITH dropped AS (
                   DELETE FROM lapse.searches WHERE run_id = $1 AND (kind, id) IN (SELECT * FROM unnest($2::text[], $3::text[]))
                   RETURNING kind, id)
               UPDATE lapse.searches SET state = 'searched', ready_at = CASE WHEN $4 THEN '-infinity' ELSE ready_at END
               WHERE run_id = $1 AND state = 'searching' AND (kind, id) NOT IN (TABLE dropped)";
    tx.run(
        sql,
        (run, column(stopped, |own| own.kind.as_str()), column(stopped, |own| &own.id), is_stale),
    )
    .await
}

/// The next subjects of this kind that have been searched for, each with whether its links were asked within this time.
pub async fn searched(
    tx: &mut Tx,
    run: Uuid,
    kind: SubjectKind,
    limit: i64,
    lately: Duration,
) -> Result<Vec<(String, bool)>> {
    let sql =
        "SELECT id, ready_at > clock_timestamp() - make_interval(secs => $4) FROM lapse.searches
               WHERE (run_id, kind) = ($1, $2) AND state = 'searched' ORDER BY id LIMIT $3";
    tx.rows(sql, (run, kind.as_str(), limit, lately.as_secs_f64())).await
}

/// For subjects that turn out not to be erased after all. Each needs a new search.
pub async fn forget(tx: &mut Tx, run: Uuid, kind: SubjectKind, ids: &[String]) -> Result<()> {
    let sql = "DELETE FROM lapse.searches WHERE (run_id, kind) = ($1, $2) AND id = ANY($3) AND state = 'searched'";
    tx.run(sql, (run, kind.as_str(), ids)).await
}

/// The page at which the next search starts, for each table that has been cut short.
pub async fn cursors(tx: &mut Tx) -> Result<Vec<(String, i64)>> {
    tx.rows("SELECT relation, page FROM lapse.search_cursors", ()).await
}

pub async fn move_cursor(tx: &mut Tx, relation: &str, page: i64) -> Result<()> {
    let sql = "INSERT INTO lapse.search_cursors VALUES ($1, $2) ON CONFLICT (relation) DO UPDATE SET page = $2";
    tx.run(sql, (relation, page)).await
}

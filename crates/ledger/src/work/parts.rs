//! Lets several replicas delete the rows of one job's workspaces.
//!
//! The job goes through its workspaces from the first, and hands them out from the last. It still does each erasure itself
//! afterwards, and so a part that fails or is lost costs only time.

use chrono::{DateTime, Utc};
use sqlx::types::Json;
use uuid::Uuid;

use super::runs::Work;
use crate::database::{Result, Tx, column, sql};

const IS_AT_WORK: &str = "state IN ('waiting', 'running')";
/// No platform has as many replicas.
const MOST_COUNTED: i64 = 100;

/// Gives each replica but the job's own a workspace that comes after this one. Gives how many more are left to hand out.
pub async fn hand_out(
    tx: &mut Tx,
    job: Uuid,
    as_of: DateTime<Utc>,
    after: &str,
    replicas: i64,
) -> Result<i64> {
    let sql = sql!(
        "SELECT count(*) FILTER (WHERE {IS_AT_WORK}), min((work->>'workspace') COLLATE \"C\")
                    FROM lapse.runs WHERE part_of = $1"
    );
    let (open, first): (i64, Option<String>) = tx.row(sql, (job,)).await?;
    let sql = "SELECT id FROM lapse.subjects WHERE kind = 'workspace' AND id > $1 AND ($2::text IS NULL OR id < $2)
           AND state = 'scheduled' AND erase_after <= $3 AND brake IS DISTINCT FROM 'waiting' ORDER BY id DESC LIMIT $4";
    let mut due: Vec<String> = tx.values(sql, (after, first, as_of, MOST_COUNTED)).await?;
    let left = due.split_off(usize::try_from(replicas - 1 - open).unwrap_or(0).min(due.len()));
    if !due.is_empty() {
        let works = column(&due, |id| Json(Work::Part { of: job, workspace: id.clone() }));
        let sql = "INSERT INTO lapse.runs (id, work, worker, part_of, demand, started_at, traceparent, wake_at)
             SELECT *, 'timers', $3, 1, $4, $5, clock_timestamp() FROM unnest($1::uuid[], $2::jsonb[])";
        let ids = column(&due, |_| Uuid::now_v7());
        tx.run(sql, (ids, works, job, as_of, tx.traceparent())).await?;
        tx.wake_relay();
    }
    Ok(left.len() as i64)
}

/// Whether a part of the job has yet to end its work on one of these workspaces.
pub async fn any_open(tx: &mut Tx, job: Uuid, workspaces: &[String]) -> Result<bool> {
    let sql = sql!(
        "SELECT EXISTS (SELECT FROM lapse.runs WHERE part_of = $1 AND {IS_AT_WORK} AND work->>'workspace' = ANY($2))"
    );
    tx.value(sql, (job, workspaces)).await
}

/// For a run that ends. Its counts are final, so no part may commit another batch.
pub(super) async fn end(tx: &mut Tx, run: Uuid, work: &Work) -> Result<()> {
    if !matches!(work, Work::Job { .. }) {
        return Ok(());
    }
    let sql = "UPDATE lapse.runs SET state = 'completed', turn = turn + 1, finished_at = lapse.now(), wake_at = NULL,
             checkpoint = NULL, chunk = NULL, waits_for = NULL, detail = NULL
         WHERE part_of = $1 AND state <> 'completed'";
    tx.run(sql, (run,)).await
}

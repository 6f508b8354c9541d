//! How much is waiting, for `lapse status` and the metrics.

use chrono::{DateTime, Utc};
use serde::Serialize;

use crate::database::{Result, Tx};
use crate::work::waits::Wait;

#[derive(Debug, Serialize, sqlx::FromRow)]
pub struct Backlog {
    pub outbox: i64,
    pub outbox_lag_seconds: f64,
    pub scheduled_erasures: i64,
    pub open_erasures: i64,
    /// Erasures and requests that a hold or an order defers.
    pub deferred: i64,
    pub unconfirmed_requests: i64,
    pub objects: i64,
    pub failing_objects: i64,
}

pub async fn read(tx: &mut Tx) -> Result<Backlog> {
    let sql = "SELECT * FROM
           (SELECT count(*) AS outbox,
                   coalesce(extract(epoch FROM greatest(lapse.now() - min(created_at), '0')), 0)::float8 AS outbox_lag_seconds
            FROM lapse.outbox) outbox,
           (SELECT count(*) FILTER (WHERE state = 'scheduled') AS scheduled_erasures,
                   count(*) FILTER (WHERE state = 'erasing') AS open_erasures,
                   count(*) FILTER (WHERE state = 'deferred')
                     + (SELECT count(*) FROM lapse.requests WHERE state = 'deferred') AS deferred
            FROM lapse.subjects WHERE state IN ('scheduled', 'erasing', 'deferred')) subjects,
           (SELECT count(*) AS unconfirmed_requests FROM lapse.requests WHERE state = 'unconfirmed') requests,
           (SELECT count(*) AS objects, count(*) FILTER (WHERE attempts > 0) AS failing_objects FROM lapse.objects) objects";
    tx.row(sql, ()).await
}

/// What unfinished runs wait for, each with how many do. Stopped subjects count as waiting for a person.
pub async fn waiting_runs(tx: &mut Tx) -> Result<Vec<(Wait, i64)>> {
    let sql = "SELECT waits_for, count(*) FROM lapse.runs WHERE state <> 'completed' AND waits_for IS NOT NULL GROUP BY 1
         UNION ALL SELECT 'person', count(DISTINCT (kind, id)) FROM lapse.stops HAVING count(*) > 0";
    let mut all: Vec<(Wait, i64)> = tx.rows(sql, ()).await?;
    all.sort_by_key(|(cause, _)| cause.in_words());
    Ok(all)
}

/// For each day since then on which runs changed rows: how many they deleted, and rewrote.
pub async fn changes_by_day(
    tx: &mut Tx,
    since: DateTime<Utc>,
) -> Result<Vec<(chrono::NaiveDate, i64, i64)>> {
    let sql = "SELECT coalesce(finished_at, started_at)::date, sum(deleted)::bigint, sum(anonymized + detached)::bigint
               FROM lapse.runs JOIN lapse.run_counts ON run_id = id
               WHERE coalesce(finished_at, started_at) >= $1 GROUP BY 1 ORDER BY 1";
    tx.rows(sql, (since,)).await
}
